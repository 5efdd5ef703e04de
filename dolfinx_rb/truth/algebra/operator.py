"""PETSc matrices that act on NumPy arrays, one distributed vector per row.

Real data stays real, also in a complex PETSc build. One matrix may hold entries of 1e11 and of
1e-18, so entries are only ever compared after rows and columns have been scaled.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import anywhere

COMPLEX_BUILD = np.dtype(PETSc.ScalarType).kind == "c"
UNIT_ROUND_OFF = float(np.finfo(float).eps) / 2
ROUND_OFF = 1e-13  # Relative size below which a scaled entry is taken for zero.
_LARGE = 2_000  # Rows, above which discarded matrices are worth freeing at once.
_BALANCING_SWEEPS = 12  # Each halves the exponent of the imbalance.


def real_if_possible(comm: Comm, values: Array) -> Array:
    """Return a distributed array as real, if it has no imaginary part on any rank."""
    if values.dtype.kind != "c" or anywhere(comm, values.imag.any()):
        return values
    return values.real.copy()


class Operator:
    """An assembled square matrix."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat, self.comm = mat, mat.getComm().tompi4py()
        if self.comm.size > 1 and mat.getSize()[0] > _LARGE:
            # On several ranks, PETSc frees a discarded matrix only when all ask it together.
            PETSc.garbage_cleanup(mat.getComm())
        values = mat.getValuesCSR()[2]
        self.real = not anywhere(self.comm, values.imag.any())
        self._in, self._out = mat.createVecs()

    def __call__(self, x: Array, adjoint: bool = False) -> Array:
        real = self.real and x.dtype.kind != "c"
        result = np.empty(x.shape, float if real else complex)
        for row, out in zip(np.atleast_2d(x), np.atleast_2d(result), strict=True):
            self._in.array_w[:] = row
            (self.mat.multHermitian if adjoint else self.mat.mult)(self._in, self._out)
            out[:] = self._out.array_r.real if real else self._out.array_r
        return result

    def diagonal(self) -> Array:
        """Return the real part of the diagonal."""
        self.mat.getDiagonal(self._out)
        return self._out.array_r.real.copy()

    def local_rows(self) -> sparse.csr_array:
        """Return this rank's rows, with all columns."""
        pointers, columns, values = self.mat.getValuesCSR()
        shape = (len(pointers) - 1, self.mat.getSize()[1])
        return sparse.csr_array((values.real if self.real else values, columns, pointers), shape)

    def adjoint(self) -> "Operator":
        """Return the conjugate transpose."""
        transposed = self.mat.transpose(PETSc.Mat())
        transposed.conjugate()
        return Operator(transposed)

    def absolute(self) -> "Operator":
        """Return |A|, the matrix of the entries' absolute values."""
        return from_local_rows(self.comm, abs(self.local_rows()))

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
    def row_sizes(self) -> Array:
        """The dominating diagonal at the scale that balances this matrix."""
        return self.dominating_diagonal(self.balance())

    def dwarfs(self, part: "Operator", share: float = ROUND_OFF) -> bool:
        """Tell whether each row of another matrix is at most a small share of this one's."""
        scale = self.balance()
        sizes = share * self.dominating_diagonal(scale)
        return not anywhere(self.comm, (part.dominating_diagonal(scale) > sizes).any())

    def skew_part(self) -> "Operator":
        """Return (A - A^H) / 2."""
        return combine([0.5, -0.5], [self, self.adjoint()])

    def hermitian_part(self) -> "Operator":
        """Return (A + A^H) / 2."""
        part = combine([0.5, 0.5], [self, self.adjoint()])
        part.hermitian = True
        return part

    @cached_property
    def hermitian(self) -> bool:
        """Whether the matrix equals its adjoint, up to round-off."""
        return self.dwarfs(self.skew_part())

    @cached_property
    def skew(self) -> bool:
        """Whether the Hermitian part is only round-off."""
        return self.dwarfs(self.hermitian_part())


def from_local_rows(comm: Comm, rows: sparse.csr_array) -> Operator:
    """Return the square matrix of which each rank gives consecutive rows."""
    rows.sum_duplicates()
    sizes = ((rows.shape[0], rows.shape[1]),) * 2
    indices = (x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices))
    entries = (*indices, rows.data.astype(PETSc.ScalarType, copy=False))
    return Operator(PETSc.Mat().createAIJ(sizes, csr=entries, comm=comm))


def diagonal_matrix(comm: Comm, diagonal: Array) -> Operator:
    """Return diag(d)."""
    counts, size = comm.allgather(len(diagonal)), len(diagonal)
    entries = (diagonal, sum(counts[: comm.rank]) + np.arange(size), np.arange(size + 1))
    return from_local_rows(comm, sparse.csr_array(entries, (size, sum(counts))))


def combine(weights: Sequence[float] | Array, operators: Sequence[Operator]) -> Operator:
    """Return Σ w_q A_q."""
    result = operators[0].mat.copy()
    result.scale(weights[0])
    for weight, operator in zip(weights[1:], operators[1:], strict=True):
        result.axpy(weight, operator.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return Operator(result)


def apply_each(operators: Sequence[Operator], rows: Array) -> Iterator[Array]:
    """Yield A X for each operator, where the columns of X are the given rows.

    The ghost entries are fetched once for all, and a real matrix does only real arithmetic.
    """
    comm, ranges = operators[0].comm, operators[0].mat.getOwnershipRanges()
    needed = np.zeros(0, int)
    for A in operators:
        needed = np.union1d(needed, A.mat.getValuesCSR()[1])
    asked = comm.alltoall(np.split(needed, np.searchsorted(needed, ranges[1:-1])))
    fetched = comm.alltoall([rows.T[indices - ranges[comm.rank]] for indices in asked])
    block = np.ascontiguousarray(np.vstack(fetched))
    for A in operators:
        pointers, columns, values = A.mat.getValuesCSR()
        entries = (values.real if A.real else values, np.searchsorted(needed, columns), pointers)
        local = sparse.csr_array(entries, shape=(len(pointers) - 1, len(needed)))
        yield (local @ block.view(float)).view(block.dtype) if A.real else local @ block
