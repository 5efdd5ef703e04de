"""The quantity that training drives below its tolerance."""

from dataclasses import dataclass

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.reduced.solutions import unbounded_if_nan


@dataclass(frozen=True)
class Goal:
    """A tolerance on the error bound, or on an output's, absolute or relative."""

    tol: float
    relative: bool
    output: str | None

    def measure(self, bound: Array, value: Array) -> Array:
        """Return what is compared with the tolerance, given the norm or output and its bound."""
        if self.relative:
            bound = np.where(bound == 0, 0.0, bound / np.abs(value))
        return unbounded_if_nan(bound)
