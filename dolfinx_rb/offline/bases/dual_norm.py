"""Coordinates of functionals in which the Euclidean norm is their dual norm."""

import numpy as np
from scipy.special import gammaincinv

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.spectra.inner_product import InnerProduct
from dolfinx_rb.truth.spectra.proofs import Proofs

SKETCH_FAILURE = 1e-9
_SKETCH_SIZE = 64  # Real normal numbers per functional.
_FOCUS_SIZE = 104
# The relative size below which a new direction is only noise, for direct and iterative solves.
_DIRECT_NOISE, _ITERATIVE_NOISE = 4e-15, 1e-11


class ExactNorm:
    """Riesz representatives in a growing X-orthonormal basis."""

    def __init__(self, proofs: Proofs, dtype: type) -> None:
        self._X = X = proofs.X
        self._proofs, self._span = proofs, X.orthonormal(dtype)
        self._noise = _DIRECT_NOISE if X.solver.direct else _ITERATIVE_NOISE

    def of_functionals(self, functionals: Array) -> tuple[Array, Array]:
        """Return the coordinates, and a bound on the dual norm that they miss."""
        representatives = self._X.riesz(functionals)
        coordinates, lost = self.of_vectors(representatives)
        return coordinates, lost + self._proofs.solve_errors(functionals, representatives)

    def of_vectors(self, vectors: Array) -> tuple[Array, Array]:
        """As ``of_functionals``, given the representatives."""
        return self._span.extend(vectors, self._noise * self._span.norms(vectors))


class SketchedNorm:
    """A fixed number of coordinates, whatever the number of functionals.

    The part of a functional in a *focus*, a few directions that hold most of the residuals, is
    measured exactly. The rest is projected on Gaussian vectors, which gives its squared norm times
    χ²/k; those are scaled to fall short only with the probability ``SKETCH_FAILURE``.
    """

    def __init__(self, X: InnerProduct, dtype: type) -> None:
        quantile = 2 * gammaincinv(_SKETCH_SIZE / 2, SKETCH_FAILURE)
        noise = X.white_noise(_SKETCH_SIZE) / np.sqrt(quantile)
        self._X, self._random = X, noise[::2] + 1j * noise[1::2] if dtype is complex else noise
        self._tests = self._random

    def focus(self, functionals: Array) -> None:
        """Focus on the leading directions of some functionals. Earlier coordinates become void."""
        X, representatives = self._X, self._X.riesz(functionals)
        gram = total(X.comm, representatives.conj() @ functionals.T)
        scales = np.sqrt(np.maximum(gram.diagonal().real, np.finfo(float).tiny))
        values, vectors = X.comm.bcast(np.linalg.eigh(gram / scales / scales[:, None]))
        leading = np.flatnonzero(values > 1e-8 * values[-1])[-_FOCUS_SIZE:]
        focus = (
            vectors[:, leading] / scales[:, None] / np.sqrt(values[leading])
        ).T @ representatives
        overlap = total(X.comm, self._random @ X.matrix(focus).T)
        self._tests = np.vstack([focus.conj(), self._random - overlap @ focus.conj()])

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
