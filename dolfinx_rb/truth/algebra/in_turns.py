"""Solve many small distributed systems, each on one rank: sharing small factors gains nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import together
from dolfinx_rb.truth.algebra import petsc_matrices
from dolfinx_rb.truth.algebra.solver import SolveError, Solver


class SolverInTurns:
    """A direct solver on each rank, for systems of one pattern. Its owner destroys it."""

    def __init__(self, comm: Comm, options: Mapping[str, Any]) -> None:
        self._comm, self._options = comm, options
        self._solver: Solver | None = None

    def __call__(self, systems: Sequence[tuple[sparse.csr_array, Array]]) -> list[Array | None]:
        """Solve at most one system for each rank, given this rank's rows of them. Collective.

        Returns:
            This rank's part of each solution, or None where the solve failed.
        """
        comm = self._comm
        parts = comm.alltoall([*systems, *[None] * (comm.size - len(systems))])
        pieces: list[Any] = [None] * comm.size
        with together(comm):
            if comm.rank < len(systems):
                rows, loads = zip(*parts, strict=True)
                x = self._solve(sparse.vstack(rows, format="csr"), np.concatenate(loads))
                if x is not None:
                    pieces = np.split(x, np.cumsum([len(b) for b in loads[:-1]]))
        return comm.alltoall(pieces)[: len(systems)]

    def _solve(self, matrix: sparse.csr_array, b: Array) -> Array | None:
        if not (np.isfinite(matrix.data).all() and np.isfinite(b).all()):
            return None
        try:
            if self._solver is None:
                self._solver = Solver(
                    petsc_matrices.from_rows(MPI.COMM_SELF, matrix), self._options
                )
            else:
                petsc_matrices.overwrite(self._solver.mat, matrix)
            x = self._solver(b)
            self._solver.require_solved(b, x)
        except SolveError:
            return None
        return x

    def destroy(self) -> None:
        """Free the factors."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None
