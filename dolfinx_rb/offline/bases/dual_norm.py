"""Coordinates of functionals in which the Euclidean norm is their dual norm."""

import numpy as np
from scipy.special import gammaincinv

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.spectra.inner_product import InnerProduct
from dolfinx_rb.truth.spectra.proofs import Proofs

SKETCH_FAILURE = 1e-9
_SKETCH_SIZE = 64  # Real normal numbers per functional.
_DEFLATED_DIRECTIONS = 104
# The relative size below which a new direction is only error, for direct and iterative solves.
_DIRECT_ACCURACY, _ITERATIVE_ACCURACY = 4e-15, 1e-11


class ExactNorm:
    """Riesz representatives in a growing X-orthonormal basis."""

    def __init__(self, proofs: Proofs, dtype: type) -> None:
        self._X = X = proofs.X
        self._proofs, self._span = proofs, X.orthonormal(dtype)
        self._accuracy = _DIRECT_ACCURACY if X.solver.direct else _ITERATIVE_ACCURACY

    def of_functionals(self, functionals: Array) -> tuple[Array, Array]:
        """Return the coordinates, and a bound on the dual norm that they miss."""
        representatives = self._X.riesz(functionals)
        coordinates, remainders = self.of_vectors(representatives)
        return coordinates, remainders + self._proofs.solve_errors(functionals, representatives)

    def of_vectors(self, vectors: Array) -> tuple[Array, Array]:
        """As ``of_functionals``, given the representatives."""
        return self._span.extend(vectors, self._accuracy * self._span.norms(vectors))


class SketchedNorm:
    """A fixed number of coordinates, whatever the number of functionals.

    The part of a functional in a few *deflated* directions, which hold most of the residuals, is
    measured exactly. The rest is projected on Gaussian vectors, which gives its squared norm times
    χ²/k; those are scaled to fall short only with the probability ``SKETCH_FAILURE``.
    """

    def __init__(self, X: InnerProduct, dtype: type) -> None:
        quantile = 2 * gammaincinv(_SKETCH_SIZE / 2, SKETCH_FAILURE)
        noise = X.white_noise(_SKETCH_SIZE) / np.sqrt(quantile)
        self._X, self._random = X, noise[::2] + 1j * noise[1::2] if dtype is complex else noise
        self._tests = self._random

    def deflate(self, functionals: Array) -> None:
        """Deflate the leading directions of some functionals. Earlier coordinates become void."""
        X, representatives = self._X, self._X.riesz(functionals)
        gram = total(X.comm, representatives.conj() @ functionals.T)
        scales = np.sqrt(np.maximum(gram.diagonal().real, np.finfo(float).tiny))
        values, vectors = X.comm.bcast(np.linalg.eigh(gram / scales / scales[:, None]))
        leading = np.flatnonzero(values > 1e-8 * values[-1])[-_DEFLATED_DIRECTIONS:]
        directions = (
            vectors[:, leading] / scales[:, None] / np.sqrt(values[leading])
        ).T @ representatives
        # The Gaussian vectors lose their part in those directions, so that nothing counts twice.
        overlap = total(X.comm, self._random @ X.matrix(directions).T)
        self._tests = np.vstack([directions.conj(), self._random - overlap @ directions.conj()])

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
