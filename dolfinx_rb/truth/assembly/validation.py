"""Check the forms that a user gives, and name what is wrong with them."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_rb.truth import backend
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD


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
    if fault := backend.arity_fault(form):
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
        if COMPLEX_BUILD and not backend.arity_fault(plain):
            require_form(name, plain, 1, V)
            return plain, True
        form = ufl.replace(form, {argument: ufl.conj(v)}) if COMPLEX_BUILD else plain
    require_form(name, form, 1, V)
    return form, False
