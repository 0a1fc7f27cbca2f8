"""A table gives the same numbers however it was saved, or a message that says where it is wrong."""

import csv
import io
import re
import zipfile

import numpy as np
import pytest

from fegame import InputError
from fegame.inputs.tables.read import MAX_BYTES, read_table

A, B = [0.5, -1250.25], [2, 3e-4]
CLEAN = "a,b,note\n0.5,2,Größe\n-1250.25,3e-4,x\n"
SPELLINGS = {
    "clean": CLEAN,
    "order and case": " B ,Note,A\n2,,0.5\n3E-04,x,-1250.25",
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "quoted": '"a","b","note"\n"0,5","2","one, ""two""\nthree"\n"-1250,25","3e-4",""\n',
    "title": "Scenarios, final; really\nSeed,7\n\n" + CLEAN,
    "padded title": "a;;\n;;\na;b;\n0,5;2;\n;;\n-1.250,25;0,0003;\n;;\n",
    "thousands": 'a,b\n.5,+2.\n"-1,250.25",0.03%\n',
    "typography": "a\u00a0;\u200bb\n50\u00a0%;\uff12\n\u22121\u202f250,25;3,0E-4\n",
    "savetxt": "# My runs\n# a b\n5.0e-01 2.0e+00\n-1.25025e+03   3.0e-04 \n",
    "pandas index": ",a,b\n0,0.5,2\n1,-1250.25,3e-4\n",
    "trailing commas": "a,b\n0.5,2,\n-1250.25,3e-4,\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", *arguments, **options)

    return read


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def workbook():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return file.getvalue()


def assert_holds_the_sample(table):
    assert (len(table), table.weights) == (2, None)
    assert table["A"].tolist() == A
    assert table["b"] == pytest.approx(B, rel=1e-15)


@pytest.mark.parametrize("columns", [None, ["a", "b"]])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(read, spelling, columns):
    assert_holds_the_sample(read(SPELLINGS[spelling], columns))


