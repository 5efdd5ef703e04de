"""One surrogate for each kind of problem. Each module here names its class ``SURROGATE``."""

from importlib import import_module

from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.surrogate import Surrogate
from dolfinx_rb.truth.discretisation import Discretisation


def surrogate_of(truth: Discretisation, job: Job) -> Surrogate:
    """Return an empty surrogate of the discretisation's kind."""
    return import_module(f"{__name__}.{truth.kind}").SURROGATE(truth, job)
