"""Weights, units and rows of sums, as people put them into their tables."""

import re

import numpy as np
import pytest

from fegame import InputError, read_table

pytestmark = pytest.mark.filterwarnings("error")
CASES = "Case,Load,Weight\ncalm,1,0.7\nwindy,5,0.2\nstorm,16,0.1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, columns=("load",), **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "table.csv", columns, **options)

    return read


@pytest.mark.parametrize("columns", [None, ["load"]])
@pytest.mark.parametrize(
    "name",
    [
        *("Weights", "PROBABILITY", "Probabilities", "Prob.", "scenario_weight", "Wahrscheinlichkeit"),
        *("Weight (%)", "Weight %", "Probability in %", "Weight [-]", "weight[h/year]"),
    ],
)
def test_the_usual_names_of_weights(read, name, columns):
    assert read(f"Case,Load,{name}\ncalm,1,90\nnever,3,0\nstorm,7,10\n", columns).weights.tolist() == [90, 0, 10]


@pytest.mark.parametrize(
    ("text", "columns", "weights"),
    [
        ("Load,Weight [kg]\n1,70\n5,80\n", ["load"], None),
        ("Load,Weight\nW,kg\n1,70\n5,80\n", ["load"], None),
        ("Load,Probability of occurrence\n1,3\n5,1\n", ["load"], None),
        ("Load,Share\n1,0.9\n5,0.1\n", ["load"], None),
        ("Load,Probability\n1,high\n5,low\n", ["load"], None),
        ("Load,Probability\n1,0.3\n5,0.2\n", ["load", "probability"], None),
        ("Load,Probability,Weight\n1,0.5,3\n5,0.5,1\n", ["load"], [3, 1]),
    ],
)
def test_doubt_about_the_weights_is_said(read, text, columns, weights):
    with pytest.warns(UserWarning, match="table.csv: .*weights=NAME"):
        table = read(text, columns)
    np.testing.assert_equal(table.weights, weights)
    assert read(text, columns, weights=False).weights is None


def test_the_weights_can_be_named(read):
    text = "Load,Weights,Probability,Share\n1,3,0.5,0.9\n5,1,0.5,0.1\n"
    with pytest.raises(InputError, match="'Weights', 'Probability' may each hold the weights"):
        read(text)
    assert read(text, weights="share").weights.tolist() == [0.9, 0.1]
    assert read("Load,Weights,Probability\n1,2,0.667\n5,1,0.333\n").weights.tolist() == [2, 1]


@pytest.mark.parametrize("columns", [None, ["power", "heat_flux"]])
@pytest.mark.parametrize(
    "text",
    [
        "Case,Power [W],Heat flux (W/(m K)),Weight\na,1,2,3\nb,4,7,1\n",
        "Case,Power,Heat flux,Weight\n,W,kW/m²,-\na,1,2,3\nb,4,7,1\n",
        "My cases\nCase;Power;Heat flux;Weight\n[-];[hp];(furlongs);[1]\n\na;1;2;3\nb;4;7;1\n",
        "Case,Power,Heat flux,Weight\nUnit,whatever,,\na,1,2,3\nb,4,7,1\n",
        "Power,Heat flux,Weight\n°C,W m-2 K-1,1\n1,2,3\n4,7,1\n",
        "# power [W] heat_flux [W/m2] weight\n1 2 3\n4 7 1\n",
        "Power [W],Heat flux,Weight\n1 W,$2.00,3 h\n4.0W,$7.00,1 h\n",
        "# a long title of many words\n# power heat_flux weight\n1 2 3\n4 7 1\n",
        "Case,Inputs,,Weight\n,Power,Heat flux,\na,1,2,3\nb,4,7,1\n",
    ],
)
def test_units_and_headers_of_two_rows(read, text, columns):
    table = read(text, columns)
    assert [table["power"].tolist(), table["heat_flux"].tolist(), table.weights.tolist()] == [[1, 4], [2, 7], [3, 1]]


