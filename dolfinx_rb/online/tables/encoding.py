"""Work out the encoding of a text table."""

import codecs
import os
from collections.abc import Iterator

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "mac_roman", "cp850")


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
