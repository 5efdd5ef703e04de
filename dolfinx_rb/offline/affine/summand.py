"""One term of an affine sum, before the coefficient table is laid out."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dolfinx_rb.online.coefficients.table import Group


class Summand(NamedTuple):
    """An exact term, with one value; or an interpolated one, with a value for each mode.

    Attributes:
        on_lifting: As in ``ErrorBound``, if the interpolation error is proven.
    """

    group: Group
    values: list[Any]
    interpolation_error: float = 0.0
    round_off: float = 0.0
    tested_error: float = 0.0
    on_lifting: Callable[..., float] | None = None
