"""Prove a Hermitian matrix positive definite, by elimination without pivoting.

MUMPS reports no inertia in a complex build, so rank 0 does this with SuperLU.
"""

from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_rb.truth.algebra import Operator

_MOST_ENTRIES = 1_000_000


def affordable(H: Operator) -> bool:
    """Tell whether one rank can factorise a matrix in a few seconds."""
    return H.mat.getInfo()["nz_used"] <= _MOST_ENTRIES


def _positive_pivots(matrix: sparse.csc_array) -> bool:
    try:
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # A pivot is zero.
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal().real > 0).all())


def definite(H: Operator) -> bool:
    """Tell whether all pivots are positive, on every rank."""
    pointers, columns, values = H.mat.getValuesCSR()
    shape = (len(pointers) - 1, H.mat.getSize()[1])
    rows = H.comm.gather(
        sparse.csr_array((values.real if H.real else values, columns, pointers), shape)
    )
    return H.comm.bcast(rows and _positive_pivots(sparse.vstack(rows, format="csc")))
