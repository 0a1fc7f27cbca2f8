"""Numbers as spreadsheets spell them: a decimal point or comma, thousands separators, per cent."""

import re
from collections.abc import Iterable
from functools import cached_property

_SPELLINGS = {
    mark: re.compile(
        rf"([+-]?) ?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\3\d{{3}})*)(?:[{mark}](\d*))?"
        r"([eE][+-]?\d+)? ?(%?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_LOOKALIKES = _FULL_WIDTH | str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_EITHER_WAY = re.compile(r"[+-]? ?[1-9]\d{0,2}([.,])\d{3} ?%?")  # such as 1,234


def is_number(cell: str) -> bool:
    return any(_value(cell, mark) is not None for mark in ".,")


class Numerals:
    """Reads the numbers of one table. Its other `cells` settle what 1,234 means, unless `decimal` does."""

    def __init__(self, cells: Iterable[str], *, decimal: str | None, usual_decimal: str | None) -> None:
        self._cells, self._decimal, self._usual_decimal = cells, decimal, usual_decimal

    def read(self, cell: str) -> float:
        """Raises a `ValueError` that says what is wrong with the cell."""
        if not cell:
            raise ValueError("the cell is empty")
        if self._decimal is None and (doubt := _EITHER_WAY.fullmatch(_plain(cell))):
            if self._decimal_marks != {doubt[1]}:
                raise ValueError(
                    f"{cell!r} is ambiguous, since {doubt[1]!r} may mark decimals or thousands; "
                    "pass decimal='.' or decimal=',' to read_table, or save the numbers with four decimals"
                )
            marks = doubt[1]
        else:
            marks = self._decimal or ".,"
        for mark in marks:
            if (value := _value(cell, mark)) is not None:
                return value
        raise ValueError(f"{cell[:40]!r} is not a number" + (f" with decimal={marks!r}" if self._decimal else ""))

    @cached_property
    def _decimal_marks(self) -> set[str | None]:
        seen: set[str | None] = set()
        for cell in self._cells:
            for mark, other in (".,", ",."):
                if mark not in seen and mark in cell and _value(cell, mark) is not None and _value(cell, other) is None:
                    seen.add(mark)
        return seen or {self._usual_decimal}


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_LOOKALIKES)


def _value(cell: str, mark: str) -> float | None:
    spelling = _SPELLINGS[mark].fullmatch(_plain(cell))
    if spelling is None:
        return None
    sign, whole, separator, fraction, exponent, per_cent = spelling.groups("")
    value = float(f"{sign}{whole.replace(separator, '')}.{fraction}{exponent}")
    return value / 100 if per_cent else value
