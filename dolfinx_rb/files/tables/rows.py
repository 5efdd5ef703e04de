"""Turn the bytes of a text table into rows of cells: encodings, delimiters and comment marks."""

import codecs
import csv
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters.cells import FAILED_FORMULA

# A row's number as a spreadsheet counts it, its text, and its cells.
type Row = tuple[int, str, list[str]]

SPACES = " "  # Any run of spaces and tabs.
WIDE_SPACES = "  "  # A tab or at least two spaces, so that a cell may hold several words.
SPACED = (SPACES, WIDE_SPACES)
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
CHUNK_ROWS = 1 << 13

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "mac_roman", "cp850")
COMMENT_MARK = re.compile(rf"\s*(?!{FAILED_FORMULA})(#+|%+|//+|!+)")
# "1.#INF" is how some C libraries print infinity, and "5 %" is a percentage.
_INLINE_MARK = re.compile(r"(?<!\.)#|(?<=\s)(%+(?=\s*[^\s,;|%])|//|!)")
_QUOTED = r'"(?:[^"]|"")*"(?![^ \t])'
_CELL_BETWEEN = {
    SPACES: re.compile(rf"{_QUOTED}|[^ \t]+"),
    WIDE_SPACES: re.compile(rf"{_QUOTED}|[^ \t]+(?: [^ \t]+)*"),
}


class Chunk(NamedTuple):
    """Some rows of a table.

    Attributes:
        cells: Those of the other columns.
        numbers: The rows' numbers, as the table's ``place`` takes them.
    """

    points: Array
    cells: list[list[str]]
    numbers: Sequence[int]


def _decodes(path: str | os.PathLike[str], encoding: str) -> bool:
    try:
        with open(path, encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def encodings(path: str | os.PathLike[str], given: str | None) -> Iterator[str]:
    """Yield the encodings that a file may have, the likeliest first."""
    with open(path, "rb") as file:
        start = file.read(4096)
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)]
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


def read_lines(path: str | os.PathLike[str], encoding: str, name: str) -> Iterator[str]:
    """Yield the lines of a file, with their ends."""
    count = 0
    with open(path, encoding=encoding, newline="") as file:
        try:
            for count, line in enumerate(file, 1):  # noqa: B007
                yield line
        except UnicodeError:
            raise ValueError(
                f"{name} is not {encoding} text after line {count}; name its encoding"
            ) from None


def unquote(word: str) -> str:
    """Return a word without the quotation marks that surround it."""
    return word[1:-1].replace('""', '"') if word[0] == word[-1] == '"' else word


def split(text: str, delimiter: str) -> list[str]:
    """Return the cells of one row."""
    if delimiter == SPACES and '"' not in text and text.isascii():
        return text.split()
    if delimiter in SPACED:
        return list(map(unquote, _CELL_BETWEEN[delimiter].findall(text)))
    if '"' in text:
        try:
            return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # The quotation marks belong to another delimiter.
            pass
    return text.split(delimiter)


def read_rows(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    """Yield the rows that are not blank. A quoted cell may run over several lines."""
    lines, number, text = iter(lines), 0, ""
    waiting: list[str] = []

    def lines_of_quoted_rows() -> Iterator[str]:
        nonlocal text
        while True:
            if waiting:
                yield waiting.pop()
            elif (line := next(lines, None)) is None:
                raise ValueError(f"{name}, row {number}: a quotation mark is not closed")
            else:
                text += "\n" + line.rstrip("\r\n")
                yield line

    spaced = delimiter in SPACED
    reader = csv.reader(lines_of_quoted_rows(), delimiter=delimiter[0], skipinitialspace=True)
    for number, line in enumerate(lines, 1):
        text = line.rstrip("\r\n\x1a")
        if spaced:
            cells = split(text, delimiter)
        elif '"' not in text:
            cells = text.split(delimiter)
        elif text[0] != '"' and COMMENT_MARK.match(text):  # A comment need not close its quotes.
            cells = split(text, delimiter)
        else:
            waiting.append(line.rstrip("\x1a"))
            try:
                cells = next(reader)
            except csv.Error as error:
                raise ValueError(
                    f"{name}, row {number}: {error}. Is a quotation mark not closed?"
                ) from None
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield number, text, cells


def may_be_commented(text: str) -> bool:
    """Tell quickly whether a text has a comment mark anywhere."""
    return "#" in text or "%" in text or "!" in text or "//" in text


def is_marked(row: Row) -> bool:
    """Tell whether a row begins like a comment, even one that a spreadsheet has put in quotes."""
    _, text, cells = row
    quoted = cells[0].startswith(("# ", "% ")) and not "".join(cells[1:]).strip(",; ")
    return quoted or bool(COMMENT_MARK.match(text))


def before_inline_comments(text: str) -> Iterator[str]:
    """Yield the start of a row, up to each place where a comment could begin."""
    for mark in _INLINE_MARK.finditer(text):
        start, comment = text[: mark.start()], text[mark.start() :]
        if start.count('"') % 2 == 0 and "\n" not in comment:
            yield start
