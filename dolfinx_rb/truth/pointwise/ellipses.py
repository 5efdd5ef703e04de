"""How well Chebyshev interpolation on the box of parameters approximates a formula.

Let f be analytic, and within M of a constant, while one parameter ranges over the Bernstein ellipse
of its interval whose semi-axes add up to ρ. Then interpolation of degree n along that axis is off
by at most 4 M ρ⁻ⁿ / (ρ - 1) (Trefethen, Approximation Theory and Approximation Practice, theorem
8.2). Interval arithmetic may overestimate M by far, and that costs only a few degrees.
"""

import itertools

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.truth.pointwise.rectangles import Rectangle, Rectangles

_RHO = np.array([1.03, 1.06, 1.12, 1.25, 1.45, 1.75, 2.2, 3, 4.5, 8, 20, 100, 1e4, 1e8, 1e16])
_MOST_PIECES = (16, 256)  # Into which the real ranges are cut, where the whole box shows little.
_SLOW = 3  # A row whose widest ellipse is not this far up the list is tried in pieces.
_SAFETY = 1.01  # For the rounding of the intervals' ends.


def lebesgue_constants(degrees: Array) -> Array:
    """Bound the norm of interpolation at Chebyshev points."""
    return 1 + 2 / np.pi * np.log(degrees + 1)


class Ellipses:
    """The bounds of one formula, for each row of its data.

    Args:
        axes: The parameter components along which it is interpolated.
    """

    def __init__(self, formula: Expr, space: ParameterSpace, axes: list[int], data: Array) -> None:
        self._formula, self._space, self._axes = formula, space, axes
        self._radii = self._enclose(data, 1)
        for most in _MOST_PIECES if axes else ():
            slow = np.flatnonzero(~np.isfinite(self._radii[:, _SLOW]).all(axis=0))
            if len(slow) and (pieces := int(most ** (1 / len(axes)) + 1e-9)) > 1:
                closer = self._enclose(data[slow], pieces)
                self._radii[..., slow] = np.minimum(self._radii[..., slow], closer)

    @property
    def analytic(self) -> bool:
        """Whether every row has some ellipse along every axis."""
        return bool(np.isfinite(self._radii).any(axis=1).all())

    def _enclose(self, data: Array, pieces: int) -> Array:
        """Return M for each axis, ellipse and row; infinite where none is found."""
        space, axes = self._space, self._axes
        places = np.array(list(itertools.product(range(pieces), repeat=len(axes))), int)
        step = max(1, (1 << 15) // len(places))
        radii = np.empty((len(axes), len(_RHO), len(data)))
        for start in range(0, len(data), step):
            rows = data[start : start + step]
            # The ends of each piece on [-1, 1], for each parameter, piece and row.
            ends = np.zeros((space.dim, 2, len(places), len(rows)))
            ends[axes] = (2 * np.stack([places.T, places.T + 1], axis=1) / pieces - 1)[..., None]
            radii[..., start : start + step] = self._on_pieces(ends, rows)
        return radii

    def _on_pieces(self, ends: Array, rows: Array) -> Array:
        space, shape = self._space, ends.shape[1:]
        centres, halves = (space.lower + space.upper) / 2, (space.upper - space.lower) / 2
        ends, flat = ends.reshape(space.dim, 2, -1), np.zeros((2, 1))
        ranges = [Rectangle(c + h * x, flat) for c, h, x in zip(centres, halves, ends, strict=True)]
        fixed = [Rectangle(np.tile(column, (2, shape[1])), flat) for column in rows.T]
        # A condition is decided on the whole box, since a jump may lie between two pieces.
        whole = [
            Rectangle(np.array([[x], [y]]), flat)
            for x, y in zip(space.lower, space.upper, strict=True)
        ]
        on_reals = Rectangles([*whole, *fixed])
        radii = np.empty((len(self._axes), len(_RHO), len(rows)))
        for (i, k), (j, rho) in itertools.product(enumerate(self._axes), enumerate(_RHO)):
            width, height = halves[k] * (rho + 1 / rho) / 2, halves[k] * (rho - 1 / rho) / 2
            around = Rectangle(centres[k] + width * ends[k], np.array([[-height], [height]]))
            variables = [*ranges[:k], around, *ranges[k + 1 :], *fixed]
            parts = (
                np.broadcast_to(x, ends.shape[1:]).reshape(shape)
                for x in Rectangles(variables, on_reals)(self._formula)
            )
            with np.errstate(all="ignore"):
                hull = Rectangle(*(np.array([x[0].min(axis=0), x[1].max(axis=0)]) for x in parts))
                radii[i, j] = _SAFETY * hull.radius
        return np.where(np.isnan(radii), np.inf, radii)

    def degrees(self, tolerances: Array) -> Array:
        """Return the ``(rows, axes)`` least degrees that meet the tolerances along each axis."""
        rho = _RHO[:, None]
        with np.errstate(all="ignore"):
            needed = (np.log(4 * self._radii / (rho - 1)) - np.log(tolerances)) / np.log(rho)
        return np.ceil(np.maximum(np.where(np.isnan(needed), np.inf, needed).min(axis=1), 0)).T

    def errors(self, degrees: Array, rows: Array) -> Array:
        """Bound the error of some rows' interpolants on a tensor grid.

        With I_k the interpolation along axis k, f - I_1 … I_d f = Σ_k I_1 … I_(k-1) (f - I_k f).
        """
        with np.errstate(all="ignore"):
            logarithms = np.log(4 * self._radii[..., rows] / (_RHO[:, None] - 1))
            logarithms -= np.outer(degrees, np.log(_RHO))[..., None]
        amplification = np.cumprod([1, *lebesgue_constants(degrees)])[:-1]
        return amplification @ np.exp(logarithms.min(axis=1))
