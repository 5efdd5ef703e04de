"""Many weighted sums of the same matrices, on one pattern."""

from collections.abc import Sequence

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.truth.algebra.operator import Operator, combine


def _places(A: Operator) -> Array:
    """Return an increasing number for each stored entry, from its row and its column."""
    rows = A.local_rows()
    starts = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(starts, np.diff(rows.indptr)) + rows.indices


class Sums:
    """Gives Σ w_q A_q faster than ``combine`` does, once the terms' places have been found.

    Attributes:
        pattern: Has an entry wherever a term has one: the number of such terms.
    """

    def __init__(self, terms: Sequence[Operator]) -> None:
        marks = [A.with_entries(np.ones(len(A.entries))) for A in terms]
        self.pattern = combine(np.ones(len(terms)), marks)
        whole = _places(self.pattern)
        self._parts = [(A.entries, np.searchsorted(whole, _places(A))) for A in terms]

    def __call__(self, weights: Array) -> Operator:
        """Return the sum for real weights, the same on all ranks."""
        used = [(w, *part) for w, part in zip(weights, self._parts, strict=True) if w]
        dtype = np.result_type(float, *(part for _, part, _ in used))
        entries = np.zeros(len(self.pattern.entries), dtype)
        for weight, part, positions in used:
            np.add.at(entries, positions, weight * part)
        return self.pattern.with_entries(entries)
