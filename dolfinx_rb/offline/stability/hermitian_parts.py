"""The Hermitian parts of an affine operator, which decide its coercivity."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.truth.algebra.operator import Operator, combine
from dolfinx_rb.truth.spectra.elementwise import FormSum
from dolfinx_rb.truth.spectra.spectrum import Eigenpair


class HermitianParts:
    """The Hermitian parts H_q of the operator's terms.

    Attributes:
        terms: Those that are more than round-off.
    """

    def __init__(self, operator: AffineOperator) -> None:
        self._operator, self._matrices = operator, operator.matrices
        self.proofs = operator.proofs
        self.terms = [q for q, A in enumerate(self._matrices) if not A.skew]

    def unit(self, q: int, sign: float) -> Array:
        """Return the weights that give sign H_q."""
        return sign * (np.arange(len(self._matrices)) == q)

    def combination(self, weights: Array) -> Operator:
        """Return Σ w_q H_q."""
        (used,) = weights.nonzero() if weights.any() else ([0],)
        return combine(weights[used], [self._matrices[q] for q in used]).hermitian_part()

    def forms(self, weights: Array) -> FormSum | None:
        """Return Σ w_q A_q as forms, unless the terms are interpolated."""
        if self._operator.interpolated:
            return None
        terms = self._operator.terms
        return [(weight, term.form) for weight, term in zip(weights, terms, strict=True) if weight]

    def slack(self, q: int, sign: float) -> Array | None:
        """Return the round-off d with sign H_q + diag(d) ⪰ 0, or None if it is more than that."""
        A, weights = self._matrices[q], self.unit(q, sign)
        sizes = A.row_sizes
        return self.proofs.semidefinite(self.combination(weights), sizes, self.forms(weights))

    def coercivity(self, theta: Array, rtol: float) -> Eigenpair | None:
        """Return the lowest eigenvalue of Σ θ_q H_q, or None unless it is surely positive."""
        return self.proofs.coercivity(self.combination(theta), rtol, self.forms(theta))

    def quotients(self, x: Array) -> Array:
        """Return x^H H_q x for all terms."""
        return np.array([self.proofs.spectrum.pairing(x, A(x)) for A in self._matrices])
