"""PETSc matrices and solvers that act on NumPy arrays, one distributed vector per row.

Real data stays real, also in a complex PETSc build.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import anywhere, total

COMPLEX_BUILD = np.dtype(PETSc.ScalarType).kind == "c"
ROUND_OFF = 1e-13  # Relative size below which an assembled entry is taken for zero.
_PREFIXES = (f"dolfinx_rb_{k}_" for k in itertools.count())
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
_DIRECT = ("lu", "cholesky")
_BLOCK = 64


class SolveError(RuntimeError):
    """A linear or eigenvalue solve failed."""


def narrow(comm: Comm, values: Array) -> Array:
    """Return a distributed array as real, if it has no imaginary part on any rank."""
    if values.dtype.kind != "c" or anywhere(comm, values.imag.any()):
        return values
    return values.real.copy()


class Operator:
    """An assembled square matrix."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat, self.comm = mat, mat.getComm().tompi4py()
        values = mat.getValuesCSR()[2]
        self.real = not anywhere(self.comm, values.imag.any())
        self.magnitude = self.comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)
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

    def adjoint(self) -> "Operator":
        """Return the conjugate transpose."""
        transposed = self.mat.transpose(PETSc.Mat())
        transposed.conjugate()
        return Operator(transposed)

    @cached_property
    def hermitian(self) -> bool:
        """Whether the matrix equals its adjoint, up to round-off."""
        return combine([1, -1], [self, self.adjoint()]).magnitude <= ROUND_OFF * self.magnitude

    def hermitian_part(self) -> "Operator":
        """Return (A + A^H) / 2."""
        return self if self.hermitian else combine([0.5, 0.5], [self, self.adjoint()])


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


class Solver:
    """A Krylov or direct solver that checks its own convergence.

    Args:
        options: PETSc options; None takes MUMPS.
        symmetric: Whether the matrix is real symmetric.
        rtol: An iterative solver's tolerance, unless the options give one.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        options: Mapping[str, Any] | None = None,
        *,
        prefix: str | None = None,
        symmetric: bool = False,
        rtol: float = 1e-10,
    ) -> None:
        self.comm = mat.getComm().tompi4py()
        self._ksp = ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(mat)
        ksp.setOptionsPrefix(prefix or next(_PREFIXES))
        ksp.setTolerances(rtol=rtol)
        database = PETSc.Options(ksp.getOptionsPrefix())
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        if not any(key in self._options or key in database for key in ("ksp_type", "pc_type")):
            self._options = {
                "ksp_type": "preonly",
                "pc_type": "cholesky" if symmetric else "lu",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": 50,
            } | self._options
        self._guarded(ksp.setFromOptions)
        self.direct = ksp.getPC().getType() in _DIRECT
        self._b, self._x = mat.createVecs()
        self._first = True

    def _guarded(self, action: Any) -> None:
        """Run an action with the options set, and leave PETSc's database as it was."""
        database = PETSc.Options(self._ksp.getOptionsPrefix())
        added = [key for key in self._options if key not in database]
        try:
            for key in added:
                database[key] = self._options[key]
            action()
        except PETSc.Error as error:
            raise SolveError(f"The linear solve failed in PETSc: {error}") from error
        finally:
            for key in added:
                del database[key]

    def _check(self) -> None:
        reason = self._ksp.getConvergedReason()
        if anywhere(self.comm, reason < 0):
            cause = "the matrix is singular" if self.direct else "it did not converge"
            raise SolveError(f"The linear solve failed: {cause} ({_REASONS.get(reason, reason)})")

    def __call__(self, b: Array, adjoint: bool = False) -> Array:
        """Solve for one vector, and return PETSc's scalar type."""
        self._b.array_w[:] = b.conj() if adjoint else b
        solve = self._ksp.solveTranspose if adjoint else self._ksp.solve
        if self._first or not self.direct:
            self._guarded(lambda: solve(self._b, self._x))
        else:
            solve(self._b, self._x)
        self._first = False
        self._check()
        return np.conj(self._x.array_r) if adjoint else self._x.array_r.copy()

    def settings(self) -> dict[str, Any]:
        """Return the options in force, with those given on the command line."""
        prefix = self._ksp.getOptionsPrefix()
        given = PETSc.Options().getAll().items()
        return self._options | {k.removeprefix(prefix): v for k, v in given if k.startswith(prefix)}

    def require_small_residual(self, limit: float) -> None:
        """Check a solve that took no iterations: factors of a singular matrix may not object."""
        if self.direct or self._ksp.getType() == "preonly":
            residual = self._b.duplicate()
            self._ksp.getOperators()[0].mult(self._x, residual)
            residual.axpy(-1, self._b)
            size, load = residual.norm(), self._b.norm()
            residual.destroy()
            if not size <= limit * load:
                cause = "the matrix is singular" if self.direct else "it did not converge"
                raise SolveError(
                    f"The linear solve failed: {cause} (relative residual {size / load:.1e})"
                )

    def many(self, rows: Array) -> Array:
        """Solve for every row; a direct solver takes them in blocks."""
        result = np.empty(rows.shape, PETSc.ScalarType)
        if self._first or not self.direct or len(rows) == 1:
            for k, row in enumerate(rows):
                result[k] = self(row)
            return result
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            sizes = (self._b.getSizes(), (PETSc.DECIDE, len(block)))
            given = PETSc.Mat().createDense(sizes, comm=self.comm)
            given.setUp()
            given.getDenseArray()[:] = block.T
            given.assemble()
            found = given.duplicate()
            self._ksp.matSolve(given, found)
            result[start : start + _BLOCK] = found.getDenseArray().T
            given.destroy()
            found.destroy()
        self._check()
        return result

    def many_real(self, rows: Array) -> Array:
        """Solve a real system for real rows, two at a time in a complex build."""
        if not COMPLEX_BUILD:
            return self.many(rows)
        sizes = np.sqrt(total(self.comm, np.vecdot(rows, rows)))[:, None]
        scaled = rows / np.where(sizes > 0, sizes, 1)  # Partners share their round-off.
        packed = scaled[::2].astype(complex)
        packed[: len(rows) // 2].imag = scaled[1::2]
        solved = self.many(packed)
        scaled[::2], scaled[1::2] = solved.real, solved[: len(rows) // 2].imag
        return scaled * sizes

    def destroy(self) -> None:
        """Free the factors now; collective."""
        self._ksp.destroy()
