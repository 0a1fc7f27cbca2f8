"""Some columns of a matrix of long dense rows. Only the rows that are not zero in those columns are kept.

In time, no state depends on later controls, so about half of a row is zero. A mode is zero for all players but one.
"""

from collections.abc import Iterator

import numpy as np

from fegame.core.pulse import pulse
from fegame.jit import compiled

PAGE = 256
"""Rows that are allocated, and multiplied, together: enough for BLAS to run near its peak."""


class Tile:
    """Its rows fill the pages without gaps, in any order. Nothing is ever copied to make room."""

    def __init__(self, columns: slice) -> None:
        self.columns = columns
        self.slots = np.empty(0, dtype=np.intp)
        """For each of its rows, the slot in the whole matrix."""
        self._pages: list[np.ndarray] = []

    def write(self, slots: np.ndarray, rows: np.ndarray) -> None:
        """The rows have this tile's columns."""
        self._erase(slots)
        kept = np.flatnonzero(rows.any(axis=1))
        while PAGE * len(self._pages) < self.slots.size + kept.size:
            self._pages.append(np.empty((PAGE, rows.shape[1])))
        for position, row in enumerate(kept.tolist(), start=self.slots.size):
            self._row(position)[:] = rows[row]
        self.slots = np.append(self.slots, slots[kept])

    def read(self, slot: int) -> np.ndarray | float:
        (found,) = np.nonzero(self.slots == slot)
        return self._row(int(found[0])) if found.size else 0.0

    def pages(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows, a page at a time, after their slots."""
        for start, page in zip(range(0, self.slots.size, PAGE), self._pages, strict=False):
            yield self.slots[start : start + PAGE], page[: self.slots.size - start]

    def add_products(self, out_rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        """out[out_rows[a], b] += row a · (weights ∘ row b), for all slots b and those slots a that have a row in out.

        The others are marked by −1. Of two pages of such rows only one product is formed.
        """
        wanted = np.flatnonzero(out_rows[self.slots] >= 0)
        pages = list(self.pages())
        is_whole = np.bincount(wanted // PAGE, minlength=len(pages)) == PAGE
        for number in np.flatnonzero(is_whole).tolist():
            slots, page = pages[number]
            weighted = page * weights
            for other, (other_slots, other_page) in enumerate(pages):
                if other >= number or not is_whole[other]:
                    pulse("multiplying the constraint's rows")
                    product = weighted @ other_page.T
                    add_at(out, out_rows[slots], other_slots, product)
                    if other != number:
                        add_at(out, out_rows[other_slots], slots, product.T)
        rest = wanted[~is_whole[wanted // PAGE]]
        for some in np.split(rest, range(PAGE, rest.size, PAGE)) if rest.size else []:
            weighted = np.array([self._row(position) for position in some.tolist()])
            weighted *= weights
            for other in np.flatnonzero(~is_whole).tolist():
                pulse("multiplying the constraint's rows")
                other_slots, other_page = pages[other]
                add_at(out, out_rows[self.slots[some]], other_slots, weighted @ other_page.T)

    def _row(self, position: int) -> np.ndarray:
        return self._pages[position // PAGE][position % PAGE]

    def _erase(self, slots: np.ndarray) -> None:
        """The last rows move into the gaps."""
        stays = ~np.isin(self.slots, slots)
        count = int(np.count_nonzero(stays))
        gaps, moved = np.flatnonzero(~stays[:count]), count + np.flatnonzero(stays[count:])
        for gap, position in zip(gaps.tolist(), moved.tolist(), strict=True):
            self._row(gap)[:] = self._row(position)
        self.slots[gaps] = self.slots[moved]
        self.slots = self.slots[:count]


@compiled
def add_at(out: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    """out[rows[i], columns[j]] += block[i, j], unless rows[i] is negative."""
    for i in range(len(rows)):
        if rows[i] >= 0:
            for j in range(len(columns)):
                out[rows[i], columns[j]] += block[i, j]


@compiled
def copy_columns(page: np.ndarray, columns: np.ndarray, out: np.ndarray, rows: np.ndarray, first: int) -> None:
    """out[rows[i], first + j] ← page[i, columns[j]]"""
    for i in range(len(rows)):
        for j in range(len(columns)):
            out[rows[i], first + j] = page[i, columns[j]]
