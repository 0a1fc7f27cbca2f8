"""Solves with the factors of A = L D Uᵀ, in place: x ← D⁻¹ L⁻¹ x, and then x ← U⁻ᵀ x. For Aᵀ, swap L and U.

An entry of a factor is a pack of lanes, and one of x is a pack [right side, lane]. The time goes into reading the
factors from memory, so further right sides cost little. `supernodes.py` has the layout.
"""

from fegame.jit import compiled
from fegame.pde.solvers.simd import Packs, is_zero, prefetch
from fegame.pde.solvers.supernodes import Supernodes

_AHEAD = 64
"""Entries of a factor are asked for this far ahead. The processor's own prefetching stops at each page."""


@compiled
def forward(supernodes: Supernodes, factor: Packs, inverse_pivots: Packs, x: Packs) -> None:
    """x ← D⁻¹ L⁻¹ x. Supernodes in which x is zero are skipped, and for a point load that is nearly all."""
    column_starts, row_starts, rows, entry_starts = supernodes[:4]
    for node in range(len(column_starts) - 1):
        first, end, entry = column_starts[node], column_starts[node + 1], entry_starts[node]
        loaded = first
        while loaded < end and is_zero(x[loaded]):
            loaded += 1
        if loaded == end:
            continue
        if end - first == 1:
            known = x[first]
            for i in range(row_starts[node], row_starts[node + 1]):
                prefetch(factor, entry + _AHEAD)
                x[rows[i]] -= factor[entry] * known
                entry += 1
        else:
            for row in range(first + 1, end):
                entry = _subtract_row(factor, entry, x, row, first, row)
            for i in range(row_starts[node], row_starts[node + 1]):
                entry = _subtract_row(factor, entry, x, rows[i], first, end)
        for column in range(first, end):
            x[column] *= inverse_pivots[column]


@compiled
def backward(supernodes: Supernodes, factor: Packs, x: Packs) -> None:
    """x ← U⁻ᵀ x. It reads the factor from its end to its start."""
    column_starts, row_starts, rows, entry_starts = supernodes[:4]
    for node in range(len(column_starts) - 2, -1, -1):
        first, end, entry = column_starts[node], column_starts[node + 1], entry_starts[node + 1]
        if end - first == 1:
            unknown = x[first]
            for i in range(row_starts[node + 1] - 1, row_starts[node] - 1, -1):
                entry -= 1
                prefetch(factor, entry - _AHEAD)
                unknown -= factor[entry] * x[rows[i]]
            x[first] = unknown
        else:
            for i in range(row_starts[node + 1] - 1, row_starts[node] - 1, -1):
                entry = _spread_row(factor, entry, x, rows[i], first, end)
            for row in range(end - 1, first, -1):
                entry = _spread_row(factor, entry, x, row, first, row)


@compiled
def _subtract_row(factor: Packs, entry: int, x: Packs, row: int, first: int, end: int) -> int:
    """x_row −= Σ L_row,k x_k over the columns first ≤ k < end, which start at `entry`. Returns where they end."""
    value = x[row]
    for column in range(first, end):
        prefetch(factor, entry + _AHEAD)
        value -= factor[entry] * x[column]
        entry += 1
    x[row] = value
    return entry


@compiled
def _spread_row(factor: Packs, entry: int, x: Packs, row: int, first: int, end: int) -> int:
    """x_k −= U_row,k x_row for the columns first ≤ k < end, which end at `entry`. Returns where they start."""
    known = x[row]
    for column in range(end - 1, first - 1, -1):
        entry -= 1
        prefetch(factor, entry - _AHEAD)
        x[column] -= factor[entry] * known
    return entry
