"""The user's discrete problem, solved as it was written."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, total
from dolfinx_rb.online.parameters.space import describe
from dolfinx_rb.truth.algebra.operator import Operator, narrow
from dolfinx_rb.truth.algebra.solver import SolveError, Solver
from dolfinx_rb.truth.assembly import forms
from dolfinx_rb.truth.assembly.dofs import Dofs
from dolfinx_rb.truth.assembly.parameters import Binding
from dolfinx_rb.truth.geometry.deformation import Motion

_SMALL_RESIDUAL = 1e-5


class Discretisation:
    """Compiled forms, boundary conditions and the truth solver.

    Attributes:
        sources: The UFL forms: ``a``, ``L`` (None if zero), then the outputs as functionals.
        labels: Their names in messages and files.
        conjugating: The outputs that conjugate the solution.
        iterative: The PETSc options if they choose an iterative solver, else None.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        outputs: Mapping[str, ufl.Form],
        bcs: Sequence[fem.DirichletBC],
        binding: Binding,
        compiler: forms.Compiler,
        options: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> None:
        forms.require_form("The form a", a, 2)
        self.V = V = a.arguments()[0].ufl_function_space()
        self.comm, self.binding, self.space = V.mesh.comm, binding, binding.space
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty()):
            L = None
        else:
            forms.require_form("The form L", L, 1, V)
        if not isinstance(outputs, Mapping) or not all(isinstance(k, str) for k in outputs):
            raise TypeError("outputs must be a dict from names to UFL forms")
        functionals = {k: forms.as_functional(f"Output {k!r}", s, V) for k, s in outputs.items()}
        self.conjugating = [name for name, (_, conjugates) in functionals.items() if conjugates]
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        if not all(
            isinstance(bc, fem.DirichletBC) and V._cpp_object.contains(bc.function_space)
            for bc in self.bcs
        ):
            raise ValueError("bcs must be a list of fem.dirichletbc on the forms' function space")
        self.sources = [a, L, *(form for form, _ in functionals.values())]
        self.labels = ["a", "L", *(f"output {name!r}" for name in outputs)]
        self.compile = compiler
        self.compiled = [None if form is None else compiler(form) for form in self.sources]
        self.a: fem.Form = self.compiled[0]
        self.L = self.compiled[1]
        self.outputs = dict(zip(outputs, self.compiled[2:], strict=True))
        self.dofs = Dofs(V, self.bcs)
        self.motion: Motion | None = None
        self._matrix = dolfinx.fem.petsc.create_matrix(self.a)
        self._solver = Solver(self._matrix, options, prefix=prefix)
        self.iterative = None if self._solver.direct else self._solver.settings()
        self._solved: Array | None = None

    @contextmanager
    def at(self, mu: Array) -> Iterator[None]:
        """Set the constants and move the mesh, then restore both."""
        moved = self.motion.at(mu, describe(self.space, mu)) if self.motion else nullcontext()
        with self.binding.at(mu), moved:
            yield

    @contextmanager
    def naming(self, mu: Array) -> Iterator[None]:
        """Add the point to the message of a failed solve."""
        try:
            yield
        except SolveError as error:
            raise SolveError(f"{error}, at {describe(self.space, mu)}") from None

    def is_finite(self, value: Operator | Array) -> bool:
        """Tell whether all entries of a matrix or a vector are finite, on every rank."""
        entries = value.local_rows().data if isinstance(value, Operator) else value
        return not anywhere(self.comm, not np.isfinite(entries).all())

    def boundary_values(self, mu: Array) -> Array:
        """Return the full vector of Dirichlet values."""
        values = np.zeros(len(self.dofs.global_index), self.a.dtype)
        with self.binding.at(mu):
            for bc in self.bcs:
                bc.set(values)
        return values[: self.dofs.owned]

    def operator(self, mu: Array) -> Operator:
        """Return the matrix of the free dofs."""
        with self.at(mu):
            return Operator(self.dofs.restrict(forms.matrix(self.a)))

    def solve(self, mu: Array) -> Array:
        """Return the full solution."""
        with self.at(mu):
            self._solved = None
            forms.matrix(self.a, self._matrix, self.bcs)
            load = fem.Function(self.V).x if self.L is None else fem.assemble_vector(self.L)
            if self.bcs:
                fem.apply_lifting(load.array, [self.a], [self.bcs])
            b = forms.owned(load)
            for bc in self.bcs:
                bc.set(b)
        with self.naming(mu):
            finite = np.isfinite(self._matrix.norm()) and np.isfinite(b).all()
            if anywhere(self.comm, not finite):
                raise SolveError("The solve failed: the forms have NaN or infinite entries")
            u = self._solver(b)
            self._solver.require_solved(b, u)
            if self._solver.direct and len(self.dofs.fields) > 1:
                self._require_each_field_solved(b, u)
        self._solved = mu.copy()
        return narrow(self.comm, u)

    def _require_each_field_solved(self, b: Array, u: Array) -> None:
        """Raise for a singular field whose equations are too small to show in the whole residual.

        A field's residual is compared with what drives it: its load, and the other fields.
        """
        A, fields = Operator(self._matrix), np.array(self.dofs.fields, bool)
        residuals = fields * (b - A(u))
        sizes = self.dofs.norms(residuals) / _SMALL_RESIDUAL
        if (sizes <= self.dofs.norms(fields * b)).all():
            return
        drives = fields * (np.abs(b) + A.absolute()(~fields * np.abs(u)))
        for residual in residuals[sizes > self.dofs.norms(drives)]:
            self._solver.require_solved(residual, self._solver(residual))

    def residual(self, mu: Array, u: Array) -> Array:
        """Return L - a(u, ·) as a full vector."""
        with self.at(mu):
            A = Operator(forms.matrix(self.a))
            return narrow(self.comm, (0 if self.L is None else forms.vector(self.L)) - A(u))

    def functionals(self, mu: Array) -> dict[str, Array]:
        """Return each output as a full vector l, with s = l·u."""
        with self.at(mu):
            return {name: narrow(self.comm, forms.vector(s)) for name, s in self.outputs.items()}

    def evaluate(self, mu: Array, u: Array) -> dict[str, Any]:
        """Return the outputs of a full solution."""
        return {
            name: total(self.comm, vector @ (u.conj() if name in self.conjugating else u)).item()
            for name, vector in self.functionals(mu).items()
        }

    def solve_dual(self, mu: Array, name: str) -> Array:
        """Return the full solution of A^H z = conj(l), with the factors of the last solve."""
        if self._solved is None or not np.array_equal(self._solved, mu):
            self.solve(mu)
        load = self.dofs.extend(self.functionals(mu)[name][self.dofs.free].conj())
        with self.naming(mu):
            return narrow(self.comm, self._solver(load, adjoint=True))
