"""Writes cases.xlsx and cases.ods, as LibreOffice saves them. It needs `soffice` on the PATH."""

import datetime
import subprocess
import tempfile
from pathlib import Path

import openpyxl
from openpyxl.comments import Comment

PLAIN = [["Case", "Load"], ["calm", 1], ["storm", 5]]
SHEETS = {
    "Notes": [["Power", "of the heater"], ["Ambient", "outside"], ["Version", 3]],
    "Cases": [
        ["Operating points"],
        [],
        [None, "Case", "Inputs", None, "Probability", "Checked"],
        [None, None, "Power", "Ambient"],
        [None, None, "W", "°C"],
        [None, "idle", 100, "15,5", 0.25, datetime.date(2024, 2, 1)],
        [None, "normal", "=C6*1.5", " 20 ", 0.25, True],
        [],
        [None, "off", "=C6-100", -1234.5678, 0, "=1/0", "a note beside the table"],
        [None, "full", 220, 220, "=1-SUM(E6:E9)"],
        [None, '=IF(C6>0,"","x")', '=IF(C6>0,"",1)'],
    ],
    "Old cases": [["Power", "Ambient"], [1, 2]],
    "error": [*PLAIN, ["odd", "=1/0"]],
    "date": [*PLAIN, ["odd", datetime.date(2024, 5, 1)]],
    "truth": [*PLAIN, ["odd", True]],
    "text": [*PLAIN, ["odd", "1,234"]],
    "merged": [*PLAIN, ["odd"]],
    "largest": [*PLAIN, ["worst", "=MAX(B2:B3)"]],
    "hidden row": [*PLAIN, ["odd", 9]],
    "repeated": [["Load", "Gain"], [2, 2], [2, 2], [2, 2]],
}


def workbook():
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in SHEETS.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    cases = book["Cases"]
    for span in ("A1:F1", "B3:B5", "C3:D3", "E3:E5"):
        cases.merge_cells(span)
    for row in range(6, 11):
        cases.cell(row, 4).number_format, cases.cell(row, 5).number_format = "#,##0", "0%"
    cases["D7"].comment = Comment("1", "author")
    book["Old cases"].sheet_state = "hidden"
    book["merged"].merge_cells("B3:B4")
    book["hidden row"].row_dimensions[3].hidden = True
    return book


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        workbook().save(source := Path(folder, "cases.xlsx"))
        for suffix in ("xlsx", "ods"):
            command = ["soffice", "--headless", "--convert-to", suffix, "--outdir", Path(__file__).parent, source]
            subprocess.run(command, check=True)
