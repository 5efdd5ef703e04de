"""Rewrite a sum so that multiplying it out does not cancel its digits away.

Far from the origin, the terms of (x - μ)⁴ = x⁴ - 4x³μ + … are vastly larger than their sum. With
s near x or near μ, those of ((x - s) - (μ - s))⁴ are not.
"""

import itertools
import math
from numbers import Number
from typing import Any

import numpy as np
from dolfinx import mesh
from ufl import classes as node
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_rb._support import Array
from dolfinx_rb.online.expression import ONE, Expr, constant
from dolfinx_rb.online.space import ParameterSpace
from dolfinx_rb.truth import intervals, symbolic
from dolfinx_rb.truth.symbolic import Key, Sum

_FAR = 16  # A range is moved if it lies this many of its own widths from zero.
_NARROWEST = 2.0**-40


def _offset(low: float, high: float) -> float:
    """Return what moves a far range to about one width from zero, its sign kept; else 0."""
    distance = max(low, -high)
    width = max(high - low, _NARROWEST * distance)
    if not _FAR * width < distance < math.inf:
        return 0.0
    step = 2.0 ** math.ceil(math.log2(width))  # A round offset is subtracted exactly.
    return math.copysign((distance // step - 1) * step, low)


def bounding_points(msh: mesh.Mesh) -> Array:
    """Return the corners, the centre and the middles of the sides of a mesh's bounding box."""
    x = msh.geometry.x[:, : msh.geometry.dim]
    ends = msh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    low, high = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
    return np.array(list(itertools.product(*zip(low, (low + high) / 2, high, strict=True))))


def _range_on_mesh(field: Any, points: Array) -> tuple[float, float]:
    """Return about the range of a function of position. Any offset is exact; this picks one."""
    known = (node.SpatialCoordinate, node.ConstantValue, node.MultiIndex)
    if all(isinstance(each, known) for each in traverse_unique_terminals(field)):
        try:
            values = [float(field(tuple(x))) for x in points.tolist()]
            return min(values), max(values)
        except (ArithmeticError, ValueError, TypeError):
            pass
    return -math.inf, math.inf


def centred(terms: Sum, space: ParameterSpace, points: Array) -> Sum:
    """Return an equal sum of smaller terms, given points that span the mesh."""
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
    if len(pairs) > len(terms) or isinstance(field, Number) or not symbolic.is_uniform(rest):
        return symbolic.collect(pairs)

    # f(x) + θ = (f(x) - s) + (θ + s), where θ can come near to -f.
    theta, offset = symbolic.as_expression(rest), _offset(*_range_on_mesh(field, points))
    low, high = values(theta)
    if not offset or not low - abs(offset) / 2 < -offset < high + abs(offset) / 2:
        return terms
    return {Key(ONE): field - offset, Key(("add", theta, constant(offset))): 1.0}
