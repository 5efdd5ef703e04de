"""The dense truth of a problem with a null space Z, by Lagrange multipliers for Yᴴ u = 0."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from generator.assembly import Assembly, dense_matrix
from generator.dense import RESOLVED, ULP, Norm, Solver, Truth, extended, rounded


class BorderedSolver:
    """As `Solver`, for A x + Y λ = b with Yᴴ x = 0."""

    def __init__(self, A, Y):
        self.matrix, self._count = extended(A), Y.shape[1]
        scale = np.ones(len(A))
        for _ in range(20):
            scale = np.sqrt(scale / (np.abs(A) @ scale))
        Y = rounded(Y / np.abs(scale[:, None] * Y).max(axis=0))
        self._scale = np.exp2(np.round(np.log2(scale)))
        A, Y = A * self._scale * self._scale[:, None], self._scale[:, None] * Y
        self._solver = Solver(np.block([[A, Y], [Y.conj().T, np.zeros((self._count,) * 2)]]))

    def roughly(self, B):
        scale = self._scale[:, None]
        return scale * self._solver.roughly(np.pad(scale * B, ((0, self._count), (0, 0))))[: len(B)]

    def __call__(self, b):
        solved = self._solver(np.pad(self._scale * b, (0, self._count)))
        return tuple(self._scale * each[: len(b)] for each in solved)


class ConfinedNorm(Norm):
    """The X norm on the vectors that are orthogonal to the columns of Z in the product P."""

    def __init__(self, X, free, Z, P):
        self.P, self.lost = P, Z.shape[1]
        # An orthogonal basis, in extended precision, since rotations may be nearly translations.
        self.Z = Z = extended(Z).copy()
        for k in [*range(self.lost)] * 2:
            Z[:, k] -= Z[:, :k] @ (Z[:, :k].conj().T @ (P @ Z[:, k]))
            Z[:, k] /= np.sqrt(abs(Z[:, k].conj() @ P @ Z[:, k]))
        self.Y = P @ Z
        # Adding Y Yᴴ changes no norm on those vectors, and makes a seminorm definite.
        held = rounded(self.Y * np.sqrt(np.abs(X.diagonal()) @ np.abs(Z) ** 2) / len(X))
        super().__init__(X + held @ held.conj().T, free)
        self.matrix, self._absolute = extended(X), np.abs(X)
        self.solver = self.solver_of(X[np.ix_(free, free)])

    def solver_of(self, A):
        return BorderedSolver(A, self.Y[self.free])

    def truth(self, A, b, boundary, functionals):
        boundary = boundary - self.Z @ (self.Y.conj().T @ boundary)
        truth = Truth(A, b, boundary, self, functionals)
        # The entries of P decide how much of Z the solution holds: δc = Zᴴ δP u.
        sizes = ULP * np.abs(self.P) @ np.abs(self.Z)
        changes = rounded(np.abs(truth.solution) @ sizes)
        truth.uncertainty += sum(c * self(z) for c, z in zip(changes, self.Z.T, strict=True))
        known = np.vecdot(np.abs(self.Z), sizes, axis=0).max() <= RESOLVED
        truth.resolved &= bool(known and truth.uncertainty <= RESOLVED * truth.size)
        if not known:
            truth.inf_sup = np.inf
        for name, (value, uncertainty) in truth.outputs.items():
            on_null_space = np.abs(functionals[name] @ self.Z)
            truth.outputs[name] = (value, uncertainty + float(on_null_space @ changes))
        return truth


class ConfinedAssembly(Assembly):
    """For a case with a `nullspace`, and as `orthogonality` the form of the product P."""

    def __init__(self, case):
        with np.errstate(all="ignore"):  # X may be a seminorm.
            super().__init__(case)
        Z = np.column_stack([self.of_function(z) for z in case.options["nullspace"]])
        X, P = (dense_matrix(self.compile(x)) for x in (case.norm_form, case.orthogonality))
        self.norm = ConfinedNorm(X, self.free, Z, P)

    def _truth(self):
        boundary = fem.Function(self.case.V)
        for bc in self.case.bcs:
            bc.set(boundary.x.array)
        A, b = dense_matrix(self.a), self.vector(self.L)
        functionals = {name: self.vector(form) for name, form in self.outputs.items()}
        return self.norm.truth(A, b, self.of_function(boundary), functionals)
