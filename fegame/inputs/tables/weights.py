"""Which column holds the scenarios' weights. Where that is in doubt, a warning or an error says so."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from fegame.errors import InputError
from fegame.inputs.tables.columns import Column, cell_error
from fegame.inputs.tables.names import Heading, key, listed, words

_WEIGHT_WORD = (
    r"(?:weights?|weighting|probability|probabilities|probs?|likelihood"
    r"|gewichte?|gewichtung|wahrscheinlichkeit|poids|probabilité|peso|probabilidad)\.?"
)
_WEIGHT_NAME = re.compile(rf"(?:(?:scenario|sample|case|relative) ?)?{_WEIGHT_WORD}")
_MENTIONS_WEIGHTS = re.compile(rf"\b{_WEIGHT_WORD}\b")
_UNITS_OF_MASS = {"mg", "g", "kg", "t", "ton", "tons", "tonne", "tonnes", "lb", "lbs", "oz", "n", "kn", "lbf"}
_ROUNDING = 0.01  # Relative. Weights that are typed with two digits add up to 0.99, say.
_MOST_ROWS_ADDED = 10_000  # Converting the unused columns of a longer table would take seconds.
_HOW_TO_CHOOSE = "pass weights=NAME to read_table, or weights=False for equal ones"


def is_weight_name(heading: Heading) -> bool:
    return bool(_WEIGHT_NAME.fullmatch(words(heading.name))) and key(heading.unit) not in _UNITS_OF_MASS


def find_weights(columns: Sequence[Column], asked_for: Sequence[Column], warn: Callable[[str], None]) -> Column | None:
    """`asked_for` are the columns that the user has named as variables."""
    named = [column for column in columns if is_weight_name(column.heading)]
    plain = [column for column in named if key(column.heading.text) == "weight"]
    others = [column for column in named if column not in (*plain, *asked_for) and not column.is_text]
    if not plain and not others:
        for column in columns:
            if column in named or _resembles_weights(column, asked_for):
                warn(f"column {column.heading.text!r} may hold weights, but is not used as such; {_HOW_TO_CHOOSE}")
        return None

    chosen, *rivals = plain + others
    if rivals := [rival for rival in rivals if not _proportional(chosen, rival)]:
        doubt = f"the columns {listed([column.heading.text for column in (chosen, *rivals)])} may each hold the weights"
        if len(plain) != 1:
            raise InputError(f"{doubt}; {_HOW_TO_CHOOSE}")
        warn(f"{doubt}, and the first is used; {_HOW_TO_CHOOSE}")
    return chosen


def checked_weights(column: Column) -> np.ndarray:
    weights = column.numbers()
    if (negative := np.flatnonzero(weights < 0)).size:
        raise cell_error(column.rows[negative[0]], column.heading, f"{weights[negative[0]]:g} is a negative weight")
    if not weights.any():
        raise InputError(f"all weights in column {column.heading.text!r} are zero")
    return weights


def _resembles_weights(column: Column, asked_for: Sequence[Column]) -> bool:
    """By its name, or because it is left out although its unequal numbers add up to 1 or to 100."""
    if column in asked_for or column.is_text:
        return False
    if _MENTIONS_WEIGHTS.search(words(column.heading.name)):
        return True
    if not asked_for or len(column.rows) > _MOST_ROWS_ADDED or isinstance(values := column.outcome, InputError):
        return False
    shares = values.min() >= 0 and np.count_nonzero(values) > 1 and np.ptp(values) > 0
    return bool(shares and np.isclose(values.sum(), [1, 100]).any())


def _proportional(column: Column, other: Column) -> bool:
    first, second = column.outcome, other.outcome
    if isinstance(first, InputError) or isinstance(second, InputError) or first.shape != second.shape:
        return False
    return np.allclose(first * second.sum(), second * first.sum(), rtol=_ROUNDING, atol=0)
