"""A workbook's sheets, as .xlsx and .ods files both give them, and what their cells mean."""

import re
from dataclasses import dataclass, field

from fegame.inputs.tables.cells import Cell, Row, Unreadable, is_value

UNCALCULATED = Unreadable("its formula was never calculated; recalculate the workbook in a spreadsheet and save it")
_MERGED = Unreadable("the cell is merged with another; unmerge them, and give each its own number")
# A statistic of a range and nothing else, in either format's spelling: =SUM(B2:B9) or of:=SUM([.B2:.B9]).
_STATISTIC = re.compile(
    r"(?:of:)?=(?:ROUND\()?(?:_xlfn\.)?(?:SUM|AVERAGE|SUBTOTAL|MEDIAN|MIN|MAX|COUNTA?|STDEV|VAR)(?:\.?[SP])?\("
    r"(?:\d+[,;])?(?:\[\.)?\$?(?P<column>[A-Z]+)\$?\d+:\.?\$?(?P=column)\$?\d+\]?\)(?:[,;]\d+\))?"
)


@dataclass
class Sheet:
    """Rows are numbered from 1, and the places in a row from 0."""

    name: str
    hidden: bool
    cells: dict[int, dict[int, Cell]] = field(default_factory=dict)  # By row and place, without the empty ones.
    hidden_rows: set[int] = field(default_factory=set)

    def put(self, number: int, place: int, cell: Cell) -> None:
        if cell != "":
            self.cells.setdefault(number, {})[place] = cell

    def merge(self, numbers: range, places: range) -> None:
        """Text counts for all the cells that it spans. A number might be meant for each, or for all together."""
        content = self.cells.get(numbers[0], {}).get(places[0], "")
        spanned = [(number, place) for number in numbers if number in self.cells for place in places]
        for number, place in spanned[1:] if content != "" else []:
            self.put(number, place, _MERGED if is_value(content) else content)

    def rows(self) -> list[Row]:
        return [
            Row(number, [cells.get(place, "") for place in range(max(cells) + 1)], number in self.hidden_rows)
            for number, cells in sorted(self.cells.items())
        ]


def date_cell(shown: object) -> Unreadable:
    return Unreadable(f"{shown} is a date or a time, which a spreadsheet may have made of a number such as 1.5")


def summary_cell(formula: str, place: int) -> Unreadable | None:
    """What to say of a formula that summarises its own column."""
    statistic = _STATISTIC.fullmatch(formula.replace(" ", ""))
    if statistic is None or _place_of(statistic["column"]) != place:
        return None
    return Unreadable(f"{formula.removeprefix('of:')} summarises other rows, so this is no scenario; delete the row")


def _place_of(letters: str) -> int:
    """A is 0, and AA is 26."""
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
