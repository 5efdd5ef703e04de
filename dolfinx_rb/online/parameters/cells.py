"""What the text of one cell holds: a number with either decimal mark, a unit, or no value."""

import re
import unicodedata

_OTHER = {".": ",", ",": "."}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "d": "e", "D": "e", "E": "e"})
_PLAIN = re.compile(r" *[+-]?[0-9]+([.,][0-9]*)?([eE][+-]?[0-9]+)? *")  # Most numbers, quickly.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
# What a spreadsheet writes for a formula that failed, in any language: #N/A, #DIV/0!, #WERT!.
FAILED_FORMULA = r"#(?:N/[AD]\b|NV\b|[^\sa-z,;#]+[!?])"
_MISSING = re.compile(
    rf"{FAILED_FORMULA}|(?i:[+-]?(nan|inf|infinity)|<?na>?|n/a|null|none|missing|true|false)"
)

_SYMBOL = (
    r"[pnμumcdhkMGT]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|W|C|V|F|Ω|[oO]hm|S|Wb|T|H|[lL]|eV|bar|rad|dB)"
    r"|deg(?:rees?|C|F)?|°[CF]?|%|sec|min|h|rpm|ppm|psi|ksi|atm|in|ft|lbf?"
    r"|(?:kilo|centi|milli)?(?:met(?:er|re)|second|gram|watt|volt|newton|pascal)s?"
    r"|[kK]elvin|[hH]ertz|dimensionless|unitless"
)
_POWER = rf"(?:{_SYMBOL})(?:\^?[-−]?\d)?"
_FACTOR = re.compile(rf"1|(?:{_POWER}){{1,2}}")
_IN_BRACKETS = re.compile(r"([^(\[{/]+(?:[(\[][\d, ]+[)\]])*)\s*[(\[{](.*)[)\]}]")
_AFTER_SEPARATOR = re.compile(r"(.+?)(?: in | ?[/,] ?| )(.+)")


def tidy(cell: str) -> str:
    """Fold Unicode variants, and drop invisible characters and surrounding space."""
    if cell.isascii():
        return " ".join(cell.split())
    folded = unicodedata.normalize("NFKC", cell)
    return " ".join("".join(c for c in folded if unicodedata.category(c) != "Cf").split())


def parse_number(cell: str, mark: str) -> float | None:
    """Return the number in a cell, given the decimal mark; None if there is none."""
    if "\t" in cell.strip():  # A space may separate thousands, but a tab never does.
        return None
    text = tidy(cell).translate(_SPELLINGS)
    if not _PATTERNS[mark].fullmatch(text) or (_OTHER[mark] in text and "e" in text):
        return None
    return float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(mark, "."))


def evident_mark(cell: str) -> str | None:
    """Return the decimal mark, if only one makes this cell a number."""
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark in _OTHER if parse_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    if _PLAIN.fullmatch(cell):
        return True
    return any(parse_number(cell, mark) is not None for mark in _OTHER)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is what programs write in place of a number, such as NaN or #N/A."""
    return bool(_MISSING.fullmatch(cell.strip()))


def is_unit(text: str) -> bool:
    """Tell whether a text is surely a unit, such as ``kHz``, ``W/(m K)`` or ``[anything]``."""
    if re.fullmatch(r"\[.+\]|\(.+\)", text):
        return not re.fullmatch(r"[-+\d.,eE ]*\d[-+\d.,eE ]*", text[1:-1]) or text[1:-1] == "1"
    factors = [factor for factor in re.split(r"[/*·⋅.() ]", text) if factor]
    return any(f != "1" for f in factors) and all(map(_FACTOR.fullmatch, factors))


def split_unit(name: str) -> tuple[str, str]:
    """Cut ``f (kHz)``, ``f [kHz]``, ``f/kHz`` or ``f in kHz`` into name and unit; else no unit."""
    parts = _IN_BRACKETS.fullmatch(name)
    # Digits in brackets are an index, except for the "(1)" of a dimensionless quantity.
    if parts and (not parts[2].isdigit() or (parts[2] == "1" and parts[1].endswith(" "))):
        return parts[1].strip(), parts[2].strip()
    parts = _AFTER_SEPARATOR.fullmatch(name)
    return (parts[1], parts[2]) if parts and is_unit(parts[2]) else (name, "")
