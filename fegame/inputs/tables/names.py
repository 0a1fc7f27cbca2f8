"""How a column is found by its name, which people write in any case and often with a unit."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from fegame.errors import InputError

_NAME_AND_UNIT = re.compile(r"(.*?\S)\s*(?:\[(.*)\]|\((.*)\)|(?:\bin\s*|[/,]\s*)?(%))", re.DOTALL)
_MOST_LISTED = 30  # Names in a message.
_LONGEST_LISTED = 40  # Characters of each.


class Heading(NamedTuple):
    text: str  # As it stands in the file: "Power [W]".
    name: str  # "Power"
    unit: str  # "W", which may also come from a row of units.

    @classmethod
    def parse(cls, text: str, unit: str = "") -> "Heading":
        parts = _NAME_AND_UNIT.fullmatch(unicodedata.normalize("NFKC", text))
        if parts is None:
            return cls(text, text, unit)
        return cls(text, parts[1], "".join(parts.groups("")[1:]).strip())


def key(text: str) -> str:
    """What two spellings have in common, if they differ in case or spacing only."""
    visible = (letter for letter in unicodedata.normalize("NFKC", text) if unicodedata.category(letter) != "Cf")
    return " ".join("".join(visible).casefold().split())


def words(text: str) -> str:
    """The key, with underscores as spaces."""
    return key(text.replace("_", " "))


def places_of(name: str, headings: Sequence[Heading]) -> list[int]:
    """The columns with just this heading, or else those that add a unit to it."""
    text, asked = key(name), Heading.parse(name)
    exact = [place for place, heading in enumerate(headings) if key(heading.text) == text]
    return exact or [
        place
        for place, heading in enumerate(headings)
        if words(heading.name) == words(asked.name) and asked.unit in ("", heading.unit)
    ]


def place_of(name: object, headings: Sequence[Heading]) -> int:
    places = places_of(name, headings) if isinstance(name, str) else []
    if not places:
        hint = "" if str(name).isascii() else ". If they look garbled, give the file's encoding, or save it as UTF-8"
        known = listed([heading.text for heading in headings])
        raise InputError(f"there is no column {name!r}; the columns are {known}{hint}")
    if len(places) > 1:
        namesakes = listed([headings[place].text for place in places])
        raise InputError(f"{len(places)} columns are named {name!r} ({namesakes}); rename all but one")
    return places[0]


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:_LONGEST_LISTED]) for name in names[:_MOST_LISTED])
    return shown + (", ..." if len(names) > _MOST_LISTED else "")
