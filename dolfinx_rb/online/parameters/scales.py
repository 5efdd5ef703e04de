"""The map from the unit cube to a box whose axes are linear or logarithmic."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_rb._support import Array


def straightened(mus: Array, logarithmic: tuple[int, ...]) -> Array:
    """Replace some components by their logarithms."""
    if not logarithmic:
        return mus
    result, axes = np.array(mus, float), list(logarithmic)
    result[..., axes] = np.log(np.maximum(result[..., axes], np.finfo(float).tiny))
    return result


class Scales(NamedTuple):
    """μ = lower + t (upper - lower); or along the logarithmic axes, μ = lower (upper / lower)^t."""

    lower: Array
    upper: Array
    logarithmic: tuple[int, ...] = ()

    def from_unit(self, unit: Array) -> Array:
        """Return μ, for t along the last axis of an array."""
        low, high, axes = self.lower, self.upper, list(self.logarithmic)
        if len(axes) == len(low):
            return np.minimum(low * (high / low) ** unit, high)
        mus = low + (high - low) * unit
        if axes:
            mus[..., axes] = low[axes] * (high[axes] / low[axes]) ** unit[..., axes]
        return np.minimum(mus, high)

    def straightened(self, mus: Array) -> Array:
        """Replace the logarithmic components by their logarithms."""
        return straightened(mus, self.logarithmic)

    def to_unit(self, mus: Array) -> Array:
        """Return t. It is 0 for a component that is held fixed."""
        steps, widths = self.straightened(mus) - self.straightened(self.lower), self.widths
        return steps / np.where(widths > 0, widths, 1)

    @property
    def widths(self) -> Array:
        """The lengths of the straightened ranges."""
        return self.straightened(self.upper) - self.straightened(self.lower)

    @property
    def middle(self) -> Array:
        """The point with t = 1/2."""
        middle, axes = (self.lower + self.upper) / 2, list(self.logarithmic)
        middle[axes] = self.from_unit(np.full(len(middle), 0.5))[axes]
        return middle

    def logarithmic_among(self, axes: Iterable[int]) -> tuple[int, ...]:
        """Return those of some axes that are logarithmic."""
        return tuple(sorted(set(axes) & set(self.logarithmic)))

    def along(self, axes: list[int]) -> "Scales":
        """Keep some of the axes."""
        logarithmic = tuple(place for place, k in enumerate(axes) if k in self.logarithmic)
        return Scales(self.lower[axes], self.upper[axes], logarithmic)
