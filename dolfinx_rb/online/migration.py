"""Bring the contents of older files up to the current format.

Version 2 added fields to some records. Each gets the value with which an old model gives the
answers that it always gave.
"""

import re
from typing import Any

import numpy as np

from dolfinx_rb.online.checks.fields import REAL, REAL_OR_COMPLEX, Fields
from dolfinx_rb.online.evaluator import Evaluator
from dolfinx_rb.online.expression import Expr
from dolfinx_rb.online.stability import ExpressionBound, MinThetaBound, ProgramBound

_PROVEN_ENTRIES = 1e6  # Version 1 counted pivots only in matrices with fewer non-zeros.
_CELLS_PER_DOF = 8  # So a row has at most about this many times a cell's dofs as non-zeros.
_WIDEST_SPECTRUM = 1e8
_BRANCHING = ("sqrt", "ln", "asin", "acos", "bessel_y", "bessel_k")


def upgraded(record: str, values: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a record, as the current version has them."""
    if version > 1:
        return values
    old = Fields(record, values)
    match record:
        case "MinThetaBound":
            return values | {"defects": old.magnitudes("defects", None)[None]}
        case "ProgramBound":
            terms = old.array("boxes", REAL, None, 2, None, longest=None).shape[2]
            return values | {"defects": np.zeros(terms)}
        case "Output":
            shape = old.array("offsets", REAL_OR_COMPLEX, None, None).shape
            return values | {"offset_noise": np.zeros(shape)}
        case "SampledEntries":
            return values | {"version": 1}
        case "StoredBasis":
            return values | {"portable": False}
    return values


def _has_branch_cut(expr: Expr) -> bool:
    """Tell whether a function with a branch cut is applied to a complex number."""
    if expr[0] in ("mu", "const"):
        return False
    whole_power = expr[0] == "pow" and expr[2][0] == "const" and expr[2][1] % 1 == 0
    branching = expr[0] in _BRANCHING or (expr[0] == "pow" and not whole_power)
    return (branching and _is_complex(expr[1:])) or any(map(_has_branch_cut, expr[1:]))


def _is_complex(operands: tuple[Expr, ...]) -> bool:
    return any(
        bool(x[2])
        if x[0] == "const"
        else x[0] == "complex" or (x[0] != "mu" and _is_complex(x[1:]))
        for x in operands
    )


def doubts(evaluator: Evaluator, fingerprint: dict[str, Any]) -> list[str]:
    """Name the steps of a version 1 proof that were unsound for a model such as this one."""
    bound, found = evaluator.stability, []
    space = fingerprint.get("space")
    per_cell = re.search(r"(\d{1,9}) per cell", str(isinstance(space, dict) and space.get("label")))
    entries = fingerprint["dofs"] * _CELLS_PER_DOF * (int(per_cell[1]) if per_cell else 1)
    if isinstance(bound, ProgramBound) and bound.natural_norm:
        found.append("its inf-sup constants were not proven")
    elif not isinstance(bound, ExpressionBound) and entries > _PROVEN_ENTRIES:
        found.append("eigenvalues were not proven on a mesh of this size")
    if isinstance(bound, MinThetaBound) and (
        bound.continuity.max(initial=0) > _WIDEST_SPECTRUM * bound.coercivity.max()
    ):
        found.append("round-off was not allowed for at so high a contrast")
    if any(_has_branch_cut(theta) for theta, _ in evaluator.coefficients.groups):
        found.append("a root, power or logarithm may take another branch than in DOLFINx")
    return [f"it was saved in format version 1, where {each} (train it again)" for each in found]
