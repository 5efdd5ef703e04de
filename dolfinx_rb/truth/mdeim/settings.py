"""The user's settings for MDEIM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_rb._support.checks import require_integer, require_positive


@dataclass(frozen=True, eq=False)
class MDEIM:
    """Settings for the terms that do not separate into θ(μ) times a fixed form.

    Args:
        tol: The relative Frobenius error of each such term at unseen points, with the fields of
            a mixed space scaled to one size in the inner product. By default it is chosen so
            that the interpolation takes about a tenth of ``train``'s tolerance.
        max_terms: A limit on the modes of each term.
        samples: The number of snapshots of each term, or their ``(n, p)`` points. By default, they
            are added until new ones hold nothing new.
        sketch: Whether the residual's norm is estimated by a random sketch. By default it is
            when the operator is interpolated and has more than 24 terms.
    """

    tol: float | None = None
    max_terms: int | None = None
    samples: Any = None
    sketch: bool | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_positive("The MDEIM tol", self.tol, below=1)
        if self.max_terms is not None:
            object.__setattr__(self, "max_terms", require_integer("max_terms", self.max_terms))
        if self.samples is not None and not np.ndim(self.samples):
            object.__setattr__(self, "samples", require_integer("samples", self.samples))
