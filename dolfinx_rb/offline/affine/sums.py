"""Affine sums whose coefficients are the columns of one table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.summand import Summand
from dolfinx_rb.online.coefficients.table import Coefficients, Group, Interpolant
from dolfinx_rb.online.reduced.system import Span


@dataclass(frozen=True, eq=False)
class AffineSum:
    """Σ θ_q values[q], with θ the columns ``span`` of the coefficient table.

    Attributes:
        groups: The coefficients of those columns.
        error: Applied to abs(table), it estimates the interpolation error, and bounds the
            round-off of loads that come from liftings.
        tested_error: The same when tested with the goal's dual solutions, of unit norm.
        interpolations: Each interpolated term, with the column that weighs its error.
    """

    span: Span
    groups: list[Group]
    values: Any
    error: Array
    tested_error: Array
    interpolations: list[tuple[int, Summand]]


def tabulate(
    sums: list[list[Summand]], dim: int, interpolants: list[Interpolant]
) -> tuple[Coefficients, list[AffineSum]]:
    """Give every coefficient of some sums its column in one table."""
    summands = [summand for each in sums for summand in each]
    groups = [summand.group for summand in summands]
    # After the terms come the bare θ of each interpolated one, which weigh its error.
    groups += [(summand.group[0], None) for summand in summands if summand.interpolation_error]
    table = Coefficients(dim, tuple(groups), tuple(interpolants))
    width = table.starts[-1]
    error_columns = iter(range(table.starts[len(summands)], width))
    tabulated, start = [], 0
    for each in sums:
        values, error = [value for summand in each for value in summand.values], np.zeros(width)
        stop = start + len(values)
        error[start:stop] = [summand.round_off for summand in each for _ in summand.values]
        tested, interpolations = error.copy(), []
        for summand in each:
            if summand.interpolation_error:
                column = next(error_columns)
                error[column], tested[column] = summand.interpolation_error, summand.tested_error
                interpolations.append((column, summand))
        own = [summand.group for summand in each]
        tabulated.append(AffineSum((start, stop), own, values, error, tested, interpolations))
        start = stop
    return table, tabulated
