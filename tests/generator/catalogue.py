"""The form structures, and the one that a seed gets."""

import functools
import hashlib
import importlib
import inspect
import itertools
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

from generator import kinds


@dataclass(frozen=True)
class Structure:
    """A kind of problem and one of its variants. Its problems share their compiled forms."""

    function: Callable
    variant: tuple

    @property
    def kind(self):
        return self.function.__name__

    @property
    def name(self):
        return f"{self.kind}({', '.join(map(str, self.variant))})"

    def draw(self, rng, comm):
        return self.function(rng, comm, *self.variant)


@functools.cache
def structures():
    """Return the variants of every function in `kinds/` that is marked with `@kind`."""
    found = []
    for entry in pkgutil.iter_modules(kinds.__path__):
        module = importlib.import_module(f"{kinds.__name__}.{entry.name}")
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                found += [Structure(function, each) for each in getattr(function, "variants", ())]
    return found


def structure_of(seed):
    """Draw lots, so that a new structure takes its share of the seeds and moves no others."""
    first = max(s.function.first_seed for s in structures() if s.function.first_seed <= seed)
    sharing = [s for s in structures() if s.function.first_seed == first]
    return max(sharing, key=lambda s: hashlib.sha256(f"{seed} {s.name}".encode()).digest())


def first_seeds(count, wanted, *, start=0):
    """Return the first seeds from `start` on for whose structure `wanted` is true."""
    start = max(start, min(s.function.first_seed for s in structures() if wanted(s)))
    seeds = (seed for seed in itertools.count(start) if wanted(structure_of(seed)))
    return list(itertools.islice(seeds, count))
