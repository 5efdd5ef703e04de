"""Find the lines of a text table that name its parameters."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from dolfinx_rb.files.tables import rows
from dolfinx_rb.files.tables.rows import Row
from dolfinx_rb.online.parameters import matching
from dolfinx_rb.online.parameters.cells import tidy
from dolfinx_rb.online.parameters.space import ParameterSpace

# A word or a quotation with the brackets that follow it, as in "k (W/(m K))".
_WORD_WITH_UNIT = re.compile(
    r"""(?:(?<!\S)"(?:[^"]|"")*"|[^\s(\[]|\s*\((?:[^()]|\([^()]*\))*\)|\s*\[[^\]]*\])+"""
)
_INTRODUCTION = re.compile(r"[^\W\d][\w ]*[:=]\s*")  # As in "Columns: c k".
_LIST = re.compile(r"[(\[](.*)[)\]]")  # As in "[c, k]".
_PROSE = {"and", "or", "of", "for", "the", "over", "then", "vs", "vs.", "versus", "against"}
_MENTION = re.compile(r"[^\W\d]\w*+(?:\[\d+\])*+(?!\s*=\s*[-+−.(\[]*\d)")


@dataclass(frozen=True)
class Heading:
    """A line, cut into what may be the names of the columns.

    Attributes:
        found: For each component of the parameters, the names that match it.
    """

    number: int
    text: str
    delimiter: str
    commented: bool
    names: list[str]
    found: list[list[int]]

    def names_all(self) -> bool:
        """Tell whether the line names every parameter, and is no sentence like ``k and c``."""
        if not all(self.found):
            return False
        columns = {found[0] for found in self.found}
        others = {self.names[k] for k in range(max(columns)) if k not in columns}
        return not (self.commented and others & _PROSE)


def _cuts(row: Row, delimiter: str) -> Iterator[list[str]]:
    """Yield a line's names: as it stands, and without what may surround a list of them."""
    _, text, cells = row
    if rows.is_marked(row) and not rows.COMMENT_MARK.match(text):
        text = cells[0]
    if mark := rows.COMMENT_MARK.match(text):
        text = text[mark.end() :]
    texts = [text]
    if mark and (second := rows.COMMENT_MARK.match(text)):  # NumPy adds a mark to one's own.
        texts.append(text[second.end() :])
    if introduction := _INTRODUCTION.match(text.lstrip()):
        texts.append(text.lstrip()[introduction.end() :])
    if listed := _LIST.fullmatch(texts[-1].strip()):
        texts.append(listed[1])
    for each in [*texts, *(start for t in texts for start in rows.before_inline_comments(t))]:
        if delimiter == rows.SPACES:
            names = list(map(rows.unquote, _WORD_WITH_UNIT.findall(each.rstrip(",; \t"))))
        else:
            names = rows.split(each, delimiter)
        names = [name.strip() for name in names]
        while names and not names[-1]:
            names.pop()
        if mark and names[:1] == [""]:  # The mark is itself a name, as in "#,k,c".
            names[0] = mark[1]
        if names:
            yield names


def headings(row: Row, delimiter: str, space: ParameterSpace) -> Iterator[Heading]:
    """Yield the ways in which a row could be a header with this delimiter."""
    for names in _cuts(row, delimiter):
        yield Heading(
            row[0], row[1], delimiter, rows.is_marked(row), names, matching.match(names, space)
        )


def mentions_all(text: str, space: ParameterSpace) -> bool:
    """Tell quickly whether a line has the letters of every parameter's name."""
    folded = tidy(text).casefold()
    return all(tidy(name).casefold() in folded for name in space.names)


def mentioned_order(text: str, space: ParameterSpace) -> list[int]:
    """Return the components that a remark speaks of, in its order. ``k = 2`` does not count."""
    words = [
        form
        for word in _MENTION.findall(tidy(text))
        for form in (word, word if any(matching.match([word], space)) else word.partition("_")[0])
    ]
    first = {k: found[0] for k, found in enumerate(matching.match(words, space)) if found}
    return sorted(first, key=first.__getitem__)
