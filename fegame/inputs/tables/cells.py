"""Cells and rows, as text files and workbooks both give them."""

from typing import NamedTuple

from fegame.inputs.tables.numerals import is_number


class Unreadable(NamedTuple):
    """A workbook's cell that stands where a number might, such as a date."""

    problem: str


Cell = str | float | Unreadable


class Row(NamedTuple):
    number: int  # As a spreadsheet shows it.
    cells: list[Cell]
    hidden: bool = False

    def at(self, place: int) -> Cell:
        return self.cells[place] if place < len(self.cells) else ""


def is_value(cell: Cell) -> bool:
    """Whether the cell is meant as a number. If not, it is text or empty."""
    return not isinstance(cell, str) or is_number(cell)


def text_of(cell: Cell) -> str:
    if isinstance(cell, Unreadable):
        return ""
    return cell if isinstance(cell, str) else f"{cell:.15g}"
