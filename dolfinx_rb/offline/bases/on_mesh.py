"""Give every rank the whole terms of a residual, so that it can be formed on the mesh."""

from dataclasses import fields

import numpy as np
from scipy import sparse

from dolfinx_rb._support import Array, Comm
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.online.checks import limits
from dolfinx_rb.online.reduced.on_mesh import MeshResidual, SparseTerms, SystemOnMesh
from dolfinx_rb.online.reduced.system import ReducedSystem
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.algebra.sums import Sums

_BREAK_EVEN = 40
_MOST_ENTRIES = 1 << 26


def is_cheaper(operator: AffineOperator) -> bool:
    """Tell whether the mesh will cost less than coordinates, which take Q⁴ if N is about Q."""
    X, terms = operator.X, len(operator.matrices)
    if X.complement:  # The model's own factors of X would not know of the null space.
        return False
    entries = terms * X.comm.allreduce(len(X.matrix.entries))
    return X.dofs.free_size <= min(terms**3 / _BREAK_EVEN, limits.MESH_DOFS) and (
        entries <= _MOST_ENTRIES
    )


def _whole(comm: Comm, rows: Array) -> Array:
    return np.concatenate(comm.allgather(rows), axis=-1)


def _gathered(matrices: list[Operator], positions: list[int]) -> SparseTerms:
    sums, comm = Sums([matrices[q] for q in positions]), matrices[0].comm
    pattern = sparse.vstack(comm.allgather(sums.pattern.local_rows()), format="csr")
    entries = np.array([_whole(comm, sums(unit).entries) for unit in np.eye(len(positions))])
    starts, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    return SparseTerms(np.array(positions), starts, indices, entries)


class NoCoordinates:
    """Stands for a dual norm's coordinates, and keeps the whole basis instead. Collective.

    Args:
        loads: The free vectors of the load's terms.
        adjoint: Whether the residual is that of the adjoint operator.
    """

    def __init__(self, expansion: Expansion, loads: Array, dtype: type, *, adjoint: bool) -> None:
        X = expansion.X
        self._comm, self._dtype = X.comm, dtype
        matrices = [A.adjoint() if adjoint else A for A in expansion.a.values]
        groups = [[q for q, A in enumerate(matrices) if A.real == real] for real in (True, False)]
        self._residual = MeshResidual(
            tuple(_gathered(matrices, group) for group in groups if group),
            _whole(X.comm, loads),
            _gathered([X.matrix], [0]),
            _whole(X.comm, expansion.proofs.diagonal.weights),
        )
        self._basis: Array = np.zeros((0, X.dofs.free_size), dtype)

    def of_functionals(self, functionals: Array) -> tuple[Array, Array]:
        """Return no coordinates, and that they miss nothing."""
        return np.zeros((len(functionals), 0), self._dtype), np.zeros(len(functionals))

    def of_step(self, v: Array, functionals: Array, allowances: Array) -> tuple[Array, Array]:
        """As ``ExactNorm.of_step``."""
        self._basis = np.vstack([self._basis, _whole(self._comm, v)])
        return np.zeros((1 + len(functionals), 0), self._dtype), np.zeros(1 + len(functionals))

    def completed(self, system: ReducedSystem) -> SystemOnMesh:
        """Return a system with what its residual needs."""
        known = {each.name: getattr(system, each.name) for each in fields(system)}
        return SystemOnMesh(**known, basis=self._basis, residual=self._residual)
