"""What the stability methods have in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.expansion import Expansion
from dolfinx_rb.offline.points import Points
from dolfinx_rb.online.expression import ONE
from dolfinx_rb.online.sampling import survey
from dolfinx_rb.online.stability import ExpressionBound, StabilityBound
from dolfinx_rb.truth.algebra import ROUND_OFF, Operator, combine
from dolfinx_rb.truth.elements import semidefinite
from dolfinx_rb.truth.spectrum import SINGULAR, Extreme

WORKING_POINTS = 2048


class NotApplicableError(ValueError):
    """A method's conditions do not hold for this problem."""


class Method:
    """A way to bound the stability constant from below."""

    def _prepare(self, expansion: Expansion, points: Points) -> dict[str, Any]:
        raise NotImplementedError


def prepared(bound: StabilityBound, text: str, *estimates: str) -> dict[str, Any]:
    """Bundle a bound, its description, and the reasons why it is not rigorous."""
    return {"bound": bound, "text": text, "estimates": estimates}


@dataclass(frozen=True)
class ResidualOnly(Method):
    """Take the stability constant to be 1. The "bound" is then the bare residual: an estimate."""

    def _prepare(self, expansion: Expansion, points: Points) -> dict[str, Any]:
        reason = "the stability constant is taken as 1, which leaves the bare residual"
        return prepared(ExpressionBound(ONE), "ResidualOnly (beta = 1)", reason)


def box_points(expansion: Expansion) -> Array:
    """Return points all over the parameter box, its corners among them."""
    space = expansion.problem.parameter_space
    inside = space.sample(WORKING_POINTS // 2, seed=1)[:]
    return np.vstack([survey(space.lower, space.upper, WORKING_POINTS), inside])


def working_points(expansion: Expansion, points: Points) -> Array:
    """Return some training points, then points of the box, for queries elsewhere."""
    return np.vstack([points.some(WORKING_POINTS), box_points(expansion)])


class HermitianParts:
    """The Hermitian parts H_q of the operator's terms.

    Attributes:
        terms: Those that are not zero.
    """

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self.spectrum = expansion, expansion.problem._spectrum
        matrices = expansion.a.values
        self.parts = [A.hermitian_part() for A in matrices]
        pairs = zip(self.parts, matrices, strict=True)
        self.terms = [q for q, (H, A) in enumerate(pairs) if H.magnitude > ROUND_OFF * A.magnitude]

    def combination(self, weights: Array) -> Operator:
        """Return Σ w_q H_q."""
        return combine(weights, self.parts)

    def evidently_semidefinite(self, q: int, sign: float) -> bool:
        """Tell whether sign H_q is semi-definite element by element."""
        problem = self._expansion.problem
        if "a" in self._expansion.interpolated:
            return False
        return semidefinite(problem._fe.comm, problem._split.terms[0][q].form, problem._fe.V, sign)

    def coercivity(self, theta: Array, rtol: float) -> Extreme | None:
        """Return the lowest eigenvalue of Σ θ_q H_q, or None unless it is surely positive."""
        H = self.combination(theta)
        lowest = self.spectrum.lowest(H, rtol)
        return lowest if lowest.bound > SINGULAR * self.spectrum.magnitude(H) else None
