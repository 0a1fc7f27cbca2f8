"""Keeps a row of sums or averages from passing for a scenario.

A label proves little, since a scenario may be called "average", and so do numbers, since 3 = 1 + 2. A row is refused
when both point the same way, and gets a warning when only one does.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fegame.errors import InputError
from fegame.inputs.tables.cells import Row
from fegame.inputs.tables.layout import Grid
from fegame.inputs.tables.names import words


class Summary(NamedTuple):
    name: str
    labels: str  # A pattern for the words that announce it.
    statistics: tuple[Callable[[np.ndarray], ArrayLike], ...] = ()  # Any such row may also hold sums and means.


_TOTAL = Summary(
    "a total",
    "totals?|subtotals?|sums?|^σ$|summe|gesamt|insgesamt|somme|suma|somma|totale|totaal|итого|сумма|合计|合計",
)
_AVERAGE = Summary(
    "an average",
    "averages?|avg|means?|expected|expectation|overall|^ø$|mittel(?:wert)?|durchschnitt|moyenne|media|promedio|平均",
)
_UNLABELLED = Summary("a total or an average", "all")
_SUMMARIES = (
    _TOTAL,
    _AVERAGE,
    _UNLABELLED,
    Summary("a minimum", "min|minimum", (partial(np.min, axis=0),)),
    Summary("a maximum", "max|maximum", (partial(np.max, axis=0),)),
    Summary("a median", "median", (partial(np.median, axis=0),)),
    Summary("a count", "count", (len,)),
    Summary("a standard deviation", "std|std?dev|sd|deviation", tuple(partial(np.std, axis=0, ddof=n) for n in (0, 1))),
    Summary("a variance", "var|variance", tuple(partial(np.var, axis=0, ddof=n) for n in (0, 1))),
)
_ANY_LABEL = re.compile("|".join(rf"\b({summary.labels})\b" for summary in _SUMMARIES))
_ONLY_TOTAL = re.compile(rf"(?:grand )?(?:{_TOTAL.labels}):?")

_FEWEST_SUMMARISED = 2  # Rows. Any row equals the sum of a single one that it repeats.
_COARSEST_ROUNDING = 0.005  # Relative. Whole numbers would otherwise often equal a rounded average by chance.
_FINEST_ROUNDING = 1e-12  # Relative, for sums of numbers with all their digits.
_MOST_EXAMINED = 20  # Labelled rows, from the end. Hundreds of rows that say "mean" are a category.
_REMEDY = "delete it, or give it a scenario's name if it is one"


def check_for_summaries(
    grid: Grid, variables: Sequence[np.ndarray], weights: np.ndarray | None, warn: Callable[[str], None]
) -> None:
    """`variables` are the columns in use that hold only numbers."""
    rows, last = grid.rows, len(grid.rows) - 1
    if rows and any(_ONLY_TOTAL.fullmatch(text) for text in _texts(rows[last])):
        raise InputError(f"row {rows[last].number} looks like a total, not a scenario; {_REMEDY}")
    if not variables or len(rows) <= _FEWEST_SUMMARISED:
        return
    numbers = _Numbers(np.column_stack(variables), weights)
    labelled = dict(_telling_labels(grid))
    for index, summary in sorted(labelled.items())[-_MOST_EXAMINED:]:
        agrees = numbers.summarises(index, slice(0, index) if index else slice(1, None), summary)
        suspicion = f"row {rows[index].number} looks like {summary.name}"
        if agrees and (index > 0 or summary is _TOTAL):
            raise InputError(f"{suspicion}, not a scenario; {_REMEDY}")
        if agrees or summary is _TOTAL or (summary is _AVERAGE and index == last):
            warn(f"{suspicion}, but is read as a scenario; {_REMEDY}")

    has_labels = any(column.is_text for column in grid.columns.values())
    for first in (last - 1, last):  # There may be a row of sums and one of averages.
        if first in labelled or numbers.could_be_designed(first, has_labels):
            continue
        if all(numbers.summarises(index, slice(0, first), _UNLABELLED) for index in range(first, last + 1)):
            warn(
                f"row {rows[first].number} equals the sums or averages of the rows above it, but is read as a "
                "scenario; delete it if it is none"
            )
            break


class _Numbers:
    """A table's numbers, as rows × columns."""

    def __init__(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        self._values, self._weights = values, weights

    def summarises(self, index: int, others: slice, summary: Summary) -> bool:
        """Whether each number in row `index` is such a statistic of its column in the `others`, up to rounding."""
        row, block = self._values[index], self._values[others]
        if len(block) < _FEWEST_SUMMARISED or (block == row).all():
            return False
        with np.errstate(all="ignore"):
            statistics = [block.mean(axis=0), *(statistic(block) for statistic in summary.statistics)]
            if self._weights is not None:
                statistics.append(self._weights[others] @ block / self._weights[others].sum())
            agrees = np.abs(row - block.sum(axis=0)) <= _rounding(row, terms=len(block) + 1)
            for statistic in statistics:
                agrees |= np.abs(row - statistic) <= _rounding(row, terms=2)
        return bool(agrees.all())

    def could_be_designed(self, index: int, has_labels: bool) -> bool:
        """Whether the rows up to `index` are like 1, 2, 3, or like "low", "high", "middle"."""
        if index != _FEWEST_SUMMARISED:
            return False
        three = self._values[: index + 1]
        first, second, third = np.sort(three, axis=0) if has_labels else three
        return np.allclose(second - first, third - second, atol=0)


def _rounding(row: np.ndarray, terms: int) -> np.ndarray:
    """How far a relation between so many numbers may be off, if each has as many decimals as those in `row`."""
    last_digits = [10.0 ** min(0, int(Decimal(repr(value)).normalize().as_tuple().exponent)) for value in row.tolist()]
    return np.clip(terms * np.array(last_digits) / 2, _FINEST_ROUNDING * np.abs(row), _COARSEST_ROUNDING * np.abs(row))


def _telling_labels(grid: Grid) -> Iterator[tuple[int, Summary]]:
    """The first row whose label is missing, and those whose label names a statistic, by index."""
    # Labels stand in the leftmost column, be they names or running numbers, or in the leftmost column of text.
    text_places = [place for place, column in grid.columns.items() if column.is_text]
    for place in {0, *text_places[:1]}:
        blank = [index for index, row in enumerate(grid.rows) if row.at(place) == ""]
        if blank and (blank[0] >= _FEWEST_SUMMARISED or blank == [0]):
            yield blank[0], _UNLABELLED
    for index, row in enumerate(grid.rows):
        if label := next(filter(None, map(_ANY_LABEL.search, _texts(row))), None):
            yield index, next(summary for summary, found in zip(_SUMMARIES, label.groups(), strict=True) if found)


def _texts(row: Row) -> list[str]:
    return [words(cell) for cell in row.cells if isinstance(cell, str) and cell and not cell[0].isdigit()]
