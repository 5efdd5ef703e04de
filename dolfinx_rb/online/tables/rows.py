"""Cut the lines of a text table into cells, and tell where comments may begin."""

import csv
import re
from collections.abc import Iterable, Iterator

# A row's number as a spreadsheet counts it, its text, and its cells.
type Row = tuple[int, str, list[str]]

SPACES = " "  # Any run of spaces and tabs.
WIDE_SPACES = "  "  # A tab or at least two spaces, so that a cell may hold several words.
SPACED = (SPACES, WIDE_SPACES)
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
CHUNK_ROWS = 1 << 13

# What a spreadsheet writes for a formula that failed, in any language: #N/A, #DIV/0!, #WERT!.
FAILED_FORMULA = r"#(?:N/[AD]\b|NV\b|[^\sa-z,;#]+[!?])"
COMMENT_MARK = re.compile(rf"\s*(?!{FAILED_FORMULA})(#+|%+|//+|!+)")
# "1.#INF" is how some C libraries print infinity, and "5 %" is a percentage.
_INLINE_MARK = re.compile(r"(?<!\.)#|(?<=\s)(%+(?=\s*[^\s,;|%])|//|!)")
_QUOTED = r'"(?:[^"]|"")*"(?![^ \t])'
_CELL_BETWEEN = {
    SPACES: re.compile(rf"{_QUOTED}|[^ \t]+"),
    WIDE_SPACES: re.compile(rf"{_QUOTED}|[^ \t]+(?: [^ \t]+)*"),
}


def split(text: str, delimiter: str) -> list[str]:
    """Return the cells of one row."""
    if delimiter == SPACES and '"' not in text and text.isascii():
        return text.split()
    if delimiter in SPACED:
        return [
            cell[1:-1].replace('""', '"') if cell[0] == cell[-1] == '"' else cell
            for cell in _CELL_BETWEEN[delimiter].findall(text)
        ]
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
