"""Rewrite a sum so that multiplying it out does not cancel its digits away.

Far from the origin, the terms of (x - μ)⁴ = x⁴ - 4x³μ + … are vastly larger than their sum. With
s near x or near μ, those of ((x - s) - (μ - s))⁴ are not.
"""

import itertools
import math
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as node

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients.expression import ONE, Expr, constant
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine import intervals, symbolic
from dolfinx_rb.truth.affine.symbolic import Key, Sum

_FAR = 16  # A range is moved if it lies this many of its own widths from zero.
_AWAY = 1.7  # Likewise, where the parts of a sum can cancel each other.
_NARROWEST = 2.0**-40


def _offset(low: float, high: float) -> float:
    """Return what moves a far range to about one width from zero, its sign kept; else 0."""
    distance = max(low, -high)
    width = max(high - low, _NARROWEST * distance)
    if not _FAR * width < distance < math.inf:
        return 0.0
    step = 2.0 ** math.ceil(math.log2(width))  # A round offset is subtracted exactly.
    return math.copysign((distance // step - 1) * step, low)


def _middle(low: float, high: float) -> float:
    """Return a round number near the middle of a range that is away from zero; else 0."""
    distance = max(low, -high)
    width = max(high - low, _NARROWEST * distance)
    if not _AWAY * width < distance < math.inf:
        return 0.0
    step = 2.0 ** math.ceil(math.log2(width)) / 16
    return round((low + high) / 2 / step) * step


def _extent(msh: mesh.Mesh, rows: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value of each column, over all ranks."""
    mine = rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)
    ends = msh.comm.allgather(mine)
    return np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]


def bounding_points(msh: mesh.Mesh) -> Array:
    """Return the corners, the centre and the middles of the sides of a mesh's bounding box."""
    low, high = _extent(msh, msh.geometry.x[:, : msh.geometry.dim])
    return np.array(list(itertools.product(*zip(low, (low + high) / 2, high, strict=True))))


def _literal(value: Array) -> Any:
    return ufl.as_tensor(value.tolist()) if value.ndim else ufl.as_ufl(float(value))


def _components(V: fem.FunctionSpace) -> Iterator[Array]:
    """Yield the dofs of each component. Edge and face dofs are no values, and are left out."""
    if V.num_sub_spaces:
        for k in range(V.num_sub_spaces):
            yield from _components(V.sub(k))
    elif V.value_shape or V.element.needs_dof_transformations:
        yield from [np.zeros(0, int)] * math.prod(V.value_shape)
    else:
        yield V.dofmap.list.ravel()


def _levels(function: fem.Function) -> list[Array]:
    """Return the least, the middle and the greatest dof value of each component, or else 0."""
    V, values = function.function_space, function.x.array.real
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    ends = np.array([_extent(V.mesh, values[dofs[dofs < owned]]) for dofs in _components(V)])
    ends[~np.isfinite(ends)] = 0
    # The last digits vary with the partition, and the split must not.
    low, high = (np.array([float(f"{x:.11g}") for x in end]) for end in ends.T)
    return [np.resize(level, function.ufl_shape) for level in (low, (low + high) / 2, high)]


def _range_on_mesh(field: Any, points: Array) -> tuple[float, float]:
    """Return about the range of an expression of position, fixed functions and constants.

    Any offset is exact; this only picks one. Collective.
    """
    known = (node.SpatialCoordinate, node.ConstantValue, node.MultiIndex, node.Label)
    data = [
        each for each in backend.traverse_unique_terminals(field) if not isinstance(each, known)
    ]
    readable = all(isinstance(each, fem.Constant | fem.Function) for each in data)
    if not readable or backend.extract_type(field, (node.Derivative, node.Restricted)):
        return -math.inf, math.inf
    levels = {
        each: [each.value.real] * 3 if isinstance(each, fem.Constant) else _levels(each)
        for each in sorted(data, key=lambda each: each.count())
    }
    values = []
    try:
        for k in range(3 if levels else 1):
            numbers = {each: _literal(x[k]) for each, x in levels.items()}
            of_position = ufl.replace(field, numbers)
            values += [float(of_position(tuple(x))) for x in points.tolist()]
    except (ArithmeticError, ValueError, TypeError):
        return -math.inf, math.inf
    return min(values), max(values)


def centred(terms: Sum, space: ParameterSpace, points: Array) -> Sum:
    """Return an equal sum of smaller terms, given points that span the mesh. Collective."""
    if len(terms) < 2 or symbolic.is_uniform(terms) or any(key.varying for key in terms):
        return terms

    def values(theta: Expr) -> tuple[float, float]:
        low, high = intervals.enclose(theta, space.lower[None], space.upper[None])
        return float(low[0]), float(high[0])

    # θ e = (θ - s) e + s e
    pairs: list[tuple[Key, Any]] = []
    for key, cofactor in terms.items():
        if key.theta != ONE and (offset := _offset(*values(key.theta))):
            pairs.append((Key(("add", key.theta, constant(-offset))), cofactor))
            pairs.append((Key(ONE), offset * cofactor))
        else:
            pairs.append((key, cofactor))
    field = terms.get(Key(ONE), 0.0)
    rest = {key: cofactor for key, cofactor in terms.items() if key != Key(ONE)}
    if isinstance(field, Number) or not symbolic.is_uniform(rest):
        return symbolic.collect(pairs)

    # f(x) + θ = (f(x) - s) + (θ + s), where θ can come near to -f. The narrower range picks s.
    theta, (least, most) = symbolic.as_expression(rest), _range_on_mesh(field, points)
    middle, (low, high) = _middle(least, most), values(theta)
    if not (middle and low - abs(middle) / 2 < -middle < high + abs(middle) / 2):
        return symbolic.collect(pairs)
    offset = (_middle(-high, -low) or middle) if high - low < most - least else middle
    return {Key(ONE): field - offset, Key(("add", theta, constant(offset))): 1.0}
