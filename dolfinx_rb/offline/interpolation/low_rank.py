"""The leading modes of a table of Chebyshev coefficients, and what they leave of it."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.pointwise.chebyshev import Block, Expansions

_TRUSTED = 1e-11  # A Gram matrix gives the modes whose eigenvalues are above this share.
_AT_A_TIME = 400
_CHUNK_ENTRIES = 1 << 21


class LowRank:
    """C ≈ (C W) Wᵀ, so that the coefficient functions are θ_q(μ) = Σ_n W[n, q] T_n(μ). Collective.

    Attributes:
        directions: The orthonormal columns of W. The first is the constant, so θ_0 = 1.
    """

    def __init__(self, comm: Comm, expansions: Expansions) -> None:
        self._comm, self._expansions = comm, expansions
        self.directions = np.eye(len(expansions.degrees), 1)

    def _rests(self, count: int) -> Iterator[Block]:
        """Yield C - C W Wᵀ for the first columns of W."""
        W = self.directions[:, :count]
        step = max(1, _CHUNK_ENTRIES // len(W))
        for rows, columns, values in self._expansions.blocks:
            if count == 1:
                yield Block(rows, columns, values * (columns > 0))
                continue
            for start in range(0, len(rows), step):
                part = values[start : start + step]
                rest = -(part @ W[columns]) @ W.T
                rest[:, columns] += part
                yield Block(rows[start : start + step], np.arange(len(W)), rest)

    def grow(self) -> bool:
        """Add the leading modes of what is left, with the rows weighted; tell if there were any."""
        (size, count), weights = self.directions.shape, self._expansions.weights
        gram = np.zeros((size, size))
        for rows, columns, rest in self._rests(count):
            weighted = weights[rows, None] * rest
            gram[np.ix_(columns, columns)] += weighted.T @ weighted
        gram, new = total(self._comm, gram), None
        if count == size or not gram.any():
            return False
        if self._comm.rank == 0:
            leading = (max(count, size - _AT_A_TIME), size - 1)
            values, vectors = scipy.linalg.eigh(gram / gram.max(), subset_by_index=leading)
            new = vectors[:, values > _TRUSTED * values[-1]][:, ::-1]
            new = np.linalg.qr(np.hstack([self.directions, new]))[0][:, count:]
        self.directions = np.hstack([self.directions, self._comm.bcast(new)])
        return True

    def radii(self, count: int) -> Array:
        """Bound the error of each coefficient with that many modes, by |T_n| ≤ 1."""
        radii = self._expansions.remainders.copy()
        for rows, _, rest in self._rests(count):
            radii[rows] += np.abs(rest).sum(axis=1)
        return radii[self._expansions.row_of_point]

    def modes(self, count: int) -> Iterator[Array]:
        """Yield the columns of C W, with an entry for each coefficient."""
        modes = np.zeros((count, len(self._expansions.remainders)))
        for rows, columns, values in self._expansions.blocks:
            modes[:, rows] = (values @ self.directions[columns, :count]).T
        for mode in modes:
            yield mode[self._expansions.row_of_point]
