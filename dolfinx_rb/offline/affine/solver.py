"""Truth solves from the affine terms, which on a fine mesh cost a part of the user's own.

Summing the terms is cheaper than assembling. The Dirichlet dofs and the stored zeros are gone, and
it is known whether Cholesky's method applies. In 3D, where the factorisation is nearly all of the
cost, it is done in single precision.
"""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.affine.sums import AffineSum
from dolfinx_rb.online.reduced.system import columns
from dolfinx_rb.truth.algebra.refinement import RefinedSolver
from dolfinx_rb.truth.algebra.solver import SolveError


class AffineSolver:
    """Solves Σ θ_q A_q x = Σ θ_q b_q on the free dofs, if no term is interpolated. Collective."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion
        self._solver: RefinedSolver | None = None
        self._at: Array | None = None
        self._precisions = (
            ["single", "double"] if expansion.X.matrix.origin.dim == 3 else ["double"]
        )

    def _prepared(self, theta: Array) -> RefinedSolver:
        expansion, terms = self._expansion, self._expansion.a.values
        if self._solver is None:
            self._solver = RefinedSolver(
                terms,
                expansion.X.scale,
                symmetric=expansion.operator.hermitian and all(A.real for A in terms),
                single=self._precisions[0] == "single",
                complement=expansion.X.complement,
            )
        if self._at is None or not np.array_equal(self._at, theta):
            self._solver.take(theta)
            self._at = theta
        return self._solver

    def solve(
        self, mu: Array, load: AffineSum, guess: Array, *, adjoint: bool = False
    ) -> Array | None:
        """Return the solution; or None, to leave the point to the user's solver and its errors."""
        table = self._expansion.coefficients(mu[None])
        if anywhere(self._expansion.X.comm, not np.isfinite(table).all()):
            return None
        theta, b = columns(table, self._expansion.a.span)[0], columns(table, load.span)[0]
        while self._precisions:
            try:
                return self._prepared(theta).solve(b @ load.values, guess, adjoint)
            except SolveError:  # What failed once is not tried again.
                self.release()
                del self._precisions[0]
        return None

    def release(self) -> None:
        """Free the factors."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = self._at = None
