"""Sparse Chebyshev expansions: the portable surrogate of interpolation coefficients."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_rb._support import Array


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Σ_k weights[k] Π_d T_{degrees[k, d]}(x_d), with x_d the component ``axes[d]`` on [-1, 1].

    For the components in ``logarithmic``, x_d is linear in their logarithm.
    """

    axes: tuple[int, ...]
    lower: Array
    upper: Array
    degrees: Array
    weights: Array
    logarithmic: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.weights.shape[1]

    def basis(self, mus: Array, derivative: int | None = None) -> Array:
        """Return the products, or their derivatives along one axis, with one row per term."""
        width = self.upper - self.lower
        x = (2 * mus[:, list(self.axes)] - self.lower - self.upper) / width
        stretch = 2 / width[:, None] * np.ones(len(mus) if self.logarithmic else 1)  # dx/dμ
        for k in self.logarithmic:
            axis = self.axes.index(k)
            low, extent = self.lower[axis], np.log(self.upper[axis] / self.lower[axis])
            x[:, axis] = 2 * np.log(mus[:, k] / low) / extent - 1
            stretch[axis] = 2 / (extent * mus[:, k])
        products = np.ones((len(self.degrees), len(mus)))
        for axis, degrees in enumerate(self.degrees.T):
            table = chebyshev.chebvander(x[:, axis], degrees.max(initial=0))
            if axis == derivative:
                slopes = chebyshev.chebder(np.eye(table.shape[1]))
                table = table[:, : len(slopes)] @ slopes * stretch[axis, :, None]
            products *= np.ascontiguousarray(table.T)[degrees]
        return products

    def __call__(self, mus: Array) -> Array:
        return self.basis(mus).T @ self.weights

    def gradient(self, mus: Array) -> Array:
        """Return the ``(n, size, p)`` derivatives."""
        result = np.zeros((len(mus), self.size, mus.shape[1]))
        for axis, component in enumerate(self.axes):
            result[:, :, component] = self.basis(mus, axis).T @ self.weights
        return result
