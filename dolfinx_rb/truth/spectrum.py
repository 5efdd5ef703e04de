"""Extreme eigenvalues in the inner product X, from SLEPc, with their residuals allowed for.

Every problem is posed as an X-self-adjoint operator T on the free dofs. If x has the Rayleigh
quotient ρ, an eigenvalue lies within ‖Tx - ρx‖ / ‖x‖ of ρ. That it is the extreme one rests on
Lanczos' method finding the end of the spectrum from a random start, unless ``inertia`` proves it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth import inertia
from dolfinx_rb.truth.algebra import ROUND_OFF, Operator, SolveError, Solver, combine
from dolfinx_rb.truth.inner_product import InnerProduct

type Map = Callable[[Array], Array]

SINGULAR = 1e-12  # A stability constant this far below the operator's size is taken for zero.
_SUBSPACE = 24
_RESTARTS = 300
_COARSE = 2e-3
_SHIFTS = 8


class Extreme(NamedTuple):
    """An end of a spectrum: the value found, a bound beyond it, and the unit eigenvector."""

    value: float
    bound: float
    vector: Array


class _UnconvergedError(SolveError):
    pass


class _Shell:
    """Presents a function on arrays as a PETSc matrix."""

    def __init__(self, function: Map) -> None:
        self._function = function

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)


def _krylov_schur(T: Map, X: PETSc.Mat, start: Array, tol: float, absolute: bool) -> Array:
    """Return an eigenvector of a map that is self-adjoint in the product X.

    It is the highest for an absolute tolerance, and the largest in size for a relative one.
    """
    comm = X.getComm()
    shell = PETSc.Mat().createPython(X.getSizes(), _Shell(T), comm=comm)
    shell.setUp()
    eps, x = SLEPc.EPS().create(comm), X.createVecRight()
    try:
        eps.setOperators(shell, X)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setPurify(False)
        eps.getBV().setDefiniteTolerance(1e-7)  # Round-off makes x^H X x complex on fine meshes.
        ksp = eps.getST().getKSP()  # T includes its solves; X only supplies the inner product.
        ksp.setType("preonly")
        ksp.getPC().setType("none")
        which = SLEPc.EPS.Which
        eps.setWhichEigenpairs(which.LARGEST_REAL if absolute else which.LARGEST_MAGNITUDE)
        eps.setDimensions(1, max(2, min(_SUBSPACE, X.getSize()[0])))
        eps.setTolerances(tol, _RESTARTS)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
        x.array_w[:] = start
        eps.setInitialSpace([x])
        eps.solve()
        if eps.getConverged() < 1:
            raise _UnconvergedError(f"SLEPc did not converge in {_RESTARTS} restarts")
        eps.getEigenvector(0, x)
    except PETSc.Error as error:
        raise SolveError(f"The eigenvalue solve failed: {error.__cause__ or error}") from error
    eps.destroy()
    shell.destroy()
    return x.array_r.copy()


class Spectrum:
    """Eigenvalue problems of one inner product.

    Args:
        options: The PETSc options of an iterative solver, or None to factorise.
    """

    def __init__(self, X: InnerProduct, options: Mapping[str, Any] | None) -> None:
        self.X, self._options = X, options
        rough = X.dofs.noise(stream=5)[X.dofs.free].astype(PETSc.ScalarType)
        if not X.elementwise:
            self._require_definite(rough)
        parts = np.array([rough, X.solver(rough), X.smooth])  # Weight on every scale.
        self._start = np.array([1, 0.7, 0.3]) @ (parts / X.norms(parts)[:, None])
        self._start /= X.norms(self._start)

    def _require_definite(self, start: Array) -> None:
        X = self.X.matrix
        diagonal = X.mat.duplicate()
        diagonal.setDiagonal(X.mat.getDiagonal())
        entries = X.diagonal()
        x = _krylov_schur(lambda x: 2 * x - X(x) / entries, diagonal, start, 1e-5, absolute=True)
        self.X.refuse_indefinite(self.pairing(x, X(x)))

    def pairing(self, x: Array, functional: Array) -> float:
        """Return Re x^H b."""
        return float(total(self.X.comm, np.vdot(x, functional).real))

    def solver(self, A: Operator) -> Solver:
        """Return a solver for a matrix of the free dofs."""
        return Solver(A.mat, self._options)

    def _rayleigh(self, T: Map, x: Array) -> tuple[float, float, Array]:
        x = x / self.X.norms(x)
        image = T(x)
        value = self.pairing(image, self.X.matrix(x))
        return value, float(self.X.norms(image - value * x)), x

    def size(self, T: Map) -> float:
        """Return the rough size of a map: its gain on a random vector."""
        return float(self.X.norms(T(self._start)))

    def end(self, T: Map, side: int, *, atol: float = 0.0, rtol: float = 0.0) -> Extreme:
        """Return the lowest (side -1), highest (1) or largest in size (0) eigenvalue."""
        value, residual, x = self._rayleigh(T, self._start)
        if not np.isfinite(residual):
            raise SolveError("The eigenvalue solve failed: the operator is singular or not finite")
        scale = float(np.hypot(value, residual))
        if residual > 1e-9 * scale:  # Else T is a multiple of the identity.
            # SLEPc moves its start into the range of the map, so a wanted end at zero would be
            # lost: turn the map so that this end is its top, and lift that clear of zero.
            turn, lift = (side / scale, 2.0) if atol else (1 / scale, 0.0)
            x = _krylov_schur(
                lambda y: turn * T(y) + lift * y,
                self.X.matrix.mat,
                x,
                atol / scale or rtol,
                atol > 0,
            )
            value, residual, x = self._rayleigh(T, x)
        else:  # One direction may still differ; the start holds about 1/√n of it.
            residual *= np.sqrt(self.X.dofs.free_size)
        margin = residual + ROUND_OFF * max(scale, abs(value))
        return Extreme(value, value + (side or np.sign(value)) * margin, x)

    def _relative(self, H: Operator) -> Map:
        return lambda x: self.X.solver(H(x))

    def magnitude(self, A: Operator) -> float:
        """Return the rough size of a matrix against X."""
        return self.size(self._relative(A))

    def highest(self, H: Operator) -> Extreme:
        """Return the largest eigenvalue of H x = λ X x, to a few digits."""
        return self.end(self._relative(H), 1, atol=_COARSE * self.magnitude(H))

    def lowest(self, H: Operator, rtol: float = 1e-9) -> Extreme:
        """Return the smallest eigenvalue of H x = λ X x.

        Lanczos locates the end of the spectrum, and shifts just below it, inverted, sharpen it.
        Where the matrices are small enough, a factorisation then proves the bound.
        """
        scale = self.magnitude(H)
        best = self._sharpen(H, self.end(self._relative(H), -1, atol=_COARSE * scale), rtol, scale)
        if self._options is not None or not scale or not inertia.affordable(H):
            return best
        for attempt in range(2):
            margin = 10 * ROUND_OFF * scale
            while not inertia.definite(combine([1, margin - best.bound], [H, self.X.matrix])):
                margin *= 10
                if not margin < scale / ROUND_OFF:
                    raise SolveError("The eigenvalue solve failed: the spectrum has no lower end")
            best = best._replace(bound=best.bound - margin)
            if attempt or margin < 1e-8 * scale:
                break
            best = self._sharpen(H, best, rtol, scale)  # An eigenvalue had been missed.
        return best

    def _sharpen(self, H: Operator, best: Extreme, rtol: float, scale: float) -> Extreme:
        T, X = self._relative(H), self.X.matrix
        for _ in range(_SHIFTS):
            gap = best.value - best.bound
            if gap <= rtol * abs(best.value) + 100 * ROUND_OFF * scale:
                break
            if self._options is not None:  # No factors, so iterate further if it matters.
                if gap <= 0.05 * abs(best.value) or gap <= 1e-6 * scale:
                    break
                best = self.end(T, -1, atol=gap / 8)
                continue
            shift = best.bound - gap
            solver = Solver(combine([1, -shift], [H, X]).mat)
            nearest = self.end(lambda x, solve=solver: solve(X(x)), 0, rtol=1e-3)  # type: ignore[misc]
            solver.destroy()
            value = shift + 1 / nearest.value
            # An eigenvalue below the shift was missed before: start again from below it.
            bound = shift + 1 / nearest.bound if nearest.value > 0 else 2 * value - shift
            best = Extreme(value, bound - ROUND_OFF * scale, nearest.vector)
        return best

    def norm(self, A: Operator) -> float:
        """Bound the norm of A from X to its dual."""
        riesz = self.X.solver
        return float(np.sqrt(self.end(lambda x: riesz(A(riesz(A(x)), True)), 1, rtol=0.05).bound))

    def inf_sup(self, A: Operator, solve: Solver, rtol: float) -> Extreme:
        """Return the smallest β of A^H X^-1 A x = β² X x, by shift-and-invert about zero."""
        X = self.X.matrix
        top = self.end(lambda x: solve(X(solve(X(x), True))), 1, rtol=rtol)
        if not 0 < top.value < (SINGULAR * self.magnitude(A)) ** -2:
            raise SolveError("The inf-sup constant is zero: the operator is singular")
        return Extreme(top.value**-0.5, top.bound**-0.5, top.vector)

    def smallest_singular_value(self, A: Operator, rtol: float) -> float:
        """Return the inf-sup constant of a matrix."""
        if A.hermitian and self._options is None:
            # A coercive operator's lowest eigenvalues often cluster, which only shifts resolve.
            rough = self.end(self._relative(A), -1, atol=_COARSE * self.magnitude(A))
            if rough.bound > 0:
                return self.lowest(A, rtol / 100).value
        solver = self.solver(A)
        try:
            return self.inf_sup(A, solver, rtol).value
        except _UnconvergedError:
            return self.inf_sup(A, solver, max(rtol, 1e-4)).value
        finally:
            solver.destroy()
