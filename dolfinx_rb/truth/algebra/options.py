"""The PETSc options that the package's own solvers take."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_rb.truth.algebra.operator import Operator

_PREFIXES = (f"dolfinx_rb_{k}_" for k in itertools.count())
# GAMG would square the matrix's graph, which takes seven times the matrix's memory.
LEAN_MULTIGRID = {"pc_gamg_aggressive_square_graph": False}


def new_prefix() -> str:
    """Return a prefix of PETSc's options that no other solver has."""
    return next(_PREFIXES)


@contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Add options that are not given already, and afterwards leave PETSc's database as it was."""
    database = PETSc.Options(prefix)
    added = [key for key in options if key not in database]
    try:
        for key in added:
            database[key] = options[key]
        yield
    finally:
        for key in added:
            del database[key]


def tightened(options: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Return an iterative solver's options for solves that the user's tolerance is not about."""
    tolerances = {"ksp_rtol": 1e-12, "ksp_atol": 1e-300, "ksp_max_it": 10_000}
    return None if options is None else {**LEAN_MULTIGRID, **options, **tolerances}


def ordering(A: Operator) -> dict[str, Any]:
    """Return MUMPS's order of elimination for a matrix that is factorised once.

    Below three dimensions, minimum fill (AMF) does as well as nested dissection, and is found in
    less time than the factors are.
    """
    return {"mat_mumps_icntl_7": 2} if A.origin.dim < 3 else {}


def direct_options(symmetric: bool) -> dict[str, Any]:
    """Choose MUMPS, or in a PETSc without it the next best factorisation."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 50,
        }
    package = "superlu_dist" if PETSc.Sys.hasExternalPackage("superlu_dist") else "petsc"
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
