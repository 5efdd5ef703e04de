"""Order the directions of a residual so that most points need only the first few."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from dolfinx_rb._support import Array
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.online.kinds.steady import SteadyEvaluator
from dolfinx_rb.online.reduced.coordinates import row_norms
from dolfinx_rb.online.reduced.outputs import Output
from dolfinx_rb.online.reduced.system import ReducedSystem, columns

_LARGEST_FACTORISATION = 4e9  # Multiply-adds; beyond this the scan would not win them back.
_NEARLY_FREE = 1e8
_POINTS_PER_RANK = 100
_NEGLIGIBLE = 0.01  # The share of the tolerance that a bound may grow by to save work.


def negligible_error(
    goal: Goal | None, evaluator: SteadyEvaluator, theta: Array
) -> tuple[float, float]:
    """Return what the error bound may grow by: an absolute part, and a share of the norm.

    Args:
        theta: Some rows of the coefficient table.
    """
    if goal is None or (goal.output is not None and goal.relative):  # An output may be near 0.
        return 0.0, 0.0
    small = _NEGLIGIBLE * goal.tol
    if goal.output is None:
        return (0.0, small) if goal.relative else (small, 0.0)
    output = evaluator.outputs[goal.output]  # If it is linear, its bound is at most ‖l‖' Δ.
    if not isinstance(output, Output):
        return 0.0, 0.0
    dual_norm = float(row_norms(columns(theta, output.terms) @ output.riesz).max())
    return small / dual_norm if dual_norm else 0.0, 0.0


def is_worthwhile(system: ReducedSystem, points: int) -> bool:
    """Tell whether compressing is nearly free, or scans of a training set will win it back."""
    rank = system.residual_f.shape[1]
    return system.residual_a.size * rank < _NEARLY_FREE or points > _POINTS_PER_RANK * rank


def compress(system: ReducedSystem, theta: Array, c: Array, negligible: Array) -> ReducedSystem:
    """Rotate the residual's coordinates, and lead with as many as is cheapest at some probes.

    Args:
        theta: The probes' rows of the coefficient table.
        c: Their reduced solutions.
        negligible: The part of their residuals that may be bounded instead of computed.
    """
    n, terms, rank = system.residual_a.shape
    rows = np.vstack([system.residual_a.reshape(n * terms, rank), system.residual_f])
    if not len(c) or not 0 < rows.size * rank <= _LARGEST_FACTORISATION:
        return system
    products = c[:, :, None] * columns(theta, system.a)[:, None, :]
    weights = np.abs(np.hstack([products.reshape(len(c), n * terms), columns(theta, system.f)]))
    # Any orthonormal directions are sound; pivoted QR puts the weighty ones first.
    weighted = (weights.mean(axis=0)[:, None] * rows).T
    rotated = rows @ scipy.linalg.qr(weighted, pivoting=True, check_finite=False)[0].conj()
    trailing_norms = np.sqrt(np.cumsum(np.abs(rotated[:, ::-1]) ** 2, axis=1))[:, ::-1]
    # With k leading coordinates, a point costs k; and 2 × rank more if the others are needed too.
    misses = np.append((weights @ trailing_norms > negligible[:, None]).mean(axis=0), 0)
    return replace(
        system,
        residual_a=rotated[: n * terms].reshape(n, terms, rank),
        residual_f=rotated[n * terms :],
        leading=int(np.argmin(np.arange(rank + 1) + 2 * rank * misses)),
    )


def compressed(
    evaluator: SteadyEvaluator, probes: Array, negligible: tuple[float, float]
) -> SteadyEvaluator:
    """Return an evaluator that computes only the residual's coordinates that matter."""
    solutions = evaluator.solve(probes)
    certificate = evaluator.certify(probes, solutions)
    # Δ = ‖r‖' / β, so the residual may grow by β times what the error bound may.
    slack = (negligible[0] + negligible[1] * certificate.norm) / certificate.inverse_stability
    bounded = np.isfinite(certificate.error)
    theta, c = solutions.theta[bounded], solutions.coefficients[bounded]
    system = compress(evaluator.system, theta, c, (certificate.floor + slack)[bounded])
    return replace(evaluator, system=system, negligible=negligible)
