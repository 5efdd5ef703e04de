"""Coordinates of functionals in which the Euclidean norm is their dual norm."""

import numpy as np
from scipy.special import gammaincinv

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.inner_product import InnerProduct

SKETCH_FAILURE = 1e-9
_SKETCH_SIZE = 512  # Real normal numbers per functional.
# The relative size below which a new direction is only noise, for direct and iterative solves.
_DIRECT_NOISE, _ITERATIVE_NOISE = 4e-15, 1e-11


class ExactNorm:
    """Riesz representatives in a growing X-orthonormal basis."""

    safety = 1.0

    def __init__(self, X: InnerProduct, dtype: type) -> None:
        self._X, self._span = X, X.orthonormal(dtype)
        self._noise = _DIRECT_NOISE if X.solver.direct else _ITERATIVE_NOISE

    def of_functionals(self, functionals: Array) -> tuple[Array, Array]:
        """Return the coordinates, and a bound on the dual norm that they miss."""
        representatives = self._X.riesz(functionals)
        coordinates, lost = self.of_vectors(representatives)
        return coordinates, lost + self._X.riesz_error(functionals, representatives)

    def of_vectors(self, vectors: Array) -> tuple[Array, Array]:
        """As ``of_functionals``, given the representatives."""
        return self._span.extend(vectors, self._noise * self._span.norms(vectors))


class SketchedNorm:
    """A fixed number of Gaussian projections, whatever the number of functionals.

    The squared norm of the coordinates is the true one times χ²/k. ``safety`` makes it an upper
    bound except with the probability ``SKETCH_FAILURE``.
    """

    safety = float(np.sqrt(_SKETCH_SIZE / 2 / gammaincinv(_SKETCH_SIZE / 2, SKETCH_FAILURE)))

    def __init__(self, X: InnerProduct, dtype: type) -> None:
        tests = X.white_noise(_SKETCH_SIZE) / np.sqrt(_SKETCH_SIZE)
        self._X, self._tests = X, tests[::2] + 1j * tests[1::2] if dtype is complex else tests

    @staticmethod
    def possible(X: InnerProduct) -> bool:
        """Tell whether this inner product can be sketched."""
        return X.real and X.elementwise

    def of_functionals(self, functionals: Array) -> tuple[Array, Array]:
        """Return the coordinates, and zeros."""
        return total(self._X.comm, functionals @ self._tests.T), np.zeros(len(functionals))

    def of_vectors(self, vectors: Array) -> tuple[Array, Array]:
        """As ``of_functionals``, given the representatives."""
        return self.of_functionals(self._X.matrix(vectors))
