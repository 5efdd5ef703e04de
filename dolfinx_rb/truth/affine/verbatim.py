"""Functions of the parameters, operation for operation as FFCx's C code evaluates them.

Algebra may not rearrange an expression where the result is discontinuous in its value. In a
comparison, one rounding can pick the other branch. And on a branch cut, the sign of a zero
imaginary part picks the side: C gives √(9 - k²) = -i√7 at k = 4, but √(c - k²) = +i√7 for a
Constant c = 9, since a real literal has no imaginary part to add.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes as node

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD

type Component = tuple[int, ...]
type Indices = dict[int, int]  # The value of each free index, by its count.
type Entry = tuple[Any, Component, Indices]  # One scalar entry of a UFL expression.

_NAMES = {
    "power": "pow",
    "min_value": "min",
    "max_value": "max",
    "and_condition": "and",
    "or_condition": "or",
    "not_condition": "not",
    "conditional": "where",
}
_AS_IN_C = {"sum": "c_add", "product": "c_mul", "division": "c_div", "pow": "c_pow"}
# C has these for real arguments only, so they get the real part.
REAL_ONLY = ("erf", "bessel_j", "bessel_y", "atan2", "min", "max")


def operator_name(e: Any) -> str:
    """Return the name that ``online/coefficients/expression.py`` has for a UFL operator."""
    name = backend.handler_name(e)
    return _NAMES.get(name, name)


def resolve(e: Any, component: Component, indices: Indices) -> Entry:
    """Follow indexing and tensor constructors down to the node that computes an entry."""
    if isinstance(e, node.Indexed):
        tensor, index = e.ufl_operands
        entry = (int(i) if isinstance(i, node.FixedIndex) else indices[i.count()] for i in index)
        return resolve(tensor, tuple(entry), indices)
    if isinstance(e, node.ComponentTensor):
        scalar, index = e.ufl_operands
        bound = {i.count(): k for i, k in zip(index, component, strict=True)}
        return resolve(scalar, (), indices | bound)
    if isinstance(e, node.ListTensor):
        return resolve(e.ufl_operands[component[0]], component[1:], indices)
    if isinstance(e, node.Variable):
        return resolve(e.ufl_operands[0], component, indices)
    return e, component, indices


def operands(e: Any, component: Component, indices: Indices) -> Iterable[Entry]:
    """Return the entries that an operator's entry is computed from."""
    if isinstance(e, node.IndexSum):
        values = ({e.index().count(): k} for k in range(e.dimension()))
        return [(e.ufl_operands[0], component, indices | value) for value in values]
    return [
        (x, () if isinstance(x, node.Condition) or not x.ufl_shape else component, indices)
        for x in e.ufl_operands
    ]


def _as_complex(expr: Expr) -> Expr:
    return ("c_complex", expr) if COMPLEX_BUILD else expr


def _terminal(
    e: Any, component: Component, slots: Mapping[fem.Constant, Array]
) -> tuple[Expr, bool]:
    if e in slots:
        return _as_complex(("mu", int(slots[e][component]))), COMPLEX_BUILD
    if isinstance(e, fem.Constant):
        value = complex(e.value[component])
        expr = _as_complex(("const", value.real, value.imag))
        negative_zero = value.imag == 0 and math.copysign(1, value.imag) < 0
        return ("conj", expr) if negative_zero else expr, COMPLEX_BUILD
    value = 0j if isinstance(e, node.Zero) else complex(e[component] if component else e)
    # The literal is written as a + I * b, and the real part of I * b is a signed zero.
    return ("const", value.real + 0.0 * value.imag, value.imag), bool(value.imag)


def translate(entry: Entry, slots: Mapping[fem.Constant, Array]) -> tuple[Expr, bool]:
    """Return an entry that depends on constants alone, and whether its C type is complex."""
    e, component, indices = resolve(*entry)
    if isinstance(e, node.Terminal):
        return _terminal(e, component, slots)
    if isinstance(e, node.Restricted):
        return translate((e.ufl_operands[0], component, indices), slots)
    parts = [translate(operand, slots) for operand in operands(e, component, indices)]
    name = "sum" if isinstance(e, node.IndexSum) else operator_name(e)
    arguments = [expr for expr, _ in parts]
    is_complex = any(flag for _, flag in parts) and not isinstance(
        e, node.Condition | node.Real | node.Imag
    )
    if name in REAL_ONLY or (name == "pow" and not parts[0][1]):  # The base picks C's function.
        arguments = [("real", argument) for argument in arguments]
    if name.startswith("bessel"):
        arguments[0] = whole_order(arguments[0])
    expr = (_AS_IN_C.get(name, name), *arguments)
    return _as_complex(expr) if is_complex and name not in ("sum", "product") else expr, is_complex


def whole_order(order: Expr) -> Expr:
    """Return the order of a Bessel function as C takes it: cut to an integer."""
    return expression.constant(int(expression.evaluate(order, np.zeros((1, 0)))[0].real))
