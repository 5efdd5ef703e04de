"""Chebyshev expansions of a form's coefficients in the parameters, with proven remainders."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import together
from dolfinx_rb.online.checks import limits
from dolfinx_rb.truth.pointwise.formula import Formula

_CHUNK_ENTRIES = 1 << 19
_THRESHOLDS = 3.0 ** -np.arange(12)  # Of the tolerance; smaller coefficients may be dropped.


class Block(NamedTuple):
    """Some rows of the table of Chebyshev coefficients, in the columns that they need."""

    rows: Array
    columns: Array
    values: Array


class Expansions:
    """c_j(μ, y_k) = Σ_n C[row, n] T_n(μ) within ``remainders[row]``, on the whole box.

    Points whose formula and data are equal share a row. Each rank has the rows of its own points,
    and all have the same columns. Making it is collective.

    Args:
        sensitivities: For each c_j(y_k), about how much a unit error in it matters.
        tolerance: For the remainders times those.

    Attributes:
        axes: The parameter components that the coefficients vary with.
        degrees: ``(columns, axes)``, the degrees n. The first column is the constant.
        blocks: The table C.
        row_of_point: For each c_j(y_k), in the order of ``Assembler``, its row.
        weights: For each row, its largest sensitivity.
    """

    def __init__(
        self,
        comm: Comm,
        axes: list[int],
        formulas: Sequence[Formula],
        sensitivities: Array,
        tolerance: float,
        report: Callable[[str], None],
    ) -> None:
        self.axes = axes
        with together(comm):
            starts = np.cumsum([0, *(formula.rows for formula in formulas)])
            rows = (x.row_of_point + start for x, start in zip(formulas, starts, strict=False))
            self.row_of_point = np.concatenate([np.zeros(0, int), *rows])
            self.weights, self.remainders = np.zeros((2, starts[-1]))
            np.maximum.at(self.weights, self.row_of_point, sensitivities)
            self._tolerances = tolerance / np.maximum(self.weights, np.finfo(float).tiny ** 0.5)
            plans = [
                (x, start, x.degrees(self._tolerances[start : start + x.rows] / 2))
                for x, start in zip(formulas, starts, strict=False)
            ]
            found, done = [], 0
            for plan in plans:
                for block in self._expand(*plan):
                    found.append(block)
                    done += len(block.rows)
                    report(f"{done / starts[-1]:.0%} of the coefficients are expanded")
        self._share_columns(comm, found)

    def _expand(self, formula: Formula, start: int, needed: Array) -> Iterator[Block]:
        """Yield blocks whose columns are named by their degrees."""
        grids, which = np.unique(needed, axis=0, return_inverse=True)
        for k, degrees in enumerate(grids):
            members, count = np.flatnonzero(which.ravel() == k), int((degrees + 1).prod())
            names = np.indices(degrees + 1).reshape(len(degrees), count).T
            for own in np.array_split(
                members, min(len(members), 1 + len(members) * count // _CHUNK_ENTRIES)
            ):
                rows, (values, errors) = start + own, formula.interpolate(degrees, own)
                # Since |T_n| ≤ 1, a coefficient that is dropped adds its size to the remainder.
                sizes = np.abs(values) / self._tolerances[rows, None]
                small = sizes.max(axis=0)[:, None] < _THRESHOLDS
                allowed = (sizes @ small).max(axis=0) <= 0.5
                dropped = small[:, allowed.argmax()] & allowed.any()
                self.remainders[rows] = errors + np.abs(values) @ dropped
                yield Block(rows, names[~dropped], values[:, ~dropped])

    def _share_columns(self, comm: Comm, found: list[Block]) -> None:
        """Number the degrees that the ranks need. If a file cannot hold all, keep the largest."""
        constant = np.zeros((1, len(self.axes)), int)
        names = np.vstack([constant, *(block.columns for block in found)])
        sizes = [(self.weights[x.rows, None] * np.abs(x.values)).max(axis=0) for x in found]
        own, of_name = np.unique(names, axis=0, return_inverse=True)
        strengths = np.zeros(len(own))
        np.maximum.at(strengths, of_name.ravel(), np.concatenate([[np.inf], *sizes]))
        gathered = comm.allgather((own, strengths))
        degrees, places = np.unique(
            np.vstack([x for x, _ in gathered]), axis=0, return_inverse=True
        )
        strengths = np.zeros(len(degrees))
        np.maximum.at(strengths, places.ravel(), np.concatenate([x for _, x in gathered]))
        kept = np.sort(np.argsort(-strengths, kind="stable")[: limits.POLYNOMIAL_TERMS])
        numbers = np.full(len(degrees), -1)
        numbers[kept], self.degrees = np.arange(len(kept)), degrees[kept]
        first = sum(len(x) for x, _ in gathered[: comm.rank])
        columns = numbers[places.ravel()[first + of_name.ravel()]]
        ends = np.cumsum([1, *(len(block.columns) for block in found)])
        self.blocks = []
        for (rows, _, values), each in zip(found, np.split(columns, ends)[1:], strict=False):
            self.remainders[rows] += np.abs(values) @ (each < 0)
            self.blocks.append(Block(rows, each[each >= 0], values[:, each >= 0]))
