"""Turn a Galerkin system into one that minimises the dual norm of its residual.

That is stable whenever the truth is, and the residual cannot grow with the basis. With β and γ the
inf-sup and continuity constants, the error is at most γ / β times the best in the basis.
"""

from dataclasses import replace

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.online.reduced.on_mesh import SystemOnMesh
from dolfinx_rb.online.reduced.system import LeastSquares, ReducedSystem, columns

# With k Gaussian tests and N unknowns, the squared residual is on average 1 + N / (k - N - 1) times
# the least one.
_TESTS_PER_UNKNOWN = 4
_STEP = 64
_OF_THE_ESTIMATE = 96  # The estimate's sketch has the first vectors, which must stay independent.


def _typical_row(theta: Array) -> Array:
    """Return the row that is nearest to the median in all columns together."""
    ranks = np.argsort(np.argsort(theta, axis=0, kind="stable"), axis=0)
    distances = ((ranks - (len(theta) - 1) / 2) ** 2).sum(axis=1)
    return np.nan_to_num(theta[np.argmin(distances)])


class RandomTests:
    """The terms of a residual, tested with Gaussian vectors whose number grows with the basis.

    They are minimised where the residual has no exact coordinates.

    Args:
        loads: The free vectors of the load's terms.
        adjoint: Whether the residual is that of the adjoint operator.
    """

    def __init__(self, expansion: Expansion, loads: Array, dtype: type, *, adjoint: bool) -> None:
        self._X, self._terms, self._adjoint = expansion.X, expansion.a.values, adjoint
        self._loads, self._tests = loads, np.zeros((0, loads.shape[1]))
        self._of_operator: Array = np.zeros((0, len(self._terms), 0), dtype)
        self._of_load: Array = np.zeros((len(loads), 0), dtype)

    def _tested(self, functionals: Array) -> Array:
        return total(self._X.comm, functionals @ self._tests.T).astype(self._of_load.dtype)

    def follow(self, basis: Array, images: Array) -> None:
        """Take in the last function of a basis, given its images under the terms."""
        if _TESTS_PER_UNKNOWN * len(basis) <= len(self._tests):
            self._of_operator = np.concatenate([self._of_operator, self._tested(images)[None]])
            return
        count = len(self._tests) + _STEP
        self._tests = self._X.white_noise(_OF_THE_ESTIMATE + count)[_OF_THE_ESTIMATE:]
        self._of_load = self._tested(self._loads)
        by_term = [self._tested(A(basis, self._adjoint)) for A in self._terms]
        self._of_operator = np.stack(by_term, axis=1)

    def record(self, typical: Array) -> LeastSquares:
        """Return the least-squares problem of the present basis."""
        return LeastSquares(typical, self._of_operator, self._of_load)


def minimising(system: ReducedSystem, probes: Array, tests: RandomTests | None) -> ReducedSystem:
    """Return the least-squares system, given some rows of the coefficient table."""
    typical = _typical_row(columns(probes, system.a))
    record = tests.record(typical) if tests else LeastSquares(typical)
    system = replace(system, positive=False, least_squares=record)
    if isinstance(system, SystemOnMesh):
        return system
    # The residual is no longer orthogonal to the basis. Along v_m it has the coordinate r(v_m).
    return replace(
        system,
        residual_a=np.concatenate([system.matrices.transpose(2, 0, 1), system.residual_a], axis=2),
        residual_f=np.hstack([system.vectors, system.residual_f]),
        leading=system.size + system.leading,
    )
