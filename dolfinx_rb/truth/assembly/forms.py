"""The user's forms, as functions of the parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, total
from dolfinx_rb.online.parameters.space import ParameterSpace, describe
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.algebra.operator import Operator, real_if_possible
from dolfinx_rb.truth.algebra.solver import SolveError
from dolfinx_rb.truth.assembly import assemble
from dolfinx_rb.truth.assembly.dofs import Dofs
from dolfinx_rb.truth.assembly.parameters import Binding
from dolfinx_rb.truth.assembly.validation import as_functional, require_form
from dolfinx_rb.truth.geometry.motion import Motion

# Positions in ``ParametrisedForms.sources``. The outputs follow each other.
OPERATOR, LOAD, FIRST_OUTPUT = 0, 1, 2


@contextmanager
def naming_point(space: ParameterSpace, mu: Array) -> Iterator[None]:
    """Add the point to the message of a failed solve."""
    try:
        yield
    except SolveError as error:
        raise SolveError(f"{error}, at {describe(space, mu)}") from None


class ParametrisedForms:
    """The compiled forms and boundary conditions, which can be assembled at any point.

    Attributes:
        sources: The UFL forms: ``a``, ``L`` (None if zero), then the outputs as functionals.
        labels: Their names in messages and files.
        conjugating: The outputs that conjugate the solution.
        motion: Moves the mesh with the parameters, if anything does.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        outputs: Mapping[str, ufl.Form],
        bcs: Sequence[fem.DirichletBC],
        binding: Binding,
        compiler: assemble.Compiler,
    ) -> None:
        require_form("The form a", a, 2)
        self.V = V = a.arguments()[0].ufl_function_space()
        self.comm, self.binding, self.space = V.mesh.comm, binding, binding.space
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty()):
            L = None
        else:
            require_form("The form L", L, 1, V)
        if not isinstance(outputs, Mapping) or not all(isinstance(k, str) for k in outputs):
            raise TypeError("outputs must be a dict from names to UFL forms")
        functionals = {k: as_functional(f"Output {k!r}", s, V) for k, s in outputs.items()}
        self.conjugating = [name for name, (_, conjugates) in functionals.items() if conjugates]
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        if not all(
            isinstance(bc, fem.DirichletBC) and backend.constrains(bc, V) for bc in self.bcs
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

    @contextmanager
    def at(self, mu: Array) -> Iterator[None]:
        """Set the constants and move the mesh, then restore both."""
        moved = self.motion.at(mu, describe(self.space, mu)) if self.motion else nullcontext()
        with self.binding.at(mu), moved:
            yield

    def assemble(self, form: fem.Form) -> Any:
        """Return the full matrix or vector of a form, at the present constants and geometry."""
        if form.rank == 2:
            return assemble.operator(form)
        return real_if_possible(self.comm, assemble.vector(form))

    def is_finite(self, value: Operator | Array) -> bool:
        """Tell whether all entries of a matrix or a vector are finite, on every rank."""
        entries = value.entries if isinstance(value, Operator) else value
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
            return self.dofs.restrict(assemble.operator(self.a))

    def residual(self, mu: Array, u: Array) -> Array:
        """Return L - a(u, ·) as a full vector."""
        with self.at(mu):
            load = 0 if self.L is None else assemble.vector(self.L)
            return real_if_possible(self.comm, load - self.assemble(self.a)(u))

    def functionals(self, mu: Array) -> dict[str, Array]:
        """Return each output as a full vector l, with s = l·u."""
        with self.at(mu):
            return {name: self.assemble(s) for name, s in self.outputs.items()}

    def evaluate(self, mu: Array, u: Array) -> dict[str, Any]:
        """Return the outputs of a full solution."""
        return {
            name: total(self.comm, vector @ (u.conj() if name in self.conjugating else u)).item()
            for name, vector in self.functionals(mu).items()
        }
