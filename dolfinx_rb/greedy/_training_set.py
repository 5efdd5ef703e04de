"""A training set spread over ranks, and the last bound seen at each of its points."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_rb._support import Array, Comm, hashing
from dolfinx_rb._support.collective import total

type Subset = Array  # This rank's slots of a set of points.

UNSEEN = -1
_CHUNK = 1 << 15
_NO_INDEX = np.iinfo(np.int64).max


class Pick(NamedTuple):
    """The largest bound in a subset, and the index of its point."""

    bound: float
    point: int


def chunks(subset: Subset) -> list[Subset]:
    """Cut a subset into pieces, so that no temporary grows with the training set."""
    return [subset[start : start + _CHUNK] for start in range(0, len(subset), _CHUNK)]


class TrainingSet:
    """Points in a seeded random order, dealt to the ranks in turn.

    Any range of that order is a random subset that is the same for every rank count and is
    spread evenly. A rank keeps an index, a bound and a stamp for each of its points.

    Args:
        rows: Returns the points of given indices.
        size: The number of points.
    """

    def __init__(self, rows: Callable[[Array], Array], size: int, comm: Comm, seed: int) -> None:
        self.rows, self.size, self.comm = rows, size, comm
        held = len(range(comm.rank, size, comm.size))
        self._slot_type = np.int32 if held < 2**31 else np.int64
        self.indices = np.empty(held, np.int64)
        for slots in chunks(self.between(0, size)):
            positions = slots.astype(np.int64) * comm.size + comm.rank
            self.indices[slots] = hashing.permute(positions, size, seed, stream=1)
        self.bounds = np.full(held, np.inf)
        self.stamps = np.full(held, UNSEEN, np.int32)  # Which model gave the bound.

    def between(self, start: int, stop: int) -> Subset:
        """Return the points at the positions ``start`` to ``stop`` of the random order."""
        ends = (min(end, self.size) for end in (start, stop))
        first, last = (len(range(self.comm.rank, end, self.comm.size)) for end in ends)
        return np.arange(first, last, dtype=self._slot_type)

    def everything(self) -> Subset:
        """Return all points."""
        return self.between(0, self.size)

    def points(self, subset: Subset) -> Array:
        """Return this rank's points of a subset."""
        return self.rows(self.indices[subset])

    def count(self, subset: Subset) -> int:
        """Return the size of a subset over all ranks."""
        return int(total(self.comm, np.array(len(subset))))

    def above(self, subset: Subset, level: float) -> Subset:
        """Return the points whose last bound exceeds ``level``."""
        parts = [slots[self.bounds[slots] > level] for slots in chunks(subset)]
        return np.concatenate([subset[:0], *parts])

    def worst(self, subset: Subset) -> Pick:
        """Return the largest bound; ties go to the lowest index."""
        best = (-np.inf, -_NO_INDEX)
        for slots in chunks(subset):
            bounds = self.bounds[slots]
            top = bounds.max()
            best = max(best, (float(top), -int(self.indices[slots[bounds == top]].min())))
        bound, negative_index = self.comm.allreduce(best, op=max)
        return Pick(bound, -negative_index)

    def successive_maxima(self, subset: Subset, levels: Array) -> Subset:
        """For each of the rising ``levels``, take the point with the least bound not below it."""
        slots = subset[self.bounds[subset] >= levels[0]]
        bounds, indices = self.bounds[slots], self.indices[slots]
        bands = np.searchsorted(levels, bounds, side="right") - 1
        # A level whose own band is empty would repeat the point of the next band.
        smallest = self._least(bands, bounds, np.full(len(levels), np.inf))
        tied = bounds == smallest[bands]
        first = self._least(bands[tied], indices[tied], np.full(len(levels), _NO_INDEX))
        return slots[indices == first[bands]]

    def largest(self, subset: Subset, count: int) -> Subset:
        """Return about ``count`` points with the largest bounds, found by bisection.

        Points with nearly equal bounds are taken or left together.
        """
        bounds = self.bounds[subset].view(np.int64)  # Ordered as the floats, which are positive.
        threshold, kept = 0, subset
        for shift in (56, 48, 40):
            digits = (bounds - threshold) >> shift
            counts = total(self.comm, np.bincount(np.minimum(digits, 256), minlength=257))
            enough = np.flatnonzero(np.cumsum(counts[::-1])[::-1] >= count)
            threshold += int(enough.max(initial=0)) << shift
            kept, bounds = kept[bounds >= threshold], bounds[bounds >= threshold]
        return kept

    def _least(self, bands: Array, values: Array, least: Array) -> Array:
        np.minimum.at(least, bands, values)
        self.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return least