def test_random_tables_survive_any_way_of_saving_them(read):
    random = np.random.default_rng(0)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"]
    for _ in range(200):
        values = random.standard_normal((random.integers(1, 5), 3)) * 10.0 ** random.integers(-8, 8, 3)
        decimal, order = random.choice([".", ","]), random.permutation(4)
        rows = [["XI1", "xi2", "Xi3", "Größe"]]
        rows += [[*(repr(value).replace(".", decimal) for value in row), 'é; "a", b'] for row in values.tolist()]
        rows = [["Études; 2, 3"], []] * random.integers(2) + [[row[place] for place in order] for row in rows]
        text = io.StringIO()
        csv.writer(
            text,
            delimiter=str(random.choice(list(",;\t|"))),
            lineterminator=str(random.choice(["\n", "\r\n", "\r", "\r\r\n", "\n\n"])),
            quoting=int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        ).writerows(rows)
        names = ["xi1", "xi2", "xi3"]
        table = read(text.getvalue().encode(random.choice(encodings)), names if random.integers(2) else None)
        assert np.array_equal(np.transpose([table[name] for name in names]), values)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,b\n1.234,2", {}, 1.234),
        ("a;b\n1,234;0,5", {}, 1.234),
        ("a;b\n1.234;0.5", {}, 1.234),
        ("a;b\n1,234;2", {"decimal": ","}, 1.234),
        ("a;b\n1,234;2", {"decimal": "."}, 1234),
        ("a;b\n1.234.567;2", {}, 1234567),
        ("a\n0,125", {}, 0.125),
    ],
)
def test_what_settles_the_decimal_mark(read, text, options, expected):
    assert read(text, **options)["a"].tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b\n1,2\n\n3,\n", "row 6, column 'b': the cell is empty"),
        ("a,b\n1,2\n3\n", "row 3, column 'b': the cell is empty"),
        ("a,b\n,x\n1,2\n", "row 2, column 'a': the cell is empty"),
        ("a,b\n1,#N/A\n", "row 2, column 'b': '#N/A' is not a number"),
        ("a,b\n1,nan\n", "'nan' is not a number"),
        ("a,b\n1,1_0\n", "'1_0' is not a number"),
        ("a;b\n1;01.02.2024\n", "'01.02.2024' is not a number"),
        ("a,b\n1,1e999\n", "row 2, column 'b': inf is not a finite number"),
        ("a;b\n1;1,234\n", "row 2, column 'b': '1,234' is ambiguous"),
        ("a;b\n1;1.234\n", "'1.234' is ambiguous"),
        ("a\tb\n0,5\t1.234\n", "'1.234' is ambiguous"),
        ('a,b\n0.5,"1,234"\n', "'1,234' is ambiguous"),
        ("a,b\n0,5,1,5\n", "row 2 has 4 cells, but the header in row 1 has 2"),
        ("a,b,note\n1,2,\n0,5,1,\n", "row 3 has 4 cells"),
        ("a,b,note\n0,5,1,\n1,2,\n", "row 2 has 4 cells"),
        ("my note a b\n1 2 3\n", "row 2 has 3 cells"),
        ("a b c\n1 2 3\n4   6\n", "row 3 has 2 cells"),
        ('a,b,note\n1,2,"x\n3,4,y\n', "quotation mark is not closed"),
        ("name,a,b\nx,1,2\ny,3,4\nTotal,4,6\n", "row 4 looks like a total"),
        ("a,b,Weight\n1,2,1\n\n3,4,-1\n", "row 4, column 'Weight': -1 is a negative weight"),
        ("a,b,Weight\n1,2,0\n3,4,0\n", "all weights in column 'Weight' are zero"),
        ("a;c\n1;2\n", "no column 'b'; the columns are 'a', 'c'"),
        ("x;y\n1;2\n", "no column 'a'; the columns are 'x', 'y'"),
        ("a,b,A\n1,2,3\n", "2 columns are named 'a'"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no row of column names"),
        ("", "no row of column names"),
        (b"\0" * 9, "neither a text table nor a NumPy file"),
        ("a,b".encode("utf-16")[:-1], "is not utf-16 text"),
        (workbook(), "save the table as CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save the table as CSV"),
        (saved(np.save, np.ones((2, 3))), "exactly the columns a, b, but its shape is (2, 3)"),
        (saved(np.save, np.ones((2, 2), complex)), "does not hold real numbers"),
        (saved(np.save, np.array([[1, 2], [np.nan, 4]])), "row 2, column 'a': nan is not a finite number"),
        (saved(np.save, np.array([[1, None]])), "Python objects, which are never loaded"),
        (saved(np.savez, a=[1, None], b=[1, 2]), "column 'a' does not hold real numbers"),
        (saved(np.savez, a=[1, 2], b=[1]), "differ in length"),
        (saved(np.savez, a=[1, 2], b=np.eye(2)), "one number per row"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_faulty_table_is_explained(read, content, message):
    with pytest.raises(InputError, match=f"table: .*{re.escape(message)}"):
        read(content, ["a", "b"])


@pytest.mark.parametrize(
    "content",
    [
        saved(np.save, np.transpose([A, B])),
        saved(np.save, np.rec.fromarrays([B, ["x", "y"], A], names="B,note,a")),
        saved(np.savez, np.transpose([A, B])),
        saved(np.savez_compressed, b=B, A=np.transpose([A]), seed=7, other=[1, 2, 3], notes=[None]),
    ],
    ids=["plain", "structured", "one array", "named arrays"],
)
def test_numpy_files_whole_and_truncated(read, content):
    assert_holds_the_sample(read(content, ["a", "b"]))
    for length in range(0, len(content), 13):
        with pytest.raises(InputError):
            read(content[:length], ["a", "b"])


def test_weights_come_unasked(read):
    assert read("WEIGHT,a\n25%,1\n3,2\n", ["a"]).weights.tolist() == [0.25, 3]
    assert read(saved(np.savez, a=A, weight=B), ["a"]).weights.tolist() == B


def test_a_faulty_column_fails_only_when_looked_up(read):
    table = read("a,b\n1,2\n3,?\n")
    assert repr(table) == "<table of 2 rows; columns: a>"
    assert "A" in table and "c" not in table
    with pytest.raises(InputError, match="row 3, column 'b'"):
        table["b"]
    with pytest.raises(InputError, match="no column 'c'; the columns are 'a', 'b'"):
        table["c"]


def test_names_in_another_code_page_need_the_encoding(read):
    content = "поток;b\n1;2\n".encode("cp1251")
    assert read(content, ["ПОТОК"], encoding="cp1251")["поток"].tolist() == [1]
    with pytest.raises(InputError, match="give the file's encoding"):
        read(content, ["поток"])


def test_size_limits(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100 * MAX_BYTES)
    with pytest.raises(InputError, match="larger than the limit of 32 MiB"):
        read_table(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="unpacked, it is larger than the limit"):
        read(saved(np.savez_compressed, a=np.zeros(MAX_BYTES // 8)))
    with pytest.raises(InputError, match="at most 1,000,000 lines"):
        read("a\n" + "1\n" * 10**6)


@pytest.mark.parametrize(
    "options", [{"columns": "a"}, {"columns": []}, {"columns": ["a", "A"]}, {"decimal": ";"}, {"encoding": "none"}]
)
def test_a_wrong_argument_is_named(read, options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must"):
        read(CLEAN, **options)


def test_a_path_that_is_no_file(tmp_path):
    for path, message in [
        (tmp_path / "none.csv", "none.csv: cannot be read"),
        (tmp_path, "cannot be read"),
        (3, "path"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path)
