"""Bound the cells' change of volume, det(I + Σ θ_m ∇Φ_m), from below for intervals of the θ_m."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.truth.geometry.nodes import Nodes, cofactors, determinants

_CHUNK_ENTRIES = 1 << 21
# Each ∇Φ is known to this share of its largest entry. That is far above the arithmetic's round-off.
_RESOLUTION = 2.0**-42


def _interval_determinants(low: Array, high: Array) -> Array:
    """Return the two ends of an enclosure of det A for low ≤ A ≤ high, by Laplace's expansion."""
    if low.shape[-1] == 1:
        return np.array([low[..., 0, 0], high[..., 0, 0]])
    ends = np.zeros((2, *low.shape[:-2]))
    for k in range(low.shape[-1]):
        minor = _interval_determinants(*(np.delete(x[..., 1:, :], k, -1) for x in (low, high)))
        products = (-1) ** k * np.concatenate([x[..., 0, k] * minor for x in (low, high)])
        ends += [products.min(axis=0), products.max(axis=0)]
    return ends


class Gradients(NamedTuple):
    """The matrices ∇Φ_m at some points of some cells.

    Attributes:
        values: Of shape ``(modes, rows, gdim, gdim)``, with a row for each point of each cell.
        errors: For each mode, a bound of the error of any entry.
    """

    values: Array
    errors: Array

    def take(self, rows: Array) -> "Gradients":
        """Keep some rows."""
        return Gradients(self.values[:, rows], self.errors)

    def distinct(self) -> "Gradients":
        """Keep one of the rows that agree within the errors, as a whole affine region's do."""
        steps = np.where(self.errors > 0, self.errors, 1)[:, None, None, None]
        rounded = np.rint(np.nan_to_num(self.values / steps)).astype(np.int64).swapaxes(0, 1)
        keys = np.ascontiguousarray(rounded).reshape(len(rounded), -1)
        firsts = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True)[1]
        return Gradients(self.values[:, firsts], 2 * self.errors)

    def _map(self, theta: Array) -> Array:
        """Return F = I + Σ θ_m ∇Φ_m."""
        return np.eye(self.values.shape[-1]) + np.tensordot(theta, self.values, 1)

    def slopes(self, theta: Array) -> Array:
        """Return ∂ det F / ∂θ_m = cof F : ∇Φ_m, of shape ``(modes, rows)``."""
        return np.einsum("mrij,rij->mr", self.values, cofactors(self._map(theta)))

    def least(self, low: Array, high: Array) -> Array:
        """Bound det F from below in each row, for low ≤ θ ≤ high.

        With F at the centre of the intervals, and E = Σ δ_m ∇Φ_m for |δ| ≤ r,

            det(F + E) = det F + cof F : E + F : cof E + det E,

        where the third term exists in three dimensions only, and the fourth from two on. The
        linear term is bounded exactly, and the others by |E| ≤ R = Σ r_m |∇Φ_m|. Plain interval
        arithmetic on F ± R is better for wide ranges of stretches, so the greater bound is taken.
        """
        centre, radius, dim = (low + high) / 2, (high - low) / 2, self.values.shape[-1]
        error = _RESOLUTION + np.maximum(np.abs(low), np.abs(high)) @ self.errors
        F, R = self._map(centre), np.tensordot(radius, np.abs(self.values), 1) + error
        bounds = determinants(F) - radius @ np.abs(self.slopes(centre))
        bounds -= error * np.abs(cofactors(F)).sum(axis=(1, 2))
        if dim > 1:
            bounds -= determinants(R, sign=1)
        if dim > 2:
            bounds -= np.einsum("rij,rij->r", np.abs(F), cofactors(R, sign=1))
        weak = ~(bounds > 0)
        plain = _interval_determinants(F[weak] - R[weak], F[weak] + R[weak])[0]
        bounds[weak] = np.fmax(bounds[weak], plain)
        return np.where(np.isnan(bounds), -np.inf, bounds)


def gradients_of(nodes: Nodes, fields: list[Array], points: Array) -> Iterator[Gradients]:
    """Yield ∇Φ = (∂Φ/∂ξ) J⁻¹ at points of the reference cell, for a chunk of cells at a time."""
    step = max(1, _CHUNK_ENTRIES // (len(fields) * len(points) * nodes.dim**2))
    for start in range(0, len(nodes.of_cells), step):
        cells = slice(start, start + step)
        J = nodes.derivatives(nodes.x, cells, points)
        inverse = cofactors(J).mT / determinants(J)[..., None, None]
        values = np.array([nodes.derivatives(field, cells, points) @ inverse for field in fields])
        values = values.reshape(len(fields), -1, nodes.dim, nodes.dim)
        yield Gradients(values, _RESOLUTION * np.abs(values).max(axis=(1, 2, 3)))
