"""An Abaqus input file as a list of cards: a keyword line, and the data lines after it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fegame.errors import InputError
from fegame.inputs.files import decode


@dataclass(frozen=True)
class Card:
    keyword: str
    options: dict[str, str]
    """Like the keyword, their names are in upper case."""
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        return [[word.strip().strip('"') for word in line.split(",") if word.strip()] for line in self.lines]


def read_cards(path: Path) -> list[Card]:
    cards = [Card("", {})]
    for line in _lines(path, ()):
        if line.startswith("*"):
            keyword, *options = (word.strip() for word in line[1:].split(","))
            pairs = (option.partition("=") for option in options)
            cards.append(
                Card(keyword.upper(), {key.strip().upper(): text.strip().strip('"') for key, _, text in pairs})
            )
        else:
            cards[-1].lines.append(line)
    return cards


def _lines(path: Path, including: tuple[Path, ...]) -> Iterator[str]:
    """The lines without comments and blanks, with those of other files in the places that refer to them."""
    if path.resolve() in including:
        raise InputError(f"{path.name} includes itself")
    # A keyword line that ends in a comma goes on in the next line, if that holds options.
    text = re.sub(r"(?m)^([ \t]*\*\w.*,)[ \t]*\n(?=[ \t]*\w[\w ]*=)", r"\1", decode(path.read_bytes()))
    for line in map(str.strip, text.split("\n")):
        if not line.strip(", ") or line.startswith("**"):
            continue
        other = re.match(r"(?i)\*(include|node|element)\s*,(?:.*,)?\s*input\s*=([^,]+)", line)
        if not other or other[1].lower() != "include":
            yield line
        if other:
            included = path.parent / other[2].strip().strip('"')
            if not included.is_file():
                raise InputError(f"it includes {included}, which is missing")
            yield from _lines(included, (*including, path.resolve()))
