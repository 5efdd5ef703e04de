"""Solve with a sparse matrix K on the complement W = {w : Yᴴ w = 0} of a null space.

K may be singular, and the border Y is dense, so neither K nor [[K, Y], [Yᴴ, 0]] is factorised.
A few springs E make K + E Eᴴ regular, and a further border takes them away again:

    M = [[K + E Eᴴ, E, Y], [Eᴴ, I, 0], [Yᴴ, 0, 0]].

Eliminating the second unknown gives back K x + Y λ = b and Yᴴ x = 0, whatever K does on the null
space. Eliminating the first leaves a small dense Schur complement S.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_rb._support import Array, Comm, hashing
from dolfinx_rb._support.collective import anywhere, norms, total
from dolfinx_rb.truth.algebra import petsc_matrices
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import Operator

type _Map = Callable[[Array], Array]

CONTRACTION = 0.05


class Border:
    """The last rows and columns of M, scaled so that the entries of S are at most about 1.

    Args:
        solve: Applies the inverse of K + E Eᴴ to rows.

    Raises:
        LinAlgError: K is singular on W.
    """

    def __init__(self, complement: Complement, springs: Array, solve: _Map) -> None:
        self._comm, self._springs = complement.comm, len(springs)
        left, right = (np.vstack([springs, Y]) for Y in (complement.duals, complement.reactions))
        corner, solved = 1.0 * (np.arange(len(left)) < len(springs)), solve(right)
        sizes = corner + total(self._comm, np.vecdot(np.abs(left), np.abs(solved)))
        if not ((sizes > 0) & (sizes < np.inf)).all():
            raise np.linalg.LinAlgError("The matrix is singular")
        roots = np.sqrt(sizes)[:, None]
        self._left, self._right, self._solved = left / roots, right / roots, solved / roots
        self._corner = np.diag(corner / sizes)
        self._schur = self._corner - total(self._comm, self._left.conj() @ self._solved.T)
        self._inverse = np.linalg.inv(self._schur)

    def _tested(self, x: Array) -> Array:
        return total(self._comm, x @ self._left.conj().T)

    def complete(self, x: Array, c: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the solution of M for the load (b, c), given x = (K + E Eᴴ)⁻¹ b."""
        y = (c - self._tested(x)) @ self._inverse.T
        return x - y @ self._solved, y

    def reproduces(self, sprung: _Map, solve: _Map, scale: Array) -> bool:
        """Tell whether the elimination, with its round-off, is of a matrix F with M's inertia.

        If I - F⁻¹ M contracts, no matrix between M and F is singular.

        Args:
            sprung: Applies K + E Eᴴ to a vector.
            scale: Balances that matrix.
        """
        comm = self._comm
        start = sum(comm.allgather(len(scale))[: comm.rank])
        labels = start + np.arange(len(scale)), np.arange(len(self._schur))
        x, y = (hashing.uniform(each, 1, 0, stream=18)[:, 0] - 0.5 for each in labels)

        def length(x: Array, y: Array) -> float:
            return comm.bcast(float(np.hypot(norms(comm, x / scale), np.linalg.norm(y))))

        size = length(x := scale * x, y)
        for _ in range(3):
            x, y = x / size, y / size
            b, c = sprung(x) + y @ self._right, self._tested(x) + y @ self._corner
            found = self.complete(solve(b[None])[0], c)
            x, y = x - found[0], y - found[1]
            if not (size := length(x, y)) > 1e-12:
                break
        return size < CONTRACTION

    def surplus(self) -> int:
        """Return how many more negative eigenvalues a Hermitian K has on W than K + E Eᴴ has.

        Those of M are the ones of K + E Eᴴ and of S, by Haynsworth's formula. They are also the
        ones of K on W, and one for each constraint.
        """
        values = np.linalg.eigvalsh((self._schur + self._schur.conj().T) / 2)
        return self._comm.bcast(int((values < 0).sum())) - (len(self._schur) - self._springs)


class SprungMatrix:
    """K + E Eᴴ, for a PETSc matrix K whose entries may change. Its owner destroys it.

    Attributes:
        mat: That sum, as of the last ``update``.
        springs: The rows E.
    """

    def __init__(self, comm: Comm, source: PETSc.Mat) -> None:
        self._source, start = source, source.getOwnershipRange()[0]
        self._state: tuple[int, Complement] | None = None
        rows = petsc_matrices.solvable(petsc_matrices.rows_of(source), start, 1)
        self.mat = petsc_matrices.from_rows(comm, rows, source.getBlockSize())
        self.mat.setNearNullSpace(source.getNearNullSpace())
        self.springs = np.zeros((0, rows.shape[0]))

    def update(self, complement: Complement) -> bool:
        """Follow K and its null space, and tell whether either has changed."""
        if not anywhere(complement.comm, self._state != (self._source.stateGet(), complement)):
            return False
        sizes = Operator.from_petsc(complement.comm, self._source).row_sizes
        self.springs = complement.springs(sizes)
        petsc_matrices.overwrite(self.mat, petsc_matrices.rows_of(self._source))
        diagonal = self.mat.createVecLeft()
        diagonal.array_w[:] = (self.springs**2).sum(axis=0)
        self.mat.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        self._state = self._source.stateGet(), complement
        return True
