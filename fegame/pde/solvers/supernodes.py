"""The symbolic analysis: where the factor L of A = L D Uᵀ has entries. U has the same pattern.

In the elimination tree, the parent of column j is the first row below the diagonal in which L has an entry. Row i of L
then holds the columns on the paths from each j < i with A_ij ≠ 0 up to i.

A supernode is a run of columns that have the same rows below the run. It stores the triangle under its diagonal, and
then the rectangle of those shared rows in strips of columns, each row after row. So a solve reads memory in one stream,
with a strip's unknowns in registers. If strips had two columns:

    columns     4  5  6  7
    row 5       0
    row 6       1  2
    row 7       3  4  5
    row 9       6  7 10 11
    row 12      8  9 12 13
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fegame.jit import compiled
from fegame.pde.solvers.simd import unsigned

STRIP = 4
"""The columns of a strip, which the kernels unroll. A supernode is narrower than one strip, or has whole strips."""
WIDEST = 4 * STRIP
"""The most columns in a supernode. The product of two such squares, in all lanes, fits the first-level cache."""


class Supernodes(NamedTuple):
    """Each array that ends in `starts` has one more element than there are supernodes, as in compressed rows."""

    column_starts: np.ndarray
    row_starts: np.ndarray  # into `rows`
    rows: np.ndarray  # those of each rectangle, ascending
    entry_starts: np.ndarray  # into the factor's entries
    update_starts: np.ndarray  # into `updates`
    updates: np.ndarray  # an earlier supernode, and the range of `rows` in which it meets this one's columns

    @property
    def entries(self) -> int:
        return int(self.entry_starts[-1])

    @property
    def operations(self) -> float:
        """About how many multiply-adds a symmetric factorisation takes."""
        widths, heights = np.diff(self.column_starts), np.diff(self.row_starts)
        return float(widths @ (heights + widths / 2) ** 2) / 2


def postorder(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """An order with the same fill in which each subtree is contiguous, so that supernodes are too."""
    size, parents = pattern.shape[0], _elimination_tree(pattern.indptr, pattern.indices)
    positions = np.empty(size, dtype=np.int64)
    _place_subtrees(parents, np.full(size + 1, 1), np.full(size + 1, size), positions)
    return np.argsort(positions)


def analyse(indptr: np.ndarray, indices: np.ndarray) -> Supernodes:
    """Of a symmetric pattern in compressed rows."""
    pattern, size = (indptr.astype(np.int64), indices.astype(np.int64)), len(indptr) - 1
    columns, parents = np.arange(size), _elimination_tree(indptr, indices)
    heights = np.zeros(size, dtype=np.int64)
    _walk_rows(pattern, columns, parents, np.full(size, -1), heights, np.empty(0, dtype=np.uint32))

    continues = np.append(False, (parents[:-1] == columns[1:]) & (heights[:-1] == heights[1:] + 1))
    runs = np.cumsum(~continues) - 1
    in_run, run_width = columns - np.flatnonzero(~continues)[runs], np.bincount(runs)[runs]
    column_starts = np.append(np.flatnonzero((in_run % WIDEST == 0) | (in_run == run_width // STRIP * STRIP)), size)
    widths, last_columns = np.diff(column_starts), column_starts[1:] - 1
    owners = np.repeat(np.arange(widths.size), widths)

    row_starts = _starts(heights[last_columns])
    rows = np.empty(row_starts[-1], dtype=np.uint32)
    supernode_parents = np.append(owners, -1)[parents[last_columns]]
    _walk_rows(pattern, owners, supernode_parents, np.full(size, -1), row_starts[:-1].copy(), rows)
    entry_starts = _starts(widths * (widths - 1) // 2 + widths * heights[last_columns])
    updates = _updates(row_starts, owners[rows])
    return Supernodes(unsigned(column_starts), unsigned(row_starts), rows, entry_starts, *updates)


def _updates(row_starts: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`targets` holds, for each row of each rectangle, the supernode that has the column of that number."""
    count = len(row_starts) - 1
    sources = np.repeat(np.arange(count), np.diff(row_starts))
    edges = np.flatnonzero(np.diff(sources * count + targets, prepend=-1, append=-1))
    begins, ends = edges[:-1], edges[1:]
    updates = np.column_stack([sources[begins], begins, ends])[np.argsort(targets[begins], kind="stable")]
    return _starts(np.bincount(targets[begins], minlength=count)), updates


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(counts))


def _elimination_tree(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Each column's parent, or −1."""
    parents, ancestors = np.full((2, len(indptr) - 1), -1)
    _find_parents(indptr.astype(np.int64), indices.astype(np.int64), parents, ancestors)
    return parents


# The kernels below get their work arrays from the caller, since Numba takes seconds to compile an allocation.


@compiled
def _find_parents(indptr: np.ndarray, indices: np.ndarray, parents: np.ndarray, ancestors: np.ndarray) -> None:
    """`ancestors` holds short cuts towards the root found so far."""
    for row in range(len(parents)):
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while 0 <= column < row:
                above = ancestors[column]
                ancestors[column] = row
                if above < 0:
                    parents[column] = row
                column = above


@compiled
def _place_subtrees(parents: np.ndarray, sizes: np.ndarray, free_ends: np.ndarray, positions: np.ndarray) -> None:
    """Each subtree takes the last free places under its parent. The roots' parent, −1, has the last elements."""
    for column in range(len(parents)):
        sizes[parents[column]] += sizes[column]
    for column in range(len(parents) - 1, -1, -1):
        positions[column] = free_ends[column] = free_ends[parents[column]] - 1
        free_ends[parents[column]] -= sizes[column]


@compiled
def _walk_rows(
    pattern: tuple[np.ndarray, np.ndarray],
    owners: np.ndarray,
    parents: np.ndarray,
    latest_row: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each row of L to the supernodes that it crosses, at their `ends`. With no `rows`, only count."""
    indptr, indices = pattern
    for row in range(len(owners)):
        latest_row[owners[row]] = row
        for entry in range(indptr[row], indptr[row + 1]):
            supernode = owners[indices[entry]]
            while indices[entry] < row and latest_row[supernode] != row:
                latest_row[supernode] = row
                if len(rows):
                    rows[ends[supernode]] = row
                ends[supernode] += 1
                supernode = parents[supernode]
