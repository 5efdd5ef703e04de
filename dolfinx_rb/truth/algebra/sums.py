"""Many weighted sums of the same matrices, and their products with vectors."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.truth.algebra.operator import Operator, combine

_SUMS_AT_A_TIME = 12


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


class Family:
    """Matrices of one size that are applied to the same vectors. Those of one pattern share work.

    Making and applying a family are collective.
    """

    def __init__(self, members: Sequence[Operator]) -> None:
        self._members, self._groups = members, [[0]]
        for q, (A, B) in enumerate(itertools.pairwise(members), 1):
            if anywhere(A.comm, not A.has_pattern_of(B)):
                self._groups.append([])
            self._groups[-1].append(q)

    def images(self, x: Array) -> Array:
        """Return the rows A_q x."""
        groups = ([self._members[q] for q in group] for group in self._groups)
        return np.array([y for A, *others in groups for y in A.images_with(others, x)])

    def sums_times(self, weights: Array, vectors: Array) -> Array:
        """Return Σ_q weights[k, q] A_q x_k for each row x_k. The weights are real."""
        real = all(A.real for A in self._members)
        result = np.zeros(vectors.shape, vectors.dtype if real else complex)
        for group in self._groups:
            first = self._members[group[0]]
            for k, entries in enumerate(self._sums(group, weights[:, group])):
                result[k] += first.with_entries(entries)(vectors[k])
        return result

    def _sums(self, group: list[int], weights: Array) -> Iterator[Array]:
        entries = [self._members[q].entries for q in group]
        if len(weights) == 1:  # That would not repay a copy of all entries.
            terms = (weight * each for weight, each in zip(weights[0], entries, strict=True))
            yield sum(terms, start=np.zeros(1))
            return
        stacked = np.array(entries)
        for start in range(0, len(weights), _SUMS_AT_A_TIME):
            yield from weights[start : start + _SUMS_AT_A_TIME] @ stacked
