"""Work out how a text table was saved: its encoding, its delimiter and where its header is."""

import codecs
import csv
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass

from dolfinx_rb.online.space import ParameterSpace
from dolfinx_rb.online.tables import header, numbers

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "mac_roman", "cp850")
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 100


@dataclass(frozen=True)
class Dialect:
    """A way to cut a file into cells."""

    path: str | os.PathLike[str]
    encoding: str
    delimiter: str

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows that are not blank, numbered as a spreadsheet would."""
        number = 0
        with open(self.path, encoding=self.encoding, newline="") as file:
            ended = False

            def lines() -> Iterator[str]:
                nonlocal ended
                yield from (line.rstrip("\x1a") for line in file)
                ended = True

            reader = csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True)
            try:
                for number, cells in enumerate(reader, 1):
                    if ended:  # The reader wanted more lines for this row.
                        raise ValueError(
                            f"{self.path}, row {number}: a quotation mark is not closed"
                        )
                    if self.delimiter == " " and cells[:1] == ["#"]:
                        cells[:2] = [" ".join(cells[:2])]
                    if "".join(cells).strip():
                        yield number, cells
            except csv.Error as error:
                raise ValueError(f"{self.path}, row {number + 1}: {error}") from None
            except UnicodeError:
                raise ValueError(
                    f"{self.path} is not {self.encoding} text after row {number}; name its encoding"
                ) from None


def _decodes(path: str | os.PathLike[str], encoding: str) -> bool:
    try:
        with open(path, encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def _encodings(path: str | os.PathLike[str], given: str | None) -> Iterator[str]:
    with open(path, "rb") as file:
        start = file.read(4096)
    marked = [name for mark, name in _MARKS.items() if start.startswith(mark)]
    if given and not marked:
        try:
            "".encode(given)
        except LookupError:
            raise ValueError(f"Unknown text encoding {given!r}") from None
        yield given
    elif marked:
        yield marked[0]
    elif start.count(0) > len(start) // 4:
        yield "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    elif _decodes(path, "utf-8"):
        yield "utf-8"
    else:
        yield from (name for name in _CODE_PAGES if _decodes(path, name))


def _head(dialect: Dialect) -> list[tuple[int, list[str]]]:
    """Return the first rows; a wrong delimiter may fail to give them all."""
    rows = []
    try:
        for row in itertools.islice(dialect.rows(), _HEADER_WITHIN):
            rows.append(row)
    except ValueError:
        if not rows:
            raise
    return rows


def is_comment(cells: list[str]) -> bool:
    """Tell whether a row is a remark, not data such as ``#N/A`` or an identifier."""
    return cells[0].startswith("# ") and not any(
        numbers.parse(c, ".") is not None for c in cells[1:]
    )


def detect(
    path: str | os.PathLike[str], space: ParameterSpace, encoding: str | None
) -> tuple[Dialect, int, list[str]]:
    """Return the dialect, the number of the header's row (0 if there is none), and its cells."""
    best: tuple[tuple[int, ...], Dialect, int, list[str]] | None = None
    plain = None
    for name in _encodings(path, encoding):
        for delimiter in _DELIMITERS:
            dialect = Dialect(path, name, delimiter)
            rows = _head(dialect)
            for number, cells in rows:
                found = sum(map(bool, header.match(cells, space)))
                # Spaces cut titles and "f (kHz)" into words that look like names.
                if delimiter == " " and not _numeric(
                    [c for n, c in rows if n > number][:1], len(cells)
                ):
                    continue
                score = (found, delimiter != " ", len(cells) * (found > 0))
                if best is None or score > best[0]:
                    best = (score, dialect, number, cells)
                if found == space.dim:
                    break
            if plain is None and _numeric([c for _, c in rows if not is_comment(c)], space.dim):
                plain = dialect
        if best and best[0][0] == space.dim:
            break
    if best is None:
        raise ValueError(f"{path} is empty")
    if plain and not best[0][0]:
        return plain, 0, list(space.labels)
    return best[1:]


def _numeric(rows: list[list[str]], width: int) -> bool:
    """Tell whether the first of some rows is just this many numbers."""
    cells = [cell for cell in rows[0] if cell.strip()] if rows else []
    known = [any(numbers.parse(cell, mark) is not None for mark in ".,") for cell in cells]
    return len(known) == width and all(known)
