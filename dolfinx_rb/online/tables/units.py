"""Recognise units in a table's header. They are reported, and never converted."""

import re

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
