"""Excel's .xlsx files, through openpyxl."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL

from fegame.inputs.tables.cells import Cell, Unreadable
from fegame.inputs.tables.sheets import UNCALCULATED, Sheet, date_cell, summary_cell


def read_sheets(content: bytes) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Programs that write formulas without calculating them set this flag, and some store 0 as each result.
        never_calculated = bool(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read("xl/workbook.xml")))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # On styles and extensions that it could not save again.
        # One loading gives the formulas and the layout, the other the formulas' results.
        written = openpyxl.load_workbook(io.BytesIO(content))
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as results:
            return [_sheet(sheet, results[sheet.title], never_calculated) for sheet in written.worksheets]


def _sheet(written: Any, results: Any, never_calculated: bool) -> Sheet:
    sheet = Sheet(written.title, hidden=written.sheet_state != "visible")
    results.reset_dimensions()  # Some programs declare too few rows.
    for row in results.iter_rows():
        for result in row:
            if result is not EMPTY_CELL:
                cell = _cell(written.cell(result.row, result.column), result, never_calculated)
                sheet.put(result.row, result.column - 1, cell)
    for span in written.merged_cells.ranges:
        sheet.merge(range(span.min_row, span.max_row + 1), range(span.min_col - 1, span.max_col))
    sheet.hidden_rows = {number for number, row in written.row_dimensions.items() if row.hidden or row.height == 0}
    return sheet


def _cell(written: Any, result: Any, never_calculated: bool) -> Cell:
    value = result.value
    if written.data_type == "f":
        if summary := summary_cell(str(written.value), result.column - 1):
            return summary
        if result.data_type == "n" and (value is None or (value == 0 and never_calculated)):
            return UNCALCULATED
    if value is None:
        return ""
    if result.data_type in ("e", "b"):
        return Unreadable(f"{str(value).upper()} is not a number")
    if isinstance(value, str):
        return value.strip()
    return float(value) if isinstance(value, int | float) else date_cell(value)
