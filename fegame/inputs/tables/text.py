"""Delimited text as spreadsheets save it. Rows are numbered as a spreadsheet shows them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from fegame.errors import InputError
from fegame.inputs.tables.cells import Row, text_of
from fegame.inputs.tables.layout import NO_HEADER, ROWS_SEARCHED, Grid, Header, grid_below, possible_headers
from fegame.inputs.tables.numerals import is_number

MAX_ROWS = 1_000_000
_DELIMITERS = "\t;|, "  # Those that are least likely to stand inside a cell come first.
_CHARACTERS_SEARCHED = 2**20  # For the header, so that a wrong delimiter cannot make a huge cell of the whole file.


def text_grid(text: str, wanted: Sequence[str], decimal: str | None) -> Grid:
    if "\0" in text:
        raise InputError("this is neither a text table nor a NumPy file or a workbook; save the table as CSV")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"a text table may have at most {MAX_ROWS:,} lines; use a .npy or .npz file")
    delimiters = _DELIMITERS
    if declared := re.match(r'"?sep=(.)"?[ \t;,]*\n', text, re.IGNORECASE):
        text, delimiters = text[declared.end() :], declared[1]
    delimiter, header = _find_header(text, delimiters, wanted)
    rows = [row for row in _rows(text, delimiter, strict=True) if row.number > header.last_number]
    _check_widths(rows, header, delimiter)
    # Semicolons are the mark of a locale with decimal commas, where 1.234 may well be an integer.
    return grid_below(header, rows, wanted, decimal=decimal, usual_decimal=None if delimiter == ";" else ".")


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    """The rows that are not blank."""
    number = 0
    try:
        for number, cells in enumerate(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1):
            if strict and any(cell.count("\n") and _swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            row = Row(number, [cell.strip() for cell in cells if cell or delimiter != " "])
            if any(row.cells):
                yield row
    except csv.Error as error:
        if strict:
            raise InputError(f"the table cannot be split into cells near row {number}: {error}") from None


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds what look like rows of the table."""
    lines = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(cells) >= width and any(is_number(cell.strip()) for cell in cells) for cells in lines)


def _find_header(text: str, delimiters: str, wanted: Sequence[str]) -> tuple[str, Header]:
    ranked = []
    for preference, delimiter in enumerate(delimiters):
        top = islice(_rows(text[:_CHARACTERS_SEARCHED], delimiter, strict=False), ROWS_SEARCHED)
        for header in possible_headers([_as_header(row, delimiter) for row in top], wanted):
            ranked.append(((header.plausibility, -preference, header.breadth), delimiter, header))
    if not ranked:
        raise InputError(NO_HEADER)
    return max(ranked)[1:]


def _as_header(row: Row, delimiter: str) -> Row:
    """numpy.savetxt writes the header as a comment. Between spaces, a unit in brackets belongs to the name before."""
    first, *others = map(text_of, row.cells)
    names = [first.removeprefix("#").strip()]
    for name in others:
        if delimiter == " " and name.startswith(("[", "(")) and names[-1][-1:].isalnum():
            names[-1] += f" {name}"
        else:
            names.append(name)
    return Row(row.number, [name for name in names if name or delimiter != " "])


def _check_widths(rows: list[Row], header: Header, delimiter: str) -> None:
    width, shortest = len(header.headings), min((len(row.cells) for row in rows), default=0)
    for row in rows:
        # An unquoted decimal comma, or a gap between spaces, shifts the cells that follow it.
        split = delimiter == "," and len(row.cells) > max(width, shortest)
        gap = delimiter == " " and len(row.cells) < width
        if split or gap or any(row.cells[width:]):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, but the header in row {header.number} has {width}; "
                f"name every column, and quote cells that hold {delimiter!r}"
            )
