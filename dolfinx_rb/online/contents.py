"""All that a model consists of."""

from typing import Any, NamedTuple

from dolfinx_rb.online.calibration import Calibration
from dolfinx_rb.online.evaluator import Evaluator
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.online.reduced.basis import Basis


class Contents(NamedTuple):
    """The parts of a model, under the names that its file gives them.

    Attributes:
        info: How it was built.
        fingerprint: Tells its problem from others.
        basis: None if the model was saved without it.
        calibration: Scales the evaluator's estimates, if the model has no stability constant.
    """

    parameter_space: ParameterSpace
    info: dict[str, Any]
    evaluator: Evaluator
    fingerprint: dict[str, Any]
    basis: Basis | None
    calibration: Calibration | None
