"""Columns of a scenario table, whatever its format, and how their names are matched."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fegame.errors import InputError

WEIGHT = "weight"


@dataclass(frozen=True)
class Column:
    """A column is converted only on demand, so that what is wrong in an unused one does no harm."""

    name: str
    rows: Sequence[int]  # as the user numbers them
    convert: Callable[[], np.ndarray]


def key(name: str) -> str:
    """What two spellings of a name have in common, if they differ in case or spacing only."""
    visible = (letter for letter in unicodedata.normalize("NFKC", name) if unicodedata.category(letter) != "Cf")
    return " ".join("".join(visible).casefold().split())


def cell_error(row: int, column: str, problem: str) -> InputError:
    return InputError(f"row {row}, column {column!r}: {problem}")


def no_such_column(name: object, known: Sequence[str]) -> InputError:
    listed = ", ".join(repr(other[:40]) for other in known[:30]) + (", ..." if len(known) > 30 else "")
    hint = "" if str(name).isascii() else ". If they look garbled, give the file's encoding, or save it as UTF-8"
    return InputError(f"there is no column {name!r}; the columns are {listed}{hint}")
