"""Enclose the coefficients of an integral on a box, at all of its quadrature points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.truth.affine.curvature import Jets
from dolfinx_rb.truth.pointwise.integral import Integral

_CHUNK = 4096  # Points at a time, since every step of every formula is kept.
_NOT_LINEAR = 2


class Remainder(NamedTuple):
    """On a box, c is within ``radius`` of ``middle`` plus its multilinear interpolant.

    The arrays are ``(J, points)``. A radius that is not finite means that nothing is known.

    Attributes:
        flat: Where the interpolant is left out, so that this is the range of c.
        size: A bound of abs(c).
        by_axis: ``(p, J, points)``, about how much of the radius is due to each component.
    """

    flat: Array
    middle: Array
    radius: Array
    size: Array
    by_axis: Array


def _degrees(expr: Expr, dim: int, known: dict[int, Array]) -> Array:
    """Return for each parameter component 0 if it is not read, 1 if read linearly, or else 2."""
    if expr[0] in ("mu", "const"):
        return 1 * (np.arange(dim) == (expr[1] if expr[0] == "mu" else -1))
    if id(expr) not in known:
        parts = np.array([_degrees(operand, dim, known) for operand in expr[1:]])
        if expr[0] in ("mul", "c_mul"):
            degrees = parts.sum(axis=0)
        elif expr[0] in ("add", "c_add", "real", "conj", "complex", "c_complex"):
            degrees = parts.max(axis=0)
        elif expr[0] == "c_div":
            degrees = parts[0] + _NOT_LINEAR * parts[1]
        elif expr[0] == "where":
            degrees = _NOT_LINEAR * parts[0] + parts[1:].max(axis=0)
        else:
            degrees = _NOT_LINEAR * parts.max(axis=0)
        known[id(expr)] = np.minimum(degrees, _NOT_LINEAR)
    return known[id(expr)]


def _shared(expr: Expr, parts: dict[Any, Expr], known: dict[int, Expr]) -> Expr:
    """Return an equal expression, in which equal parts are one object."""
    if expr[0] in ("mu", "const"):
        return parts.setdefault(expr, expr)
    if id(expr) not in known:
        operands = [_shared(operand, parts, known) for operand in expr[1:]]
        known[id(expr)] = parts.setdefault((expr[0], *map(id, operands)), (expr[0], *operands))
    return known[id(expr)]


def _value(expr: Expr, variables: Sequence[Any], known: dict[int, Any]) -> Any:
    """Evaluate each shared part once. A variable is a number, or has a value for each point."""
    if expr[0] == "mu":
        return variables[expr[1]]
    if expr[0] == "const":
        return np.complex128(expr[1], expr[2]) if expr[2] else np.float64(expr[1])
    if id(expr) not in known:
        operands = [_value(operand, variables, known) for operand in expr[1:]]
        known[id(expr)] = expression.OPERATORS[expr[0]][0](*operands)
    return known[id(expr)]


class PointCoefficients:
    """The c_j of one integral. Points that have the same data are worked out once.

    Attributes:
        degrees: ``(J, p)``: 0 if a formula does not read a component, 1 if it is linear in it,
            and else 2.
    """

    def __init__(self, integral: Integral, dim: int) -> None:
        parts: dict[Any, Expr] = {}
        self._formulas = [_shared(formula, parts, {}) for formula in integral.formulas]
        self.degrees = np.array([_degrees(formula, dim, {}) for formula in self._formulas])
        data = integral.data.reshape(integral.weights.size, integral.data.shape[-1])
        rows, self._rows = np.unique(data, axis=0, return_inverse=True)
        self._chunks = [
            np.ascontiguousarray(rows[k : k + _CHUNK].T) for k in range(0, len(rows), _CHUNK)
        ]
        # If B_j or a multiple is semi-definite, then it matters that c_j keeps its sign.
        traces = np.abs(np.trace(integral.patterns, axis1=1, axis2=2))
        self._signed = traces > 0.99 * np.linalg.norm(integral.patterns, "nuc", axis=(1, 2))

    def at(self, mu: Array) -> Array:
        """Return the ``(J, points)`` values."""
        chunks = []
        for data in self._chunks:
            values, variables = np.empty((len(self._formulas), data.shape[1])), [*mu, *data]
            known: dict[int, Any] = {}
            with np.errstate(all="ignore"):
                for row, formula in zip(values, self._formulas, strict=True):
                    row[:] = np.real(_value(formula, variables, known))
            chunks.append(values)
        return np.hstack(chunks)[:, self._rows]

    def remainder(self, lower: Array, upper: Array, vertex_axes: Sequence[int]) -> Remainder:
        """Enclose the coefficients on a box, which has vertices along some of its axes."""
        with np.errstate(all="ignore"):
            chunks = [self._enclose(data, lower, upper, vertex_axes) for data in self._chunks]
        joined = (np.concatenate(parts, axis=-1) for parts in zip(*chunks, strict=True))
        return Remainder(*(each[..., self._rows] for each in joined))

    def _enclose(
        self, data: Array, lower: Array, upper: Array, vertex_axes: Sequence[int]
    ) -> Remainder:
        axes = np.flatnonzero((lower < upper) & self.degrees.any(axis=0))
        low, high = (
            np.vstack([np.tile(x[:, None], data.shape[1]), data]).T for x in (lower, upper)
        )
        jets, widths = Jets(low, high, axes.tolist()), (upper - lower)[axes, None]
        rows = []
        for formula, degrees, signed in zip(
            self._formulas, self.degrees, self._signed, strict=True
        ):
            ((least,), (most,)), slope, (m, M) = jets(formula)
            # If m_k ≤ ∂²c/∂μ_k² ≤ M_k, with m_k ≤ 0 ≤ M_k, then c exceeds its multilinear
            # interpolant by between -Σ M_k h_k² / 8 and -Σ m_k h_k² / 8.
            curved = degrees[axes, None] == _NOT_LINEAR
            sags, bulges = (np.where(curved, np.maximum(x, 0) * widths**2 / 8, 0) for x in (M, -m))
            sag, bulge = sags.sum(axis=0), bulges.sum(axis=0)
            flat = ~(sag + bulge <= most - least) & np.isfinite(most - least)
            flat |= signed & ((2 * least > 0) & (least < 2 * sag))
            flat |= signed & ((most < 0) & (-most < 2 * bulge))
            flat |= bool(np.setdiff1d(axes[degrees[axes] > 0], vertex_axes).size)
            radius = np.where(flat, most - least, sag + bulge) / 2
            shares = np.where(flat, np.abs(slope).max(axis=0) * widths, sags + bulges)
            shares = np.where(np.isfinite(shares).all(axis=0), shares, degrees[axes, None] > 0)
            by_axis = np.zeros((len(lower), len(radius)), np.float32)
            by_axis[axes] = shares / np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
            middle = np.where(flat, most + least, bulge - sag) / 2
            rows.append((flat, middle, radius, np.maximum(-least, most), by_axis))
        return Remainder(*(np.stack(parts, axis=-2) for parts in zip(*rows, strict=True)))
