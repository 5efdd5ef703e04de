"""Check the forms that a user gives, and name what is wrong with them."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD
from dolfinx_rb.truth.assembly.blocks import arity_fault, rank_of


def require_scalar_type(subject: str, data: Any) -> None:
    """Raise unless a constant or a function holds PETSc's kind of number, as DOLFINx needs."""
    wanted = np.dtype(PETSc.ScalarType)
    if isinstance(data, fem.Constant | fem.Function) and data.dtype != wanted:
        raise TypeError(
            f"{subject} holds {np.dtype(data.dtype)} values, but this PETSc build computes with "
            f"{wanted}. Use dolfinx.default_scalar_type, as in "
            "fem.Constant(mesh, default_scalar_type(1))."
        )


def require_form(name: str, form: ufl.Form, rank: int) -> None:
    """Raise unless what ``Spaces.whole`` gave is a linear (rank 1) or a bilinear form."""
    kind = "bilinear in a trial and a test function" if rank == 2 else "linear in one argument"
    if rank_of(form) != rank:
        raise ValueError(
            f"{name} must be {kind}, but it has {rank_of(form)} such arguments. Write the unknown "
            "as ufl.TrialFunction: nonlinear problems are not supported."
        )
    for data in (*form.constants(), *form.coefficients()):
        require_scalar_type(f"{name} has a fem.{type(data).__name__} that", data)
    if fault := arity_fault(form):
        if "conjugate" in fault.lower():
            raise ValueError(
                f"{name} must conjugate its test function in a complex PETSc build: write "
                f"inner(f, v), not f * v or dot(f, v). ({fault})"
            )
        raise ValueError(
            f"{name} is nonlinear or has a constant part; it must be {kind}. ({fault})"
        )


def as_functional(name: str, form: ufl.Form) -> tuple[ufl.Form, bool]:
    """Rewrite an output as a form in the test function, whose entries are its values at the basis.

    Returns:
        That form, and whether the output conjugates the solution.
    """
    if rank_of(form) == 1:
        tests = {u: ufl.TestFunction(u.ufl_function_space(), u.part()) for u in form.arguments()}
        plain = ufl.replace(form, tests)
        if COMPLEX_BUILD and not arity_fault(plain):
            require_form(name, plain, 1)
            return plain, True
        conjugates = {u: ufl.conj(v) for u, v in tests.items()}
        form = ufl.replace(form, conjugates) if COMPLEX_BUILD else plain
    require_form(name, form, 1)
    return form, False
