"""Random numbers and permutations that can be read at any index.

A rank computes just the entries it needs, and gets the same ones for any rank count.
"""

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_rb._support import Array

_ROUNDS = 6


def _mix(x: Array) -> Array:
    """Scramble 64-bit words in place, with the constants of SplitMix64 (Steele, Lea, Flood)."""
    x *= np.uint64(0x9E3779B97F4A7C15)
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return x


def _keys(seed: int, stream: int, count: int) -> Array:
    return np.random.SeedSequence([seed, stream]).generate_state(count, np.uint64)


def uniform(index: ArrayLike, columns: int, seed: int, stream: int = 0) -> Array:
    """Return the given rows of an endless table of uniform numbers in (0, 1)."""
    words = _mix(np.asarray(index).astype(np.uint64)[:, None] + _keys(seed, stream, columns))
    words >>= np.uint64(12)
    return (words.view(np.int64) + 0.5) * 2.0**-52


def permute(index: ArrayLike, size: int, seed: int, stream: int = 0) -> Array:
    """Apply a pseudo-random permutation of ``range(size)``.

    A Feistel network permutes a slightly larger square; values that land outside the range go
    through it again.
    """
    side = int(np.ceil(np.sqrt(size))) + 1
    base = np.uint64(side)
    keys = _keys(seed, stream, _ROUNDS)

    def encrypt(x: Array) -> Array:
        left = x // base
        right = x - left * base
        for key in keys:
            left += ((_mix(right + key) >> np.uint64(32)) * base) >> np.uint64(32)
            left, right = right, np.minimum(left, left - base)  # Unsigned: reduces modulo base.
        return left * base + right

    result = encrypt(np.asarray(index).astype(np.uint64))
    outside = np.flatnonzero(result >= size)
    while outside.size:
        result[outside] = encrypt(result[outside])
        outside = outside[result[outside] >= size]
    return result.view(np.int64)
