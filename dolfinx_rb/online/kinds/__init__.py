"""One evaluator for each kind of problem. Each module here names its class ``EVALUATOR``."""

import functools
import pkgutil
from importlib import import_module

from dolfinx_rb.online.evaluator import Evaluator


@functools.cache
def evaluators() -> tuple[type[Evaluator], ...]:
    """Return the evaluator of each kind."""
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return tuple(import_module(f"{__name__}.{name}").EVALUATOR for name in names)
