"""Check expression trees: their form, their cost, and their values in the parameter box."""

import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.checks import limits
from dolfinx_rb.online.checks.fields import brief, is_integer, is_number
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.parameters.constraints import COMPARISONS, CONNECTIVES

_ANY_NUMBER_OF_OPERANDS = ("add", "mul", "c_add")
# Operators that are not listed take one operand.
_OPERANDS = {
    "where": 3,
    **dict.fromkeys(["pow", "c_mul", "c_div", "c_pow", "atan2", "min", "max", "and", "or"], 2),
    **dict.fromkeys(["lt", "le", "gt", "ge", "eq", "ne"], 2),
    **dict.fromkeys(["bessel_j", "bessel_y", "bessel_i", "bessel_k"], 2),
}


def _is_constant(value: Any) -> bool:
    """Infinity counts, since it has uses such as min(k, ∞)."""
    return is_number(value, -sys.float_info.max) or (type(value) is float and math.isinf(value))


def _operands(label: str, node: Any, dim: int) -> tuple[Any, ...]:
    """Check one node, and return the expressions below it."""
    if not (isinstance(node, tuple) and node and isinstance(node[0], str)):
        raise ValueError(f"{label} holds {brief(node)}, which is not an expression")
    name, rest = node[0], node[1:]
    if name == "mu":
        if len(rest) != 1 or not is_integer(rest[0], 0, dim - 1):
            raise ValueError(f"{label} holds {brief(node)}, not one of {dim} parameter components")
        return ()
    if name == "const":
        if len(rest) != 2 or not all(map(_is_constant, rest)):
            raise ValueError(f"{label} holds {brief(node)}, not a real and an imaginary part")
        return ()
    if name not in expression.OPERATORS:
        raise ValueError(f"{label} holds the unknown operator {brief(name)}")
    if not rest or (name not in _ANY_NUMBER_OF_OPERANDS and len(rest) != _OPERANDS.get(name, 1)):
        raise ValueError(f"{label} gives the operator {name!r} {len(rest)} operands")
    return rest


def check_trees(
    label: str, trees: Iterable[Any], dim: int, most_nodes: int = limits.EXPRESSION_NODES
) -> None:
    """Check the expressions of ``dim`` components that one query evaluates."""
    pending = [(tree, 1) for tree in trees]
    nodes, operations = len(pending), 0
    size, cost = f"the number of nodes in {label}", f"the number of operations to derive {label}"
    while pending:
        node, depth = pending.pop()
        operands = _operands(label, node, dim)
        # A gradient evaluates a node once for each node above it, and the product rule multiplies
        # all other factors for each factor.
        operations += depth + (len(operands) ** 2 if node[0] == "mul" else 0)
        nodes += len(operands)
        limits.require_within(most_nodes, nodes, size)
        limits.require_within(limits.GRADIENT_OPERATIONS, operations, cost)
        pending += [(operand, depth + 1) for operand in operands]


def check_constraints(label: str, constraints: tuple[Any, ...], dim: int) -> None:
    """Check that each constraint reads a parameter, and is made of inequalities of real numbers."""
    check_trees(label, constraints, dim, limits.CONSTRAINT_NODES)
    if not all(map(expression.components, constraints)):
        raise ValueError(f"{label} holds a constraint that reads no parameter")
    pending = list(constraints)
    while pending:
        node = pending.pop()
        if node[0] in CONNECTIVES:
            pending += node[1:]
        elif node[0] in COMPARISONS:
            for side in node[1:]:
                values_at(label, side, np.ones((1, dim)))
        else:
            raise ValueError(f"{label} holds {brief(node)}, which is not an inequality")


def values_at(label: str, tree: expression.Expr, mus: Array) -> Array:
    """Evaluate a well-formed tree, which must be real."""
    try:
        values = expression.evaluate(tree, mus)
    except TypeError:  # Such as a Bessel function of complex order.
        raise ValueError(f"{label} gives a complex operand to a real function") from None
    if np.iscomplexobj(values):
        raise ValueError(f"{label} holds {brief(tree)}, which is not real")
    return values
