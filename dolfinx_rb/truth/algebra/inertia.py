"""Count the negative eigenvalues of a distributed Hermitian matrix.

By Sylvester's law of inertia, K = L D L^H has as many of them as D. MUMPS reports that number in
a real PETSc build. In a complex build it does not, even for a real matrix, so there the pivots
of SuperLU_DIST are counted, with row exchanges turned off.

Given the complement of a null space, the eigenvalues are those of K on it; see ``border``.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array, Comm, hashing
from dolfinx_rb._support.collective import anywhere, total
from dolfinx_rb.truth.algebra.border import CONTRACTION, Border
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import Operator, Origin
from dolfinx_rb.truth.algebra.options import new_prefix, options_set, ordering
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD

_OPTIONS: dict[str, dict[str, object]] = {
    "mumps": {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": 1},
    "superlu_dist": {"mat_superlu_dist_rowperm": "NOROWPERM", "mat_superlu_dist_equil": False},
    "petsc": {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0},
}
# PETSc wants the imaginary parts of SuperLU_DIST's pivots below 10 ε, whatever the pivots' size.
_SHRINK = 2.0**-40


def package(comm: Comm) -> str | None:
    """Name a factorisation of this PETSc build that reports inertia, if there is one."""
    if not COMPLEX_BUILD and PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return "superlu_dist"
    return "petsc" if comm.size == 1 and not COMPLEX_BUILD else None


def _reproduces(K: PETSc.Mat, factors: PETSc.PC) -> bool:
    """Tell whether the factors F are of a matrix so near K that its inertia is the same.

    If I - F^-1 K contracts, no matrix between K and F is singular.
    """
    error, image = K.createVecs()
    error.array_w[:] = hashing.uniform(np.arange(*error.getOwnershipRange()), 1, 0, 18)[:, 0] - 0.5
    solved = error.duplicate()
    for _ in range(3):
        error.normalize()
        K.mult(error, image)
        factors.apply(image, solved)
        error.axpy(-1, solved)
        if error.norm() < 1e-12:
            break
    return bool(error.norm() < CONTRACTION)


def _solve(factors: PETSc.PC, rows: Array) -> Array:
    """Apply the inverse of the matrix as it was before it was shrunk."""
    result = np.empty(rows.shape, PETSc.ScalarType)
    b, x = factors.getOperators()[0].createVecs()
    for row, solution in zip(rows, result, strict=True):
        b.array_w[:] = _SHRINK * row if COMPLEX_BUILD else row
        factors.apply(b, x)
        solution[:] = x.array_r
    b.destroy()
    x.destroy()
    return result


def negatives(
    K: Operator, scale: Array, complement: Complement | None = None, *, indefinite: bool = True
) -> int | None:
    """Count the negative eigenvalues, or return None if K is singular to working precision.

    Args:
        scale: Balances the rows and columns.
        indefinite: May be False if all counts but 0 are alike to the caller.
    """
    scale = np.exp2(np.round(np.log2(scale)))  # With powers of two, nothing is rounded.
    K = K.scaled(scale)
    if complement:
        complement = complement.scaled(scale)
        springs = complement.springs(K.dominating_diagonal(np.ones(len(scale))))
        K = K.shifted((springs**2).sum(axis=0))
    name, prefix, mat = package(K.comm), new_prefix(), K.to_petsc()
    assert name is not None
    if COMPLEX_BUILD:
        mat.scale(_SHRINK)
    mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
    factors = PETSc.PC().create(K.comm)
    try:
        factors.setOperators(mat)
        factors.setOptionsPrefix(prefix)
        options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": name} | _OPTIONS[name]
        with options_set(prefix, options | ordering(K)):
            factors.setFromOptions()
            factors.setUp()
        if anywhere(K.comm, factors.getFailedReason()):
            return None
        negative, zero, _ = factors.getFactorMatrix().getInertia()
        if complement and not zero:
            solve = partial(_solve, factors)
            border = Border(complement, springs, solve)
            faithful = border.reproduces(K, solve, np.ones(len(scale)))
            return negative + border.surplus() if faithful else None
        # Elimination is stable on a definite matrix, but on others that has to be seen.
        return None if zero or (indefinite and not _reproduces(mat, factors)) else negative
    except (PETSc.Error, np.linalg.LinAlgError):  # A pivot was zero, or not real.
        return None
    finally:
        factors.destroy()
        mat.destroy()


def definite(H: Operator, complement: Complement | None = None) -> bool:
    """Tell whether a Hermitian matrix is positive definite."""
    diagonal = H.diagonal()
    if anywhere(H.comm, not ((diagonal > 0) & (diagonal < np.inf)).all()):
        return False
    return negatives(H, diagonal**-0.5, complement, indefinite=False) == 0


def block_matrix(blocks: Sequence[tuple[Array, Operator]]) -> Operator:
    """Return the Hermitian part of Σ A_k ⊗ C_k, for small matrices C_k."""
    rows = sum(sparse.kron(A.local_rows(), small, "csr") for small, A in blocks)
    first = blocks[0][1]
    return Operator(
        first.comm, sparse.csr_array(rows), Origin(1, first.origin.dim)
    ).hermitian_part()


def negative_blocks(
    blocks: Sequence[tuple[Array, Operator]], scale: Array, complement: Complement | None = None
) -> float | None:
    """Count the negative eigenvalues of ``block_matrix(blocks)``, in units of a block's size.

    Args:
        scale: Balances the rows and columns of the blocks.
    """
    size, comm = len(blocks[0][0]), blocks[0][1].comm
    # A zero block on the diagonal would end an elimination without pivoting, and on several ranks
    # MUMPS takes it for null pivots. Mix the unknowns by a rotation, which keeps the inertia.
    entries = hashing.uniform(np.arange(2 * size), size, 0, stream=19) - 0.5
    real = all(A.real for _, A in blocks)
    rotation = np.linalg.qr(entries[:size] + (0 if real else 1j * entries[size:]))[0]
    blocks = [(rotation.conj().T @ small @ rotation, A) for small, A in blocks]
    repeated = complement and complement.repeated(size)
    count = negatives(block_matrix(blocks), np.repeat(scale, size), repeated)
    unit = int(total(comm, len(scale))) - (complement.dimension if complement else 0)
    return None if count is None else count / unit
