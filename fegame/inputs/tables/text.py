"""Delimited text as spreadsheets save it. Rows are numbered as a spreadsheet shows them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from fegame.errors import InputError
from fegame.inputs.tables.columns import WEIGHT, Column, cell_error, key
from fegame.inputs.tables.numerals import Numerals, is_number

MAX_ROWS = 1_000_000
_DELIMITERS = "\t;|, "  # those that are least likely to stand inside a cell come first
_ROWS_SEARCHED = 100
_TOTALS = {"total", "totals", "grand total", "sum"}


class Row(NamedTuple):
    number: int
    cells: list[str]


def text_columns(text: str, wanted: Sequence[str] | None, decimal: str | None) -> list[Column]:
    if "\0" in text:
        raise InputError("this is neither a text table nor a NumPy file; save the table as CSV")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"a text table may have at most {MAX_ROWS:,} lines; use a .npy or .npz file")
    delimiters = _DELIMITERS
    if declared := re.match(r'"?sep=(.)"?[ \t;,]*\n', text, re.IGNORECASE):
        text, delimiters = text[declared.end() :], declared[1]
    keys = {key(name) for name in wanted or ()}
    delimiter, header = _find_header(text, delimiters, keys)
    rows = [row for row in _rows(text, delimiter, strict=True) if row.number > header.number]
    _check_rows(rows, header, delimiter)

    places = {place: name for place, name in enumerate(header.cells) if name}
    used = [place for place, name in places.items() if not keys or key(name) in keys or key(name) == WEIGHT]
    cells = (_cell(row, place) for row in rows for place in used)
    # Semicolons are the mark of a locale with decimal commas, where 1.234 may well be an integer.
    numerals = Numerals(cells, decimal=decimal, usual_decimal=None if delimiter == ";" else ".")
    numbers = [row.number for row in rows]
    return [Column(name, numbers, partial(_convert, rows, place, name, numerals)) for place, name in places.items()]


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    """The rows that are not blank."""
    number = 0
    try:
        for number, cells in enumerate(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1):
            if strict and any(cell.count("\n") and _swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            cells = [cell.strip() for cell in cells if cell or delimiter != " "]
            if any(cells):
                yield Row(number, cells)
    except csv.Error as error:
        if strict:
            raise InputError(f"the table cannot be split into cells near row {number}: {error}") from None


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds what look like rows of the table."""
    lines = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(cells) >= width and any(is_number(cell.strip()) for cell in cells) for cells in lines)


def _find_header(text: str, delimiters: str, keys: set[str]) -> tuple[str, Row]:
    """The row that names most of the wanted columns, or else the widest row of names above a row with numbers."""
    candidates = []
    for preference, delimiter in enumerate(delimiters):
        top = [*islice(_rows(text[: 2**20], delimiter, strict=False), _ROWS_SEARCHED), Row(0, [])]
        for row, below in pairwise(top):
            row = _uncommented(row, delimiter)
            names = [name for name in row.cells if name]
            matches = len(keys.intersection(map(key, names)))
            heads_numbers = any(map(is_number, below.cells))
            if matches or (heads_numbers and not any(map(is_number, names))):
                splits = min(len(names), len(below.cells)) > 1
                rank = (heads_numbers and matches > 0, matches, splits, -preference, len(names), -row.number)
                candidates.append((rank, delimiter, row))
    if not candidates:
        raise InputError(f"found no row of column names with numbers below it in the first {_ROWS_SEARCHED} rows")
    return max(candidates)[1:]


def _uncommented(row: Row, delimiter: str) -> Row:
    """numpy.savetxt writes the header as a comment."""
    first = row.cells[0].removeprefix("#").strip()
    return Row(row.number, [first, *row.cells[1:]] if first or delimiter != " " else row.cells[1:])


def _check_rows(rows: list[Row], header: Row, delimiter: str) -> None:
    width, shortest = len(header.cells), min((len(row.cells) for row in rows), default=0)
    for row in rows:
        # An unquoted decimal comma, or a gap between spaces, shifts the cells that follow it.
        split = delimiter == "," and len(row.cells) > max(width, shortest)
        gap = delimiter == " " and len(row.cells) < width
        if split or gap or any(row.cells[width:]):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, but the header in row {header.number} has {width}; "
                f"name every column, and quote cells that hold {delimiter!r}"
            )
    if rows and _TOTALS.intersection(key(cell).rstrip(":") for cell in rows[-1].cells):
        raise InputError(f"row {rows[-1].number} looks like a total, not a scenario; delete it or rename it")


def _cell(row: Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def _convert(rows: list[Row], place: int, name: str, numerals: Numerals) -> np.ndarray:
    values = np.empty(len(rows))
    for index, row in enumerate(rows):
        try:
            values[index] = numerals.read(_cell(row, place))
        except ValueError as problem:
            raise cell_error(row.number, name, str(problem)) from None
    return values
