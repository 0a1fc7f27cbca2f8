""".xlsx and .ods files. tests/data/inputs/generate_workbooks.py shows what the two saved by LibreOffice hold."""

import re
import sys
import zipfile

import pytest
from launch import ROOT

from fegame import InputError, read_table

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("odf")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=["xlsx", "ods"])
def cases(request):
    return ROOT / "tests" / "data" / "inputs" / f"cases.{request.param}"


def edited(source, target, member, edit):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == member else old.read(name))
    return target


@pytest.mark.parametrize("options", [{"columns": ["power", "ambient"]}, {"sheet": "cases"}])
def test_a_workbook_as_people_make_it(cases, options):
    table = read_table(cases, **options)
    assert table["power"].tolist() == [100, 150, 0, 220]
    assert table["ambient"].tolist() == [15.5, 20, -1234.5678, 220]
    assert table.weights.tolist() == [0.25, 0.25, 0, 0.5]


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("error", "sheet 'error': row 4, column 'Load': #DIV/0! is not a number"),
        ("date", "is a date or a time"),
        ("truth", "row 4, column 'Load': TRUE is not a number"),
        ("text", "row 4, column 'Load': '1,234' is ambiguous"),
        ("merged", "row 4, column 'Load': the cell is merged"),
        ("largest", "summarises other rows"),
        ("Cases", "there is no column 'load'"),
        ("none", "there is no sheet 'none'; the sheets are 'Notes', 'Cases', 'Old cases'"),
        (None, "'repeated' each hold such a table; pass sheet=NAME"),
    ],
)
def test_what_is_no_number_is_explained(cases, sheet, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_table(cases, ["load"], sheet=sheet)


def test_hidden_and_repeated_rows(cases):
    with pytest.warns(UserWarning, match="hidden or filtered rows are read as scenarios .1 of them, from row 3"):
        assert read_table(cases, sheet="hidden row")["load"].tolist() == [1, 5, 9]
    assert read_table(cases, sheet="Old cases")["power"].tolist() == [1]
    assert read_table(cases, sheet="repeated")["gain"].tolist() == [2, 2, 2]


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"])
def test_a_formula_that_a_program_wrote_without_calculating_it(tmp_path, stored):
    book = openpyxl.Workbook()
    for row in (["load"], [1], ["=A2+1"]):
        book.active.append(row)
    book.save(tmp_path / "written.xlsx")

    def store(sheet):
        sheet, count = re.subn(rb"<v ?/>|<v></v>", stored, sheet)
        assert count == 1
        return sheet

    path = edited(tmp_path / "written.xlsx", tmp_path / "table.xlsx", "xl/worksheets/sheet1.xml", store)
    with pytest.raises(InputError, match="row 3, column 'load': its formula was never calculated"):
        read_table(path, ["load"])


def test_a_damaged_workbook_is_refused(cases, tmp_path):
    member = {".xlsx": "xl/worksheets/sheet2.xml", ".ods": "content.xml"}[cases.suffix]
    (tmp_path / "short").write_bytes(cases.read_bytes()[:-100])
    for path in (tmp_path / "short", edited(cases, tmp_path / "cut", member, lambda xml: xml[: len(xml) * 2 // 3])):
        with pytest.raises(InputError, match="damaged"):
            read_table(path, ["power"])


def test_a_missing_library_names_its_extra(cases, monkeypatch):
    monkeypatch.delitem(sys.modules, f"fegame.inputs.tables{cases.suffix}", raising=False)
    for library in ("openpyxl", "odf"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=re.escape("install the extra fegame[spreadsheets]")):
        read_table(cases)


def test_only_a_workbook_has_sheets():
    with pytest.raises(InputError, match="this is no workbook"):
        read_table(ROOT / "docs" / "examples" / "scenarios.csv", sheet="Cases")
