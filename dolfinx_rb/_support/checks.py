"""Checks of scalar arguments."""

import math
from numbers import Integral, Real


def require_integer(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int; a float that is whole, such as ``1e6``, is accepted."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def require_positive(name: str, value: object, below: float = math.inf) -> float:
    """Return ``value`` as a float in the open interval ``(0, below)``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be a positive number, {limit}, not {value!r}")
    return float(value)
