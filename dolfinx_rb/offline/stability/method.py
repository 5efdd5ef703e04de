"""What the stability methods have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.points import Points
from dolfinx_rb.online.coefficients.expression import ONE
from dolfinx_rb.online.parameters.sampling import survey
from dolfinx_rb.online.reduced.stability import ExpressionBound, StabilityBound
from dolfinx_rb.truth.algebra.operator import Operator, combine
from dolfinx_rb.truth.spectra.elementwise import FormSum
from dolfinx_rb.truth.spectra.spectrum import Eigenpair

WORKING_POINTS = 2048


class NotApplicableError(ValueError):
    """A method's conditions do not hold for this problem."""


class Method:
    """A way to bound the stability constant from below."""

    _proves: ClassVar[bool] = True

    def _prepare(self, expansion: Expansion, points: Points) -> dict[str, Any]:
        raise NotImplementedError


def prepared(bound: StabilityBound, text: str, *estimates: str) -> dict[str, Any]:
    """Bundle a bound, its description, and the reasons why it is not rigorous."""
    return {"bound": bound, "text": text, "estimates": estimates}


@dataclass(frozen=True)
class ResidualOnly(Method):
    """Take the stability constant to be 1. The "bound" is then the bare residual: an estimate."""

    _proves = False

    def _prepare(self, expansion: Expansion, points: Points) -> dict[str, Any]:
        reason = "the stability constant is taken as 1, which leaves the bare residual"
        return prepared(ExpressionBound(ONE), "ResidualOnly (beta = 1)", reason)


def box_points(expansion: Expansion) -> Array:
    """Return points all over the parameter box, its corners among them."""
    space = expansion.problem.parameter_space
    inside = space.sample(WORKING_POINTS // 2, seed=1)[:]
    return np.vstack([survey(space.lower, space.upper, WORKING_POINTS), inside])


def with_round_off(
    expansion: Expansion, bare: StabilityBound, reduced: StabilityBound, *, text: str
) -> dict[str, Any]:
    """Prepare a bound that is ``reduced`` by the round-off of the operator.

    If that leaves little of it on much of the box, double precision cannot settle the matter in
    this norm. Then the ``bare`` bound serves, as an estimate.
    """
    mus = box_points(expansion)
    theta = expansion.theta(mus)
    before, after = bare.lower(mus, theta), reduced.lower(mus, theta)
    if np.count_nonzero((before > 0) & (after < before / 10)) <= np.count_nonzero(before > 0) / 10:
        return prepared(reduced, text)
    reason = (
        "round-off in the operator's entries may be as large as its stability constant "
        "(an inner product nearer to the operator may cure that)"
    )
    return prepared(bare, text, reason)


def working_points(expansion: Expansion, points: Points) -> Array:
    """Return some training points, then points of the box, for queries elsewhere."""
    return np.vstack([points.some(WORKING_POINTS), box_points(expansion)])


class HermitianParts:
    """The Hermitian parts H_q of the operator's terms.

    Attributes:
        terms: Those that are more than round-off.
    """

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self._matrices, self.proofs = (
            expansion,
            expansion.a.values,
            expansion.proofs,
        )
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
        if "a" in self._expansion.interpolated:
            return None
        terms = self._expansion.problem._split.terms[0]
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
