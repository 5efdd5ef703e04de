"""The inf-sup bound of a saddle point [[A_0, Bᴴ], [B, -A_1]], from its two Schur complements.

The unknowns fall into the sides 0 and 1. The Hermitian part of each side's own block is a sum
Σ φ_r(μ) H_r(μ), of *materials* φ_r ≥ 0 and semi-definite H_r. For one side i, with j the other, a
*reference* is a set of materials φ' and a shift s for which

    A_i' + Bᴴ (A_j' + s X)⁻¹ B ⪰ t(μ) X                                              (1)

is proven on the whole box. If k ≤ φ_r / φ'_r on side i and k ≤ φ'_r / φ_r on side j, then (1) holds
for the materials φ too, with k t for t and s / k for s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients.table import Coefficients
from dolfinx_rb.online.reduced.partition import Partition

_TINY = 1e-150
_ROUNDING = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class SaddleBound:
    """The bound that the best reference of each side gives.

    Attributes:
        materials: Its R columns are the φ_r.
        blocks: ``(R,)``, the side of each.
        sides: ``(K,)``, the side i of each reference.
        references: ``(K, R)``, the φ'.
        inverse_shifts: ``(K,)``, 1 / s. Where that is 0, A_i' alone is definite.
        partitions: For each reference, t(μ).
        losses: ``(2, R + 1)``. Applied to (φ, 1), they give l_0 and l_1: the operator differs from
            the one above by a matrix that diag(l_0 X, l_1 X) dominates.
        slacks: ``(R,)``. Each l_i also has the largest of its side's φ_r times these.
        skew: ``(2, Q)``. Applied to abs(θ), they bound the norms of the blocks' skew parts.
    """

    materials: Coefficients
    blocks: Array
    sides: Array
    references: Array
    inverse_shifts: Array
    partitions: tuple[Partition, ...]
    losses: Array
    slacks: Array
    skew: Array

    @cached_property
    def _weights(self) -> list[tuple[Array, Array]]:
        """For each reference, the entries of (1 / φ, φ) that 1 / k is the largest multiple of."""
        own = self.sides[:, None] == self.blocks
        coupled = ~own & (self.inverse_shifts > 0)[:, None]
        rows = np.hstack([own * self.references, coupled / np.maximum(self.references, _TINY)])
        return [(np.flatnonzero(row), row[row > 0, None]) for row in rows]

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the lower bound."""
        materials = self.materials(mus).T
        t = np.empty((len(self.partitions), len(mus)))
        for row, each in zip(t, self.partitions, strict=True):
            row[:] = each.values[0, 0] if each.values.size == 1 else each.lower(mus, theta)
        return self.between(materials, materials, t, self.skew @ np.abs(theta.T))

    def upper(self, theta: Array) -> None:
        """No bound of the continuity constant is known."""

    def between(self, least: Array, most: Array, t: Array, skew: Array) -> Array:
        """Return a bound for all materials in ``(R, n)`` ranges, given t and the skew norms."""
        losses = self._losses(most)
        with np.errstate(all="ignore"):
            bounds, a, c = self._of_references(least, most, t, losses)
            if self.skew.any():
                best = [np.where(self.sides == i, bounds.T, -np.inf).argmax(axis=1) for i in (0, 1)]
                a, c = (np.take_along_axis(x, np.array(best), axis=0) for x in (a, c))
                bound = _with_skew_parts(a, c, losses, skew)
            else:
                bound = self._of_sides(bounds).min(axis=0)
        return np.where((least >= 0).all(axis=0) & (bound > 0), _ROUNDING * bound, 0)

    def of_sides(self, materials: Array, t: Array) -> Array:
        """Bound the positive and the negative eigenvalues' moduli, with the skew parts left out."""
        with np.errstate(all="ignore"):
            bounds = self._of_references(materials, materials, t, self._losses(materials))[0]
        return self._of_sides(bounds)

    def _losses(self, materials: Array) -> Array:
        scaled = self.slacks[:, None] * materials
        slacks = [scaled[self.blocks == i].max(axis=0, initial=0) for i in (0, 1)]
        return self.losses[:, :-1] @ materials + self.losses[:, -1:] + slacks

    def _of_sides(self, bounds: Array) -> Array:
        return np.array([bounds[self.sides == i].max(axis=0) for i in (0, 1)])

    def _of_references(
        self, least: Array, most: Array, t: Array, losses: Array
    ) -> tuple[Array, Array, Array]:
        """Return each reference's bound x, and a = 1 / (k t) and c = 1 / (s t) for the largest k.

        By (1), a Hermitian operator exceeds x X on a subspace of the size of side i, if for some k
        both x + l_i ≤ k t and x + l_j ≤ s / k. By the min-max theorem, two such subspaces leave no
        eigenvalue between -x and x.
        """
        columns = np.vstack([1 / np.maximum(least, _TINY), most])
        inverse = np.empty(t.shape)  # 1 / k
        for row, (used, weights) in zip(inverse, self._weights, strict=True):
            row[:] = (weights * columns[used]).max(axis=0, initial=0)
        a, c = inverse / t, self.inverse_shifts[:, None] / t
        own, other = losses[self.sides], losses[1 - self.sides]
        # The root of c (x + l_i) (x + l_j) = 1.
        root = 2 * (1 - c * own * other)
        root /= c * (own + other) + np.sqrt((c * (own - other)) ** 2 + 4 * c)
        bounds = np.where(t > 0, np.minimum(1 / a - own, root), 0)
        return bounds, np.where(t > 0, a, np.inf), c


def _with_skew_parts(a: Array, c: Array, losses: Array, skew: Array) -> Array:
    """Bound the inf-sup constant of an operator whose blocks have skew parts of norms n_i.

    Let w have the norm 1 and parts of norms x_i, and its image the norm r and parts r_i. Testing
    with (w_0, -w_1) bounds the energy of both blocks by r + L, for L = Σ l_i x_i². Then (1) gives

        x_i² ≤ a_i (r + L) + c_i (r_j + n_j x_j + √(l_j L))²
             ≤ a_i r + 4 c_i r_j² + 2 c_i n_j² x_j² + (a_i + 4 c_i l_j) L.

    Call the terms in x² the matrix G. If the weights ω = (1, 1) (1 - G)⁻¹ are positive, their sum
    of these inequalities is 1 ≤ r Σ ω_i a_i + 4 r² max ω_i c_i.
    """
    G = (a + 4 * c * losses[::-1])[:, None] * losses
    G[[0, 1], [1, 0]] += 2 * c * skew[::-1] ** 2
    (g00, g01), (g10, g11) = G
    determinant = (1 - g00) * (1 - g11) - g01 * g10
    weights = np.array([1 - g11 + g10, 1 - g00 + g01]) / determinant
    linear, square = (weights * a).sum(axis=0), 4 * (weights * c).max(axis=0)
    contracts = (g00 < 1) & (g11 < 1) & (determinant > 1e-3)
    return np.where(contracts, 2 / (linear + np.sqrt(linear**2 + 4 * square)), 0)
