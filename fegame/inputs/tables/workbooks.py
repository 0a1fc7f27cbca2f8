"""Finds the table in a workbook, which may have several sheets."""

import importlib
from collections.abc import Sequence

from fegame.errors import InputError
from fegame.inputs.tables.cells import Row
from fegame.inputs.tables.layout import NO_HEADER, ROWS_SEARCHED, Grid, Header, grid_below, possible_headers
from fegame.inputs.tables.names import key, listed
from fegame.inputs.tables.sheets import Sheet

# The member of the archive that shows its format, and the library that reads it.
_FORMATS = {"xl/workbook.xml": ("xlsx", "openpyxl"), "content.xml": ("ods", "odfpy")}


def read_sheets(content: bytes, members: Sequence[str]) -> list[Sheet]:
    suffix, library = next((_FORMATS[name] for name in members if name in _FORMATS), (None, None))
    if suffix is None:
        raise InputError("this archive is no .xlsx, .ods or .npz file; save the table as CSV or as one of these")
    try:
        reader = importlib.import_module(f"fegame.inputs.tables.{suffix}")
    except ImportError as error:
        raise InputError(
            f".{suffix} files need {library} ({error}); install the extra fegame[spreadsheets], "
            "or save the table as CSV"
        ) from None
    try:
        return reader.read_sheets(content)
    except InputError:
        raise
    except Exception as error:  # The libraries raise errors of every kind on a damaged file.
        raise InputError(
            f"this .{suffix} file is damaged, has a password or is of an unusual kind ({error}); save the table as CSV"
        ) from None


def choose_sheet(sheets: list[Sheet], name: str | None, wanted: Sequence[str]) -> Sheet:
    """The sheet of this name, or else the only visible one that has the wanted columns."""
    if name is not None:
        for sheet in sheets:
            if key(sheet.name) == key(name):
                return sheet
        raise InputError(f"there is no sheet {name!r}; the sheets are {_names(sheets)}")

    headers = [(sheet, header) for sheet in sheets if not sheet.hidden and (header := _header(sheet, wanted))]
    if not headers:
        raise InputError(f"{NO_HEADER} of any visible sheet; the sheets are {_names(sheets)}")
    complete = [sheet for sheet, header in headers if header.heads_numbers and header.matches == len(wanted)]
    if len(complete) > 1:
        raise InputError(
            f"the sheets {_names(complete)} each hold such a table; pass sheet=NAME to read_table, or hide all but one"
        )
    return complete[0] if complete else max(headers, key=lambda found: found[1].plausibility)[0]


def sheet_grid(sheet: Sheet, wanted: Sequence[str], decimal: str | None) -> Grid:
    header = _header(sheet, wanted)
    if header is None:
        raise InputError(NO_HEADER)
    rows = [row for row in sheet.rows() if row.number > header.last_number]
    # Nothing in a workbook tells how a number that is stored as text is meant.
    return grid_below(header, rows, wanted, decimal=decimal, usual_decimal=None)


def _header(sheet: Sheet, wanted: Sequence[str]) -> Header | None:
    top = sheet.rows()[:ROWS_SEARCHED]
    places = range(max((len(row.cells) for row in top), default=0))
    headers = possible_headers([Row(row.number, list(map(row.at, places))) for row in top], wanted)
    return max(headers, key=lambda header: (header.plausibility, header.breadth), default=None)


def _names(sheets: list[Sheet]) -> str:
    return listed([sheet.name for sheet in sheets])
