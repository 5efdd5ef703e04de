"""Pass a distributed square matrix between PETSc and SciPy, as each rank's rows."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array, Comm
from dolfinx_rb.truth.algebra.complement import orthonormal_rows

COMPLEX_BUILD = np.dtype(PETSc.ScalarType).kind == "c"


def rows_of(mat: PETSc.Mat) -> sparse.csr_array:
    """Return a copy of this rank's rows, with global columns."""
    pointers, columns, values = mat.getValuesCSR()
    return sparse.csr_array((values, columns, pointers), (len(pointers) - 1, mat.getSize()[1]))


def _arrays(rows: sparse.csr_array) -> tuple[np.ndarray, ...]:
    indices = (x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices))
    return (*indices, rows.data.astype(PETSc.ScalarType, copy=False))


def from_rows(comm: Comm, rows: sparse.csr_array, block: int = 1) -> PETSc.Mat:
    """Return a new matrix with just these entries. The caller destroys it."""
    return PETSc.Mat().createAIJ((rows.shape,) * 2, block, csr=_arrays(rows), comm=comm)


def overwrite(mat: PETSc.Mat, rows: sparse.csr_array) -> None:
    """Give a matrix new entries within its pattern, so that its factors keep their analysis."""
    mat.zeroEntries()
    mat.setValuesCSR(*_arrays(rows))
    mat.assemble()


def solvable(rows: sparse.csr_array, start: int, block: int) -> sparse.csr_array:
    """Store the zeros that PETSc's solvers expect: on the diagonal, and in every block in use.

    Args:
        start: The global number of the first row.
    """
    if not rows.shape[0]:
        return rows
    if len(missing := np.flatnonzero(rows.diagonal(start) == 0)):
        stored = rows.tocoo()
        places = np.append(stored.row, missing), np.append(stored.col, start + missing)
        entries = np.append(stored.data, np.zeros(len(missing)))
        rows = sparse.csr_array((entries, places), rows.shape)
    if block > 1:
        rows = rows.tobsr((block, block)).tocsr()
        rows.sort_indices()
    return rows


def null_space(comm: Comm, rows: Array, block: int = 1) -> PETSc.NullSpace:
    """Return PETSc's object for the span of some distributed vectors. The caller destroys it."""
    rows = orthonormal_rows(comm, rows)[0].astype(PETSc.ScalarType)
    vectors = [PETSc.Vec().createMPI((rows.shape[1], PETSc.DECIDE), block, comm) for _ in rows]
    for vector, row in zip(vectors, rows, strict=True):
        vector.array_w[:] = row
    result = PETSc.NullSpace().create(False, vectors, comm)
    for vector in vectors:
        vector.destroy()
    return result
