"""The successive constraint method (Huynh, Rozza, Sen and Patera) for coercive problems."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.checks import require_integer, require_positive
from dolfinx_rb.offline.expansion import Expansion
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.stability.method import (
    HermitianParts,
    Method,
    NotApplicableError,
    prepared,
    working_points,
)
from dolfinx_rb.offline.stability.program import Program
from dolfinx_rb.truth.algebra import combine

INTERPOLATION_MARGIN = 0.95  # The programs see the MDEIM operator, not the user's.
OFFENDERS = 256
_MOST_BASES = 2000


def _box(hermitian: HermitianParts) -> Array:
    spectrum, box = hermitian.spectrum, np.zeros((2, len(hermitian.parts)))
    for q in hermitian.terms:
        H = hermitian.parts[q]
        if not hermitian.evidently_semidefinite(q, 1.0):
            box[0, q] = spectrum.lowest(H, 1e-2).bound
        if not hermitian.evidently_semidefinite(q, -1.0):
            box[1, q] = -spectrum.lowest(combine([-1.0], [H]), 1e-2).bound
    return box


@dataclass(frozen=True, kw_only=True)
class SCM(Method):
    """Successive constraints on the Hermitian part. Rigorous, for any coercive affine problem.

    Args:
        ratio: The lower bound is to reach this share of the true constant on the training set.
        max_constraints: A limit on the eigenvalue problems solved for that.
    """

    ratio: float = 0.5
    max_constraints: int = 300

    def __post_init__(self) -> None:
        require_positive("ratio", self.ratio, below=1)
        require_integer("max_constraints", self.max_constraints)

    def _prepare(self, expansion: Expansion, points: Points) -> dict[str, Any]:
        hermitian, first = HermitianParts(expansion), points.rows(np.array([0]))
        if not hermitian.terms or not hermitian.coercivity(expansion.theta(first)[0], 1e-2):
            raise self._refusal(expansion, first[0])
        scale = INTERPOLATION_MARGIN if "a" in expansion.interpolated else 1.0
        program, target = Program(_box(hermitian)), min(self.ratio / scale, 0.99)

        def sharpness(mus: Array) -> Array:
            theta = expansion.theta(mus)
            upper = program.upper(theta)
            return program.bound().lower(mus, theta) / np.where(upper > 0, upper, np.inf)

        self._cover(expansion, hermitian, program, working_points(expansion, points), target)
        while len(offenders := points.lowest(sharpness, target, OFFENDERS)):
            if not self._cover(expansion, hermitian, program, offenders, target):
                break
        text = f"SCM, {program.constraints} constraints and {len(program.bases)} bases"
        if len(offenders):
            text += f"; stopped at its limits with lower/upper {sharpness(offenders).min():.2f}"
        return prepared(program.bound(scale=scale), text)

    @staticmethod
    def _refusal(expansion: Expansion, mu: Array) -> NotApplicableError:
        where = expansion.problem.parameter_space._describe(mu)
        return NotApplicableError(
            f"SCM does not apply: the operator is singular or not coercive at {where}. "
            "Try NaturalNormSCM() or stability=None."
        )

    def _cover(
        self,
        expansion: Expansion,
        hermitian: HermitianParts,
        program: Program,
        mus: Array,
        target: float,
    ) -> bool:
        """Add bases and constraints until these points reach the target; tell if any was added."""
        theta, before = expansion.theta(mus), len(program.bases)
        lower, upper = program.bound().lower(mus, theta), program.upper(theta)
        visited, goal = np.zeros(len(mus), bool), target + 0.1 * (1 - target)
        while len(program.bases) < _MOST_BASES:
            ratios = np.where(visited, np.inf, lower / np.where(upper > 0, upper, np.inf))
            k = int(ratios.argmin())
            if ratios[k] >= goal:
                break
            visited[k] = True
            solution = program.solve(theta[k])
            loose = not solution.value >= (1 + goal) / 2 * upper[k] > 0
            if loose and program.constraints < self.max_constraints:
                lowest = hermitian.coercivity(theta[k], 1e-4) if upper[k] > 0 else None
                if lowest is None:
                    raise self._refusal(expansion, mus[k])
                x = lowest.vector
                program.constrain(theta[k], lowest.bound)
                program.witness(
                    np.array([hermitian.spectrum.pairing(x, H(x)) for H in hermitian.parts])
                )
                solution, upper = program.solve(theta[k]), program.upper(theta)
            if solution.value > 1.01 * lower[k]:
                program.bases.append(solution)
                lower = np.maximum(lower, program.bound([solution]).lower(mus, theta))
        return len(program.bases) > before
