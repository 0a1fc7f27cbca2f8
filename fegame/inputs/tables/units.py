"""Recognises units, in a row below the header or beside each number. They are never converted."""

import re
import unicodedata
from collections.abc import Iterable

from fegame.inputs.tables.cells import Cell, Row, is_value, text_of
from fegame.inputs.tables.names import Heading, key

_SYMBOL = re.compile(
    r"(?:[pnμumcdhkMGT]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|W|Wh|C|V|F|Ω|S|T|H|[lL]|t|bar|eV|cal|rad|Nm|VA)"
    r"|[°o]\s?[CFK]?|deg[CFK]?|%|‰|ppm|ppb|min|h|hr|d|a|yr|rpm|psi|atm|ft|in|lbs?|lbf|hp|dB|BTU|Btu|pu|[$€£¥]|EUR|USD|GBP"
    r"|(?i:(?:kilo|mega|milli|centi)?(?:watt|met(?:er|re)|gram|volt|joule|pascal|newton|kelvin|ohm|lit(?:er|re))s?"
    r"|(?:second|minute|hour|day|week|month|year|degree|tonne)s?|celsius|percent|fraction|dimensionless|per)"
    r")+"
)
_LONGEST_SYMBOL = 16  # Characters. It also bounds the pattern's backtracking.
_BETWEEN_SYMBOLS = re.compile(r"[\s/*·⋅.^()\d\-−]+")
_BRACKETED = re.compile(r"\[(.*)\]|\(([^()]*)\)")
_QUANTITY = re.compile(r"[-−]?([$€£¥]).*\d|[-+−]?[\d.,'\s]*\d(?:[eE][-+]?\d+)?\s*([^\d\s.,%].*)")  # $5, or 5 W
_NO_UNIT = {"", "-", "--", "–", "—", "1"}
_MISSING_NUMBER = {"n/a", "na", "n.a.", "nan", "none", "null", "nd", "n.d.", "tbd", "tba", "tbc", "missing"}
_ROW_LABELS = {"unit", "units", "einheit", "einheiten", "unité", "unités", "unidad", "unidades"}


def units_in(row: Row, header: list[str], scenario: Row) -> dict[int, str] | None:
    """The units by place, if `row` has only units where the `scenario` below it has numbers.

    A scenario whose numbers are missing must not pass for such a row, so a unit without brackets has to be a known one.
    """
    texts = {place: text_of(row.at(place)) for place, cell in enumerate(scenario.cells) if is_value(cell)}
    # A heading that is merged downwards shows in both rows.
    texts = {place: text for place, text in texts.items() if text not in (*_NO_UNIT, *header[place : place + 1])}
    says_so = key(text_of(row.at(0))).strip("[]():") in _ROW_LABELS
    if any(map(is_value, texts.values())) or not (says_so or (texts and all(map(_is_unit, texts.values())))):
        return None
    return {place: text[1:-1].strip() if _BRACKETED.fullmatch(text) else text for place, text in texts.items()}


def shared_unit(cells: Iterable[Cell], heading: Heading) -> str:
    """The unit that stands beside every number of a column, if there is one and the heading has no other."""
    units = map(unit_beside, cells)
    first = next(units, "")
    return first if first and heading.unit in ("", first) and all(unit == first for unit in units) else ""


def unit_beside(cell: Cell) -> str:
    quantity = _QUANTITY.fullmatch(cell) if isinstance(cell, str) else None
    unit = quantity[1] or quantity[2] if quantity else ""
    return unit if _is_unit(unit) else ""


def _is_unit(text: str) -> bool:
    if key(text).strip("[]()") in _MISSING_NUMBER:
        return False
    if _BRACKETED.fullmatch(text):
        return not is_value(text[1:-1]) or text[1:-1] == "1"  # Accountants write (5) for -5.
    if re.match(r"[-+−]?[.,]?\d", text) and not text.startswith("1/"):
        return False  # "5 W" is a scenario's value.
    symbols = [symbol for symbol in _BETWEEN_SYMBOLS.split(unicodedata.normalize("NFKC", text)) if symbol]
    return bool(symbols) and all(len(symbol) <= _LONGEST_SYMBOL and _SYMBOL.fullmatch(symbol) for symbol in symbols)
