"""Checking, compiling and assembling one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form

from dolfinx_rb._support import Array
from dolfinx_rb.truth.algebra.operator import COMPLEX_BUILD

_SOURCES: WeakKeyDictionary[fem.Form, ufl.Form] = WeakKeyDictionary()


def _arity_fault(form: ufl.Form) -> str | None:
    try:
        check_form_arity(preprocess_form(form, COMPLEX_BUILD), form.arguments(), COMPLEX_BUILD)
    except ArityMismatch as error:
        return str(error)
    return None


def require_scalar_type(subject: str, data: Any) -> None:
    """Raise unless a constant or a function holds PETSc's kind of number, as DOLFINx needs."""
    wanted = np.dtype(PETSc.ScalarType)
    if isinstance(data, fem.Constant | fem.Function) and data.dtype != wanted:
        raise TypeError(
            f"{subject} holds {np.dtype(data.dtype)} values, but this PETSc build computes with "
            f"{wanted}. Use dolfinx.default_scalar_type, as in "
            "fem.Constant(mesh, default_scalar_type(1))."
        )


def require_form(name: str, form: Any, rank: int, V: fem.FunctionSpace | None = None) -> None:
    """Raise unless this is a linear (rank 1) or bilinear UFL form on the space V."""
    kind = "bilinear in a trial and a test function" if rank == 2 else "linear in one argument"
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form (an integrand times a measure, not compiled by fem.form); "
            f"it is a {type(form).__name__}"
        )
    arguments = form.arguments()
    if len(arguments) != rank:
        raise ValueError(
            f"{name} must be {kind}, but it has {len(arguments)} such arguments. Write the unknown "
            "as ufl.TrialFunction: nonlinear problems are not supported."
        )
    V = V or arguments[0].ufl_function_space()
    if any(argument.ufl_function_space() != V for argument in arguments):
        raise ValueError(f"{name} must have all its arguments in the problem's one function space")
    if len(form.ufl_domains()) != 1 or form.ufl_domain() != V.mesh.ufl_domain():
        raise ValueError(f"{name} must be integrated over the mesh of the function space")
    for data in (*form.constants(), *form.coefficients()):
        require_scalar_type(f"{name} has a fem.{type(data).__name__} that", data)
    if fault := _arity_fault(form):
        if "conjugate" in fault.lower():
            raise ValueError(
                f"{name} must conjugate its test function in a complex PETSc build: write "
                f"inner(f, v), not f * v or dot(f, v). ({fault})"
            )
        raise ValueError(
            f"{name} is nonlinear or has a constant part; it must be {kind}. ({fault})"
        )


def as_functional(name: str, form: Any, V: fem.FunctionSpace) -> tuple[ufl.Form, bool]:
    """Rewrite an output as a form in the test function, whose entries are its values at the basis.

    Returns:
        That form, and whether the output conjugates the solution.
    """
    if isinstance(form, ufl.Form) and len(form.arguments()) == 1:
        (argument,) = form.arguments()
        v = ufl.TestFunction(argument.ufl_function_space())
        plain = ufl.replace(form, {argument: v})
        if COMPLEX_BUILD and not _arity_fault(plain):
            require_form(name, plain, 1, V)
            return plain, True
        form = ufl.replace(form, {argument: ufl.conj(v)}) if COMPLEX_BUILD else plain
    require_form(name, form, 1, V)
    return form, False


def _has_gradient(element: Any) -> list[bool]:
    """Tell for each component whether it has a gradient that FFCx can tabulate."""
    if element.is_mixed:
        return [each for part in element.sub_elements for each in _has_gradient(part)]
    scalar = element.sub_elements[0] if element.sub_elements else element
    return [not (scalar.is_quadrature or scalar.is_real)] * element.reference_value_size


def h1_product(V: fem.FunctionSpace) -> ufl.Form:
    """Return the H¹ product. Fields of real or quadrature elements enter by their values alone."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if all(smooth := _has_gradient(V.ufl_element())):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    slopes = (ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) for k, has in enumerate(smooth) if has)
    return sum(slopes, ufl.inner(u, v)) * ufl.dx


@dataclass(frozen=True)
class Compiler:
    """The user's options for FFCx."""

    form_compiler_options: Mapping[str, Any] | None
    jit_options: Mapping[str, Any] | None

    def __call__(self, form: ufl.Form) -> Any:
        compiled = fem.form(
            form,
            dtype=PETSc.ScalarType,
            form_compiler_options=dict(self.form_compiler_options or {}),
            jit_options=dict(self.jit_options or {}),
        )
        _SOURCES[compiled] = form
        return compiled


def source(compiled: fem.Form) -> ufl.Form:
    """Return the UFL form that a ``Compiler`` made this one from."""
    return _SOURCES[compiled]


def matrix(form: fem.Form, into: PETSc.Mat | None = None, bcs: Any = ()) -> PETSc.Mat:
    """Assemble a bilinear form."""
    if into is None:
        into = dolfinx.fem.petsc.create_matrix(form)
    into.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(into, form, bcs=list(bcs))
    into.assemble()
    return into


def vector(form: fem.Form) -> Array:
    """Assemble a linear form, and return the owned entries."""
    return owned(fem.assemble_vector(form))


def owned(b: la.Vector) -> Array:
    """Send a vector's ghost entries to their owners, and return the owned entries."""
    b.scatter_reverse(la.InsertMode.add)
    return np.array(b.array[: b.index_map.size_local * b.block_size])
