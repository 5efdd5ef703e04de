"""Tables of a transient model's inputs, with a row for each instant.

Such a table is read as one of points, whose parameters are the time and some of the inputs.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.files.tables import ArrayTable, TextTable, open_table
from dolfinx_rb.files.tables.subset import UnnamedError
from dolfinx_rb.online.parameters.cells import is_missing, is_number
from dolfinx_rb.online.parameters.space import ParameterSpace

type _Table = ArrayTable | TextTable

_TIME = ("time", "t")
_LARGEST = float(np.finfo(np.float32).max)  # Arrays may have single precision.
_SIX_DIGITS = 5e-6  # The most that rounding to them changes a number, relative to its size.
_LEAST_SLACK, _MOST_SLACK = 1e-3, 0.25  # Of the time to the nearest other instant.


def _unbounded(names: Sequence[str]) -> ParameterSpace:
    ends = np.full(len(names), _LARGEST)
    return ParameterSpace(tuple(names), ((),) * len(names), -ends, ends)


@contextmanager
def _open(
    path: str | os.PathLike[str],
    name: str,
    inputs: Sequence[str],
    encoding: str | None,
    decimal: str | None,
) -> Iterator[tuple[_Table, bool]]:
    """Yield the table, and whether it has names. Without them it needs all inputs, in order."""
    clocks = [each for each in _TIME if each not in inputs]
    with ExitStack() as stack:

        def table_of(names: Sequence[str], *, some: bool = False) -> _Table:
            space = _unbounded(names)
            return stack.enter_context(open_table(path, name, space, encoding, decimal, some=some))

        def either_way() -> tuple[_Table, bool]:
            try:
                return table_of([*clocks, *inputs], some=True), True
            except UnnamedError as error:
                for names in ([*clocks[:1], *inputs], inputs):
                    with suppress(ValueError):
                        return table_of(names), False
                raise ValueError(
                    f"{error}, which matches none of the inputs {list(inputs)}. Without a header, "
                    "a history needs a column of numbers for each input in that order, perhaps "
                    "after the time."
                ) from None

        yield either_way()


def _may_be_input(header: str, column: list[str], *, first: bool, all_given: bool) -> bool:
    """Tell a column that may be a misspelt input from row names, notes and empty space."""
    if not header and (first or not any(column)):
        return False
    words = [cell for cell in column if cell[:1].isalpha() and not is_missing(cell)]
    return any(map(is_number, column)) or not (words or all_given)


def _require_known_columns(
    table: _Table, cells: list[list[str]], name: str, inputs: Sequence[str]
) -> None:
    given = [each for each in inputs if each in table.space.names]
    unknown = list(table.unused_names) if isinstance(table, ArrayTable) else []
    for k, header in enumerate(table.extra_names):
        column = [row[k] for row in cells]
        if _may_be_input(header, column, first=k == 0, all_given=len(given) == len(inputs)):
            unknown.append(header)
    if unknown:
        raise ValueError(
            f"{name}: the column {unknown[0][:60]!r} matches neither the time nor one of the "
            f"inputs {list(inputs)}; rename or remove it"
        )
    if not given:
        raise ValueError(f"{name} has no column for any of the inputs {list(inputs)}")


def _mismatches(given: Array, times: Array) -> Array:
    """Return the places at which some times are not the instants, rounded as tables hold them."""
    steps = np.pad(np.diff(times), 1, "edge")
    gaps = np.minimum(steps[:-1], steps[1:])
    slack = np.clip(_SIX_DIGITS * np.abs(times), _LEAST_SLACK * gaps, _MOST_SLACK * gaps)
    count = min(len(given), len(times))
    return np.flatnonzero(np.abs(given[:count] - times[:count]) > slack[:count])


def read_history(
    path: str | os.PathLike[str],
    name: str,
    times: Array,
    inputs: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, Array]:
    """Return by name the histories of the inputs that a table has.

    Args:
        name: What messages call the table.
        times: The model's instants. A column of times must agree with them.
    """
    with _open(path, name, inputs, encoding, decimal) as (table, has_names):
        rows, cells, numbers, count = [np.zeros((0, table.space.dim))], [], list[int](), 0
        for chunk in table.chunks():
            if count <= len(times):  # Further rows are only counted.
                rows.append(chunk.points)
                cells += chunk.cells
                numbers += chunk.numbers
            count += len(chunk.points)
    _require_known_columns(table, cells, name, inputs)
    columns = dict(zip(table.space.names, np.vstack(rows).T, strict=True))
    histories = {key: values for key, values in columns.items() if key in inputs}
    faults = []
    if count != len(times):
        faults.append(
            f"{name} has {count} {'row' if count == 1 else 'rows'} for the input"
            f"{'s' * (len(histories) > 1)} {', '.join(map(repr, histories))}, but the model needs "
            f"one for each of its {len(times)} instants, from {times[0]:g} to {times[-1]:g}"
        )
    for k, (key, values) in enumerate(columns.items()):
        if key not in inputs and len(wrong := _mismatches(values, times)):
            j = wrong[0]
            faults.append(
                f"{table.place(numbers[j], k)}: the time is {values[j]:.15g}, but the model's "
                f"instant {j} is {times[j]:.15g}. Give the inputs {list(histories)} at the model's "
                "instants; they are not interpolated"
            )
    if faults:
        raise ValueError(". ".join(faults))
    first = columns[table.space.names[0]]
    if not has_names and len(histories) == len(columns) > 1 and not len(_mismatches(first, times)):
        raise ValueError(
            f"{name} is ambiguous: its first column has the model's instants, but stands in the "
            f"place of the input {inputs[0]!r}. Add a header with the columns' names."
        )
    return histories
