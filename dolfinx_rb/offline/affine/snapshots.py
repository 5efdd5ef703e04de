"""The truth solves of a steady problem's training, by the cheapest way that applies."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.affine.solver import AffineSolver
from dolfinx_rb.offline.affine.sums import AffineSum
from dolfinx_rb.truth.kinds.steady import SteadyDiscretisation


class SnapshotSolver:
    """On a fine mesh, direct solves use the affine terms, and all start from a reduced solution.

    Solutions are full vectors. All methods are collective.
    """

    def __init__(self, truth: SteadyDiscretisation, expansion: Expansion) -> None:
        self._truth, self._dofs = truth, truth.dofs
        self._load, self._liftings = expansion.f, expansion.lifting.values
        applies = truth.dofs.fine and truth.iterative is None and not expansion.interpolated
        self._affine = AffineSolver(expansion) if applies else None

    def primal(self, mu: Array, weights: Array, basis: Array) -> Array:
        """Return the solution, given the reduced one as weights of the liftings and a basis."""
        weights = self._truth.comm.bcast(np.where(np.isfinite(weights), weights, 0))
        of_liftings, c = np.split(weights, [len(self._liftings)])
        lifting, guess = of_liftings @ self._liftings, c @ basis[: len(c)]
        free = self._affine.solve(mu, self._load, guess) if self._affine else None
        if free is None:
            return self._truth.solve(mu, lifting + self._dofs.extend(guess))
        return lifting + self._dofs.extend(free)

    def dual(self, mu: Array, name: str, load: AffineSum) -> Array:
        """Return the dual solution of an output, given its conjugate terms on the free dofs."""
        zero = np.zeros(len(self._dofs.free))
        free = self._affine.solve(mu, load, zero, adjoint=True) if self._affine else None
        return self._truth.solve_dual(mu, name) if free is None else self._dofs.extend(free)

    def release(self) -> None:
        """Free the factors."""
        if self._affine:
            self._affine.release()
