"""The table of all real coefficient functions θ(μ) of a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.coefficients.polynomial import Polynomial

_DIFFERENCE_STEP = 1e-6


class NotFiniteError(ValueError):
    """A coefficient is NaN or infinite at a point."""


@dataclass(frozen=True, eq=False)
class SampledEntries:
    """Interpolation coefficients computed from entries of the user's form.

    Attributes:
        term: The label of the form, and the position of the term in its split.
        entries: For each entry, its row, its column, and 1 for an imaginary part. Dofs are
            numbered in the order of their keys.
        weights: Maps the entries to the coefficients.
        width: The length of each parameter range.
        sampler: Computes the entries. It belongs to a problem, so it is never saved.
        version: How the form is split and the dofs are oriented: 1 as in format version 1, 2 as in
            later ones, and 3 if a moving mesh's regions are split off first.
        logarithmic: The components whose steps of differences are relative to their values.
    """

    term: tuple[str, int]
    entries: Array
    weights: Array
    width: Array
    sampler: Callable[[Array], Array] | None = field(default=None, metadata={"saved": False})
    version: int = 2
    logarithmic: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.weights.shape[1]

    def __call__(self, mus: Array) -> Array:
        if self.sampler is None:
            raise ValueError("This model needs its problem: use rb.load(path, problem=problem)")
        return self.sampler(mus) @ self.weights

    def gradient(self, mus: Array) -> Array:
        """Return the ``(n, size, p)`` derivatives, by central differences."""
        slopes = []
        for k, direction in enumerate(np.eye(len(self.width))):
            h = _DIFFERENCE_STEP * (mus[:, [k]] if k in self.logarithmic else self.width[k] or 1)
            slopes.append((self(mus + h * direction) - self(mus - h * direction)) / (2 * h))
        return np.stack(slopes, axis=-1)


type Interpolant = Polynomial | SampledEntries
type Group = tuple[Expr, int | None]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Columns θ(μ), in groups: an expression, alone or times each function of an interpolant."""

    dim: int
    groups: tuple[Group, ...]
    interpolants: tuple[Interpolant, ...]

    @cached_property
    def starts(self) -> list[int]:
        """The first column of each group, then the number of columns."""
        widths = [1 if k is None else self.interpolants[k].size for _, k in self.groups]
        return np.cumsum([0, *widths]).tolist()

    @cached_property
    def _plan(self) -> tuple[Array, Array, list[tuple[slice, Expr, int | None]]]:
        """Most columns are 1 or a parameter; one matrix product gives all of those."""
        slopes, offsets = np.zeros((self.dim, self.starts[-1])), np.zeros(self.starts[-1])
        rest = []
        for (theta, k), start, stop in zip(self.groups, self.starts, self.starts[1:], strict=False):
            if k is None and theta[0] == "mu":
                slopes[theta[1], start] = 1
            elif k is None and theta == expression.ONE:
                offsets[start] = 1
            else:
                rest.append((slice(start, stop), theta, k))
        return slopes, offsets, rest

    def __call__(self, mus: Array) -> Array:
        slopes, offsets, rest = self._plan
        table = mus @ slopes + offsets
        if rest:
            values = [interpolant(mus) for interpolant in self.interpolants]
            for columns, theta, k in rest:
                factor = expression.evaluate(theta, mus)[:, None]
                table[:, columns] = factor if k is None else factor * values[k]
            if not np.isfinite(table).all():
                mu = mus[np.argmin(np.isfinite(table).all(axis=1))]
                raise NotFiniteError(
                    f"A coefficient of the forms is not finite at mu = {mu.tolist()}"
                )
        return table

    def gradient(self, mus: Array) -> Array:
        """Return the ``(n, columns, p)`` derivatives."""
        known = [(f(mus), f.gradient(mus)) for f in self.interpolants]
        slopes = []
        for theta, k in self.groups:
            slope = expression.gradient(theta, mus)[:, None, :]
            if k is not None:
                factor = expression.evaluate(theta, mus)[:, None, None]
                slope = slope * known[k][0][:, :, None] + factor * known[k][1]
            slopes.append(slope)
        return np.concatenate(slopes, axis=1)

    def pull_back(self, mus: Array, sensitivities: Array) -> Array:
        """Turn ``(n, outputs, columns)`` derivatives by θ into derivatives by μ."""
        return sensitivities @ self.gradient(mus)

    def selected(self, wanted: Array) -> "Coefficients":
        """Return the table of some whole groups, given a mask of their columns."""
        spans = zip(self.groups, self.starts, self.starts[1:], strict=False)
        groups = [group for group, start, stop in spans if wanted[start:stop].any()]
        used = sorted({k for _, k in groups if k is not None})
        groups = [(theta, None if k is None else used.index(k)) for theta, k in groups]
        return Coefficients(self.dim, tuple(groups), tuple(self.interpolants[k] for k in used))
