"""Tables in CSV and its relatives."""

import itertools
import operator
import os
import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.space import ParameterSpace
from dolfinx_rb.online.tables import dialect, header, numbers

type _Row = tuple[int, list[str]]


class TextTable:
    """A delimited text file.

    Attributes:
        extra_names: The headers of the columns that hold no parameter.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        space: ParameterSpace,
        encoding: str | None,
        decimal: str | None,
    ) -> None:
        self._path, self._space, self._decimal = path, space, decimal
        self._dialect, self._header_row, self._names = dialect.detect(path, space, encoding)
        self._columns = header.resolve(self._names, space, f"{path}, row {self._header_row}")
        while not self._names[-1].strip():
            self._names.pop()
        self._extras = [k for k in range(len(self._names)) if k not in self._columns]
        self.extra_names = tuple(self._names[k].strip() for k in self._extras)
        self._guessed = encoding is None and not self._dialect.encoding.startswith("utf")

    def warn_if_text_is_guessed(self) -> None:
        """Say so if the other columns' text rests on a guess of the code page."""
        if self._guessed and self._extras:
            warnings.warn(
                f"{self._path} is not UTF-8, so its text was read as {self._dialect.encoding}; "
                "if letters look wrong, give --encoding. The numbers do not depend on this.",
                stacklevel=2,
            )

    def _rows(self) -> Iterator[_Row]:
        width = len(self._names)
        for number, cells in self._dialect.rows():
            if number <= self._header_row or (cells[0][:1] == "#" and dialect.is_comment(cells)):
                continue
            if len(cells) != width:
                self._require_width(number, cells)
                cells = (cells + [""] * width)[:width]
            yield number, cells

    def _require_width(self, number: int, cells: list[str]) -> None:
        width = len(self._names)
        surplus = [k for k in range(width, len(cells)) if cells[k].strip()]
        if surplus:
            raise ValueError(
                f"{self._path}, row {number}, column {surplus[0] + 1}: the row has more cells than "
                f"the header's {width}. Is a comma both the decimal mark and the delimiter?"
            )

    def _place(self, number: int, component: int) -> str:
        column = self._columns[component]
        return f"{self._path}, row {number}, column {column + 1} ({self._names[column].strip()})"

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark: as given, or as the first telling cell shows."""
        cells = (row[k] for _, row in self._rows() for k in self._columns)
        return self._decimal or next(filter(None, map(numbers.evident_mark, cells)), None)

    def _number(self, cell: str, number: int, k: int) -> float:
        point, comma = (numbers.parse(cell, mark) for mark in ".,")
        place = self._place(number, k)
        if point is None and comma is None:
            fault = (
                f"{cell.strip()[:60]!r} is not a number" if cell.strip() else "the cell is empty"
            )
            raise ValueError(f"{place}: {fault}")
        if point == comma or self._mark:
            value = comma if point == comma or self._mark == "," else point
            if value is None:
                raise ValueError(
                    f"{place}: {cell.strip()!r} is ambiguous, since the table's decimal mark is "
                    f"{self._mark!r}"
                )
            return value
        # Every such cell of the file looks like 1.234 or 1,234. Follow the custom of the
        # delimiter, or take the fraction where the thousands could not be meant.
        assert point is not None
        assert comma is not None
        fraction, thousands = (point, comma) if "." in cell else (comma, point)
        delimiter = self._dialect.delimiter
        if "," in cell and delimiter == ";":
            return fraction
        possible = self._space.lower[k] <= thousands <= self._space.upper[k]
        if "." in cell and (delimiter in ", " or not possible):
            return fraction
        raise ValueError(
            f"{place}: {cell.strip()!r} is ambiguous: {fraction:g} or {thousands:g}? "
            "Name the decimal mark with --decimal (decimal= in Python)."
        )

    def _points(self, rows: list[_Row]) -> Array:
        select = operator.itemgetter(*self._columns, self._columns[0])
        cells = [cell for _, row in rows for cell in select(row)[:-1]]
        joined = "".join(cells)
        if not joined.encode().translate(None, b"0123456789+-eE ., ") and (
            set(joined) & set(".,") <= {self._mark}
        ):
            try:  # Plain numbers with the table's own mark, as nearly all are.
                plain = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
                return np.array(plain, float).reshape(len(rows), -1)
            except ValueError:
                pass
        columns = list(enumerate(self._columns))
        return np.array([[self._number(row[c], n, k) for k, c in columns] for n, row in rows])

    def chunks(self) -> Iterator[tuple[Array, list[list[str]]]]:
        """Yield points, and the cells of the other columns."""
        for batch in itertools.batched(self._rows(), header.CHUNK_ROWS):
            rows = list(batch)
            points = self._points(rows)
            header.require_in_range(
                points,
                self._space,
                lambda row, k, rows=rows: self._place(rows[row][0], k),  # type: ignore[misc]
            )
            yield points, [[row[k].rstrip(" ") for k in self._extras] for _, row in rows]
