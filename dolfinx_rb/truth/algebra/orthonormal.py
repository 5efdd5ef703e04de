"""A growing orthonormal set of distributed vectors."""

from collections.abc import Callable

import numpy as np

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import total

_STABLE_SHRINKAGE = 0.5  # A vector that keeps this much of its norm needs no further pass.
_BLOCK = 32
_MOST_PASSES = 12


def padded(array: Array, width: int) -> Array:
    """Return an array with zeros appended along its last axis."""
    result = np.zeros((*array.shape[:-1], width), array.dtype)
    result[..., : array.shape[-1]] = array
    return result


class Orthonormal:
    """Vectors that are orthonormal in the product (x, y) = y^H weight(x)."""

    def __init__(
        self, comm: Comm, length: int, dtype: type, weight: Callable[[Array], Array] = np.asarray
    ) -> None:
        self._comm, self._weight = comm, weight
        self._store: Array = np.empty((0, length), dtype)
        self.size = 0

    @property
    def vectors(self) -> Array:
        """The vectors, as rows."""
        return self._store[: self.size]

    def norms(self, rows: Array) -> Array:
        """Return the norms of other vectors."""
        return np.sqrt(np.maximum(total(self._comm, np.vecdot(rows, self._weight(rows)).real), 0))

    def _remove(self, rows: Array, basis: Array) -> Array:
        """Subtract the projection on a basis, in place, and return its coordinates."""
        if not len(basis):
            return np.zeros((*rows.shape[:-1], 0), rows.dtype)
        coordinates = total(self._comm, self._weight(rows).conj() @ basis.T).conj()
        rows -= coordinates @ basis
        return coordinates

    def _sweep(self, rows: Array, floors: Array) -> tuple[Array, Array, Array]:
        """One block Gram-Schmidt pass. Returns new vectors, coordinates, and dropped norms."""
        coordinates = padded(self._remove(rows, self.vectors), self.size + len(rows))
        dropped, kept = self.norms(rows), 0
        for k in np.flatnonzero(dropped > floors):
            row, norm = rows[k].copy(), dropped[k]
            for _ in range(3 if kept else 0):
                coordinates[k, self.size : self.size + kept] += self._remove(row, rows[:kept])
                before, norm = norm, float(self.norms(row))
                if norm > _STABLE_SHRINKAGE * before or norm <= floors[k]:
                    break
            dropped[k] = norm
            if norm > floors[k]:
                rows[kept], coordinates[k, self.size + kept], dropped[k] = row / norm, norm, 0
                kept += 1
        return rows[:kept], coordinates[:, : self.size + kept], dropped

    def extend(self, rows: Array, floors: Array) -> tuple[Array, Array]:
        """Add what is new in ``rows``, leaving out remainders whose norm is at most ``floors``.

        Returns:
            Each row's coordinates in the grown set, and a bound on the norm they leave out.
        """
        blocks = range(0, max(1, len(rows)), _BLOCK)
        parts = [self._extend(rows[k : k + _BLOCK], floors[k : k + _BLOCK]) for k in blocks]
        coordinates = np.vstack([padded(part[0], self.size) for part in parts])
        return coordinates, np.concatenate([part[1] for part in parts])

    def _extend(self, rows: Array, floors: Array) -> tuple[Array, Array]:
        new, first, dropped = self._sweep(rows.astype(self._store.dtype), floors)
        coordinates = first[:, : self.size]
        # Normalising magnified the round-off along the old vectors, so pass again.
        for _ in range(_MOST_PASSES if len(new) else 0):
            weights = first[:, self.size :]
            new, again, dropped_again = self._sweep(new, np.full(len(new), 1e-10))
            first = weights @ again
            first[:, : self.size] += coordinates
            coordinates, dropped = first[:, : self.size], dropped + np.abs(weights) @ dropped_again
            if (
                not dropped_again.any()
                and (np.abs(np.diag(again, self.size)) > _STABLE_SHRINKAGE).all()
            ):
                break
        else:  # Round-off in the product hides their directions, so leave the unit vectors out.
            dropped = dropped + np.abs(first[:, self.size :]).sum(axis=1)
            new, first = new[:0], coordinates
        if self.size + len(new) > len(self._store):
            grown = np.empty((3 * (self.size + len(new)) // 2, new.shape[1]), self._store.dtype)
            grown[: self.size] = self.vectors
            self._store = grown
        self._store[self.size : self.size + len(new)] = new
        self.size += len(new)
        return first, dropped
