"""The POD of a term's snapshots, and DEIM's choice of entries, on distributed data."""

from typing import Any

import numpy as np

from dolfinx_rb._support import Array, Comm
from dolfinx_rb.truth.algebra.orthonormal import Orthonormal, padded

NUMERICAL_RANK = 1e-13


class Snapshots:
    """An orthonormal basis of the snapshots seen so far, which are not kept themselves."""

    def __init__(self, comm: Comm, length: int) -> None:
        self._span = Orthonormal(comm, length, float)
        self._coordinates = np.zeros((0, 0))

    def add(self, snapshots: Array, floor: float) -> Array:
        """Add snapshots, and return the size of each new direction above ``floor``."""
        before = self._span.size
        new, _ = self._span.extend(snapshots, np.full(len(snapshots), floor))
        self._coordinates = np.vstack([padded(self._coordinates, self._span.size), new])
        return np.abs(new[:, before:]).max(axis=0)

    def modes(self) -> Array:
        """Return the POD modes, up to the numerical rank."""
        if not self._span.size:
            return self._span.vectors
        _, values, directions = np.linalg.svd(self._coordinates, full_matrices=False)
        return directions[values > NUMERICAL_RANK * values[0]] @ self._span.vectors


def choose_entries(comm: Comm, modes: Array, labels: Array, extra: Array) -> tuple[Array, Array]:
    """Choose an entry for each mode, where the earlier modes interpolate it worst.

    This is the rule of DEIM (Chaturantabut and Sorensen).

    Returns:
        The labels, and at those entries the values of the modes followed by those of ``extra``.
    """
    count = len(modes)
    residuals = np.empty_like(modes)
    chosen, table = np.zeros(count, np.int64), np.zeros((count + len(extra), count))
    multipliers = np.zeros((count, count))  # The modes in terms of the scaled residuals.
    for k, mode in enumerate(modes):
        residuals[k] = mode - multipliers[k, :k] @ residuals[:k]
        sizes = np.abs(residuals[k]).astype(np.float32)  # Rounded, so that near ties are ties.
        offer: tuple[float, int, Any] = (-1.0, 0, None)
        if len(sizes):
            tied = np.flatnonzero(sizes == sizes.max())
            at = tied[labels[tied].argmin()]
            column = modes[:, at] - multipliers[:, :k] @ residuals[:k, at]
            values = np.concatenate([modes[:, at], extra[:, at]])
            offer = (float(sizes[at]), -int(labels[at]), (column, values))
        _, label, (column, table[:, k]) = comm.allreduce(
            offer, op=lambda x, y: x if x[:2] >= y[:2] else y
        )
        chosen[k], multipliers[:, k] = -label, column
        residuals[k] /= column[k]
    return chosen, table