def test_a_name_without_a_unit_wins_and_a_unit_tells_namesakes_apart(read):
    table = read("Load [kW],Load,T,T\nkW,,K,°C\n1,1000,300,27\n", None)
    assert [table[name][0] for name in ("load", "Load [kW]", "T [K]", "T (°C)")] == [1000, 1, 300, 27]
    assert "Load [MW]" not in table


def test_names_that_look_like_units_are_names(read):
    assert read("My cases,,\nT,V,m\n1,2,3\n", None)["V"].tolist() == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Load [kW],Load [hp]\n1,2\n", "2 columns are named 'load' ('Load [kW]', 'Load [hp]')"),
        ("Case,Load\ncalm,N/A\nstorm,5\n", "row 2, column 'Load': 'N/A' is not a number"),
        ("Case,Load\nA,-\nB,5\n", "row 2, column 'Load': '-' is not a number"),
        ("Case,Load\ncalm,(3)\nstorm,5\n", "'(3)' is not a number"),
        ("Case,Load\ncalm,3 W\nstorm,5\n", "'3 W' is not a number"),
        ("No,Load\n1,3 W\n2,5 kW\n", "'3 W' is not a number"),
        ("No,Load [kW]\n1,3 W\n2,5 W\n", "'3 W' is not a number"),
        ("Load\n3k\n5k\n", "'3k' is not a number"),
        ("Cases, final, really\nLoad,Gain\n0,5,1\n", "row 3 has 3 cells"),
        ("Case,Load\n,furlongs\nstorm,5\n", "If this row holds units, put them in brackets"),
        ("Load,Weight (%)\n1,90%\n5,10\n", "row 3, column 'Weight (%)': write % in all"),
        ("Load,Probability\n1,0.9\n5,?\n", "row 3, column 'Probability': '?' is not a number"),
    ],
)
def test_what_is_not_taken_for_a_unit_or_a_weight(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize("columns", [None, ["load"]])
@pytest.mark.parametrize(
    ("text", "row"),
    [
        (CASES + "Average,7.33,0.333\n", 5),
        (CASES + "Expected value,3.3,1\n", 5),
        (CASES + "Summe,0,0\n", 5),
        (CASES + ",22,1\n", 5),
        (CASES + "\n,22,1\n,7.333,0.333\n", 6),
        (CASES + "Max,16,0.7\nMin,1,0.1\n", 5),
        (CASES + "Std. dev.,7.77,0.321\n", 5),
        (CASES + "Winter total,22,1\nsummer,2,1\n", 5),
        ("Case,Load\nTotal,6\ncalm,1\nstorm,5\n", 2),
        ("No,Load\n1,1\n2,5\n,6\n", 4),
    ],
)
def test_a_row_that_summarises_others_is_refused(read, text, row, columns):
    with pytest.raises(InputError, match=f"row {row} looks like .*, not a scenario"):
        read(text, columns)


@pytest.mark.parametrize(
    ("text", "row"),
    [
        (CASES + "Average,8,0.3\n", 5),
        (CASES + "Yhteensä,22,1\n", 5),
        ("Load,Weight\n1,0.9\n5,0.1\n6,1\n", 4),
        ("Load\n1\n5\n15\n21\n7\n", 5),
        ("Case,Load\nMean,3\ncalm,1\nstorm,5\n", 2),
    ],
)
def test_a_row_that_may_summarise_others_gets_a_warning(read, text, row):
    with pytest.warns(UserWarning, match=f"row {row} .* is read as a scenario"):
        assert len(read(text)) == text.count("\n") - 1


@pytest.mark.parametrize(
    "text",
    [
        "Load\n1\n2\n3\n",
        "Load\n10\n20\n30\n40\n",
        "Load\n4\n4\n4\n4\n",
        "Case,Load\nlow,1\nhigh,3\nmiddle,2\n",
        "Case,Load\ndry,1\naverage,2\nwet,3\n",
        "Case,Load\nmin,1\nnominal,2\nmax,4\n",
        "Case,Load\nbase,2\nlow,1\nhigh,3\n",
        "Case,Load,Weight\ndry,1,1\nwet,5,1\n,4,1\n",
    ],
)
def test_ordinary_scenarios_raise_no_alarm(read, text):
    assert len(read(text)) == text.count("\n") - 1
