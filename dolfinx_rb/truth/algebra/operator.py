"""Distributed sparse matrices that act on NumPy arrays, one distributed vector per row.

PETSc assembles and solves. In between, each rank keeps its rows in SciPy's format: there real data
stay real in a complex PETSc build, a sum costs no new assembly, and a discarded matrix is freed at
once. One matrix may hold entries of 1e11 and of 1e-18, so entries are only ever compared after
rows and columns have been scaled.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.truth.algebra import petsc_matrices
from dolfinx_rb.truth.algebra.field_split import Split
from dolfinx_rb.truth.algebra.halo import Halo

UNIT_ROUND_OFF = float(np.finfo(float).eps) / 2
ROUND_OFF = 1e-13  # Relative size below which a scaled entry is taken for zero.
_BALANCING_SWEEPS = 12  # Each halves the exponent of the imbalance.
_BLOCK_PRODUCT = 12  # From this many vectors, one product with all of them is the faster.


def real_if_possible(comm: Comm, values: Array) -> Array:
    """Return a distributed array as real if it has no imaginary part on any rank, else complex.

    The ranks' types may differ, since SciPy makes some empty results real.
    """
    if anywhere(comm, np.iscomplexobj(values) and values.imag.any()):
        return np.asarray(values, complex)
    return values.real.copy() if np.iscomplexobj(values) else values


def _product(matrix: sparse.csr_array | sparse.csc_array, columns: Array) -> Array:
    """Return matrix @ columns, without making a real matrix complex."""
    if matrix.dtype.kind == "c" or columns.dtype.kind != "c":
        return matrix @ columns
    if columns.ndim == 1:
        return matrix @ columns.real + 1j * (matrix @ columns.imag)
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)


class Origin(NamedTuple):
    """What a solver should know of where a matrix comes from.

    Attributes:
        block: The number of dofs at each node, for multigrid.
        dim: The dimension of the mesh, for the order of elimination.
        splits: The blocks of a block problem, for a field split.
    """

    block: int = 1
    dim: int = 3
    splits: tuple[Split, ...] = ()


_UNKNOWN = Origin()


class Operator:
    """A square matrix that never changes. Making and applying one are collective.

    Args:
        rows: This rank's consecutive rows, with global columns.
    """

    def __init__(self, comm: Comm, rows: sparse.csr_array, origin: Origin = _UNKNOWN) -> None:
        rows.sum_duplicates()
        self.comm, self.origin = comm, origin
        self._halo = halo = Halo(comm, rows.shape[0], rows.indices)
        entries = (real_if_possible(comm, rows.data), halo.to_local(rows.indices), rows.indptr)
        self._local = sparse.csr_array(entries, (rows.shape[0], halo.width))

    @classmethod
    def from_petsc(cls, comm: Comm, mat: PETSc.Mat) -> Self:
        """Return a copy of the entries that are not zero."""
        rows = petsc_matrices.rows_of(mat)
        rows.eliminate_zeros()
        return cls(comm, rows)

    def to_petsc(self) -> PETSc.Mat:
        """Return a new matrix that any solver can take. The caller destroys it."""
        rows = petsc_matrices.solvable(self.local_rows(), self._halo.start, self.origin.block)
        return petsc_matrices.from_rows(self.comm, rows, self.origin.block)

    @property
    def real(self) -> bool:
        """Whether the entries are real, on all ranks."""
        return self._local.dtype.kind != "c"

    @property
    def entries(self) -> Array:
        """This rank's stored entries."""
        return self._local.data

    def __call__(self, x: Array, adjoint: bool = False) -> Array:
        if x.ndim == 1 or len(x) >= _BLOCK_PRODUCT:
            return np.ascontiguousarray(self.times_columns(x.T, adjoint).T)
        result = np.empty(x.shape, np.result_type(self._local.dtype, x))
        for row, image in zip(x, result, strict=True):
            image[:] = self.times_columns(row, adjoint)
        return result

    def times_columns(self, x: Array, adjoint: bool = False) -> Array:
        """Return A x, or A^H x, for vectors that are the columns of x."""
        if not adjoint:
            return _product(self._local, self._halo.fetch(x))
        if self.real:
            return self._halo.send_back(_product(self._transposed, x))
        return self._halo.send_back(self._transposed @ x.conj()).conj()

    def has_pattern_of(self, other: "Operator") -> bool:
        """Tell whether this rank's rows of two matrices have their entries in the same places."""
        return _same_pattern(self.local_rows(), other.local_rows())

    def images_with(self, others: Sequence["Operator"], x: Array) -> list[Array]:
        """Return A x, and B x for some matrices of the same pattern, with one exchange."""
        column = self._halo.fetch(x)[:, None]
        return [_product(A._local, column)[:, 0] for A in (self, *others)]  # noqa: SLF001

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._local.T  # A view.

    def diagonal(self) -> Array:
        """Return the real part of the diagonal."""
        if not self._local.shape[0]:
            return np.zeros(0)
        return self._local.diagonal(self._halo.own_part().start).real

    def local_rows(self) -> sparse.csr_array:
        """Return this rank's rows, with global columns. They share this matrix's entries."""
        local, halo = self._local, self._halo
        entries = (local.data, halo.to_global(local.indices), local.indptr)
        rows = sparse.csr_array(entries, (local.shape[0], halo.starts[-1]))
        rows.has_canonical_format = True
        return rows

    def with_entries(self, entries: Array) -> "Operator":
        """Return a matrix of the same pattern, with entries of one type on all ranks."""
        other, local = Operator.__new__(Operator), copy.copy(self._local)
        local.data = entries
        vars(other).update(comm=self.comm, origin=self.origin, _halo=self._halo, _local=local)
        return other

    def absolute(self) -> "Operator":
        """Return |A|, the matrix of the entries' absolute values."""
        return self.with_entries(np.abs(self.entries))

    def scaled(self, scale: Array) -> "Operator":
        """Return diag(s) A diag(s)."""
        factors = np.repeat(scale, np.diff(self._local.indptr))
        return self.with_entries(
            factors * self.entries * self._halo.fetch(scale)[self._local.indices]
        )

    def restricted(self, kept: Array, origin: Origin) -> "Operator":
        """Return the matrix of some of this rank's rows, and of the same columns."""
        counts = self.comm.allgather(len(kept))
        numbers = np.full(self._local.shape[0], -1, PETSc.IntType)
        numbers[kept] = sum(counts[: self.comm.rank]) + np.arange(len(kept))
        numbers = self._halo.fetch(numbers)
        part = self._local[kept][:, numbers >= 0]
        entries = (part.data, numbers[numbers >= 0][part.indices], part.indptr)
        return Operator(self.comm, sparse.csr_array(entries, (len(kept), sum(counts))), origin)

    def adjoint(self) -> "Operator":
        """Return the conjugate transpose."""
        halo, columns = self._halo, self._transposed.tocsr()  # A row for each local column.
        own, shape = halo.own_part(), (self._local.shape[0], halo.starts[-1])
        if self.comm.size == 1:
            return Operator(self.comm, columns.conj(copy=False), self.origin)
        # The rows of the ghost columns go to their owners.
        ghosts = columns[np.r_[: own.start, own.stop : halo.width]].tocoo()
        triples = (halo.ghosts[ghosts.row], halo.start + ghosts.col, ghosts.data)
        ends = np.searchsorted(triples[0], halo.starts[1:-1])
        received = self.comm.alltoall(list(zip(*(np.split(x, ends) for x in triples), strict=True)))
        i, j, values = map(np.concatenate, zip(*received, strict=True))
        columns = columns[own]
        rows = sparse.csr_array((columns.data, columns.indices + halo.start, columns.indptr), shape)
        rows = rows + sparse.csr_array((values, (i - halo.start, j)), shape)
        return Operator(self.comm, rows.conj(copy=False), self.origin)

    def shifted(self, diagonal: Array) -> "Operator":
        """Return A + diag(d)."""
        return combine([1, 1], [self, diagonal_matrix(self.comm, diagonal)])

    def balance(self, *, from_diagonal: bool = True) -> Array:
        """Return s > 0 for which the rows and columns of |s_i A_ij s_j| have sums near 1.

        This is the symmetric form of Sinkhorn and Knopp's iteration. A saddle-point matrix has
        many such s. Starting from the diagonal picks one in which its diagonal blocks count;
        starting from 1 gives one that round-off on the diagonal cannot change.
        """
        magnitudes = self.absolute()
        diagonal = magnitudes.diagonal() if from_diagonal else np.ones(len(self.diagonal()))
        scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        for _ in range(_BALANCING_SWEEPS):
            sums = (magnitudes(scale) + magnitudes(scale, True)) / 2
            # A row without a diagonal takes its first scale from its neighbours'.
            scale = np.where(scale > 0, scale, 1 / np.where(sums > 0, sums, 1))
            scale = np.sqrt(scale / np.where(sums > 0, sums, 1 / scale))
        return scale

    def dominating_diagonal(self, scale: Array) -> Array:
        """Return w with |y^H A x|² ≤ (Σ w_i |x_i|²) (Σ w_i |y_i|²), for any scale s > 0.

        By Schur's test, w_i = max(Σ_j |A_ij| s_j, Σ_j |A_ji| s_j) / s_i will do.
        """
        magnitudes = self.absolute()
        return np.maximum(magnitudes(scale), magnitudes(scale, True)) / scale

    @cached_property
    def _scale(self) -> Array:
        return self.balance()

    @cached_property
    def row_sizes(self) -> Array:
        """The dominating diagonal at the scale that balances this matrix."""
        return self.dominating_diagonal(self._scale)

    def dwarfs(self, part: "Operator", share: float = ROUND_OFF) -> bool:
        """Tell whether each row of another matrix is at most a small share of this one's."""
        if not anywhere(self.comm, part.entries.any()):
            return True
        sizes = part.dominating_diagonal(self._scale)
        return not anywhere(self.comm, (sizes > share * self.row_sizes).any())

    def skew_part(self) -> "Operator":
        """Return (A - A^H) / 2."""
        return combine([0.5, -0.5], [self, self.adjoint()])

    def hermitian_part(self) -> "Operator":
        """Return (A + A^H) / 2."""
        part = combine([1, 1], [self, self.adjoint()])
        part.entries[:] /= 2
        part.hermitian = True
        return part

    @cached_property
    def hermitian(self) -> bool:
        """Whether the matrix equals its adjoint, up to round-off."""
        return self.dwarfs(self.skew_part())

    def antisymmetric_part(self) -> "Operator":
        """Return (A - Aᵀ) / 2."""
        adjoint = self.adjoint()
        return combine([0.5, -0.5], [self, adjoint.with_entries(adjoint.entries.conj())])

    @cached_property
    def symmetric(self) -> bool:
        """Whether the matrix equals its transpose, up to round-off."""
        return self.hermitian if self.real else self.dwarfs(self.antisymmetric_part())

    @cached_property
    def skew(self) -> bool:
        """Whether the Hermitian part is only round-off."""
        if self.hermitian:
            return not anywhere(self.comm, self.entries.any())
        return self.dwarfs(self.hermitian_part())


def diagonal_matrix(comm: Comm, diagonal: Array) -> Operator:
    """Return diag(d)."""
    counts, size = comm.allgather(len(diagonal)), len(diagonal)
    steps = np.arange(size + 1, dtype=PETSc.IntType)
    entries = (diagonal, sum(counts[: comm.rank]) + steps[:-1], steps)
    return Operator(comm, sparse.csr_array(entries, (size, sum(counts))))


def _same_pattern(A: sparse.csr_array, B: sparse.csr_array) -> bool:
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


def _sum(weights: Sequence[float] | Array, operators: Sequence[Operator]) -> sparse.csr_array:
    """Add in pairs, so that terms on small subdomains stay small for as long as they can."""
    if half := len(operators) // 2:
        left, right = _sum(weights[:half], operators[:half]), _sum(weights[half:], operators[half:])
        if not _same_pattern(left, right):
            return left + right
        left.data = left.data + right.data
        return left
    rows = operators[0].local_rows()
    if weights[0] != 1:
        rows.data = weights[0] * rows.data
    return rows


def combine(weights: Sequence[float] | Array, operators: Sequence[Operator]) -> Operator:
    """Return Σ w_q A_q."""
    return Operator(operators[0].comm, _sum(weights, operators), operators[0].origin)
