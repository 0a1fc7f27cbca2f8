"""A matrix W of long dense rows, spread over the ranks by columns, so that each does its share of every product.

A rank's columns are cut into tiles, in which many rows are zero. A row keeps its slot until it is overwritten. All
methods are collective, and their values are complete on rank 0.
"""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fegame.core.pulse import pulse
from fegame.core.scenarios import Scenarios
from fegame.methods.working_set.dense.tile import Tile, add_at, copy_columns
from fegame.mpi import parallel

NARROWEST_TILE, MOST_TILES = 2000, 24
"""With fewer columns in each, or more of them, the calls cost more than the zeros would."""
VALUES_AT_A_TIME = 2**21
"""New rows pass through several steps, in chunks that stay in the cache."""
FEWEST_AT_A_TIME = 16
"""As many as one solve takes."""
GRAM_COLUMNS = 1024
"""So many are gathered for one product."""


class RowStore:
    def __init__(self, scenarios: Scenarios) -> None:
        self.inequalities = scenarios.inequalities
        self.comm = scenarios.comm
        self.width = scenarios.cost.size
        self.shares = [parallel.share(self.width, self.comm, rank) for rank in range(self.comm.size)]
        self.own = slice(self.shares[self.comm.rank].start, self.shares[self.comm.rank].stop)
        self._columns = _tile_columns(self.own, scenarios.blocks)
        self._chunk = FEWEST_AT_A_TIME * max(VALUES_AT_A_TIME // (FEWEST_AT_A_TIME * self.width), 1) * self.comm.size
        self.clear()

    def clear(self) -> None:
        self._tiles = [Tile(columns) for columns in self._columns]
        self.height = 0

    def entries(self) -> int:
        """How many this rank has."""
        return sum(tile.slots.size * (tile.columns.stop - tile.columns.start) for tile in self._tiles)

    def put(self, slots: np.ndarray, rows: np.ndarray, first_column: int) -> None:
        """Rows that are zero outside a range of columns."""
        with parallel.shared_failure(self.comm):
            whole = np.zeros((len(rows), self.width))
            whole[:, first_column : first_column + rows.shape[1]] = rows
            self._write(slots, whole[:, self.own])

    def put_inequalities(self, slots: np.ndarray, indices: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The rows of R / unit, made by their samples' ranks and scaled to length 1. Returns the lengths."""
        lengths = np.zeros(indices.size)
        for start in range(0, indices.size, self._chunk):
            positions, rows = self.inequalities.own_rows(indices[start : start + self._chunk])
            positions += start
            rows /= unit
            lengths[positions] = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            rows /= np.where(lengths[positions] > 0, lengths[positions], 1)[:, None]
            parts = [(positions, rows[:, share.start : share.stop]) for share in self.shares]
            kept, parts[self.comm.rank] = parts[self.comm.rank], (positions[:0], rows[:0])  # It need not travel.
            parts = [kept, *self.comm.alltoall(parts)]
            with parallel.shared_failure(self.comm):
                for positions, part in parts:
                    self._write(slots[positions], part)
        return parallel.total(self.comm, lengths)

    def mixed_inequalities(self, indices: np.ndarray, shares: scipy.sparse.csr_array) -> np.ndarray:
        """shares R, for the rows of R with these indices. It is not stored."""
        mixed, by_column = np.zeros((shares.shape[0], self.width)), shares.tocsc()
        for start in range(0, indices.size, self._chunk):
            positions, rows = self.inequalities.own_rows(indices[start : start + self._chunk])
            own_shares = by_column[:, start + positions].tocsr()
            touched = np.flatnonzero(np.diff(own_shares.indptr))
            mixed[touched] += own_shares[touched] @ rows
        return self._summed(mixed)

    def read(self, slots: np.ndarray) -> np.ndarray:
        """W[slots]"""
        rows = np.zeros((slots.size, self.width))
        for row, slot in zip(rows, slots.tolist(), strict=True):
            for tile in self._tiles:
                row[tile.columns] = tile.read(slot)
        return self._summed(rows)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """W x"""
        out = np.zeros(self.height)
        for tile in self._tiles:
            for slots, page in tile.pages():
                out[slots] += page @ x[tile.columns]
        return self._summed(out)

    def apply_transpose(self, coefficients: np.ndarray) -> np.ndarray:
        """Wᵀ coefficients"""
        out = np.zeros(self.width)
        for tile in self._tiles:
            for slots, page in tile.pages():
                if (own := coefficients[slots]).any():
                    out[tile.columns] += own @ page
        return self._summed(out)

    def products(self, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """W[slots] diag(weights) Wᵀ"""
        with parallel.shared_failure(self.comm):
            out, out_rows = np.zeros((slots.size, self.height)), np.full(self.height, -1)
            out_rows[slots] = np.arange(slots.size)
            for tile in self._tiles:
                tile.add_products(out_rows, weights[tile.columns], out)
        return self._summed(out)

    def gram(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """W[:, columns] diag(weights) W[:, columns]ᵀ, for ascending columns and weights of either sign."""
        with parallel.shared_failure(self.comm):
            out = np.zeros((self.height, self.height))
            own = (columns >= self.own.start) & (columns < self.own.stop)
            for sign in (1, -1):
                chosen = np.flatnonzero(own & (sign * weights > 0))
                for start in range(0, chosen.size, GRAM_COLUMNS):
                    pulse("multiplying the constraint's rows", start, chosen.size)
                    some = chosen[start : start + GRAM_COLUMNS]
                    slots, block = self._gathered(columns[some])
                    block *= np.sqrt(sign * weights[some])
                    product = block @ block.T
                    product *= sign
                    add_at(out, slots, slots, product)
        return self._summed(out)

    def _gathered(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slots that the tiles of these ascending columns hold, and W[slots][:, columns]."""
        spans = [slice(*np.searchsorted(columns, [tile.columns.start, tile.columns.stop])) for tile in self._tiles]
        touched = [(tile, span) for tile, span in zip(self._tiles, spans, strict=True) if span.stop > span.start]
        slots = np.unique(np.concatenate([tile.slots for tile, _ in touched]))
        block = np.zeros((slots.size, columns.size))
        for tile, span in touched:
            for own, page in tile.pages():
                copy_columns(page, columns[span] - tile.columns.start, block, np.searchsorted(slots, own), span.start)
        return slots, block

    def _write(self, slots: np.ndarray, rows: np.ndarray) -> None:
        """The rows have this rank's columns."""
        self.height = max(self.height, slots.max(initial=-1) + 1)
        for tile in self._tiles if slots.size else []:
            tile.write(slots, rows[:, tile.columns.start - self.own.start : tile.columns.stop - self.own.start])

    def _summed(self, array: np.ndarray) -> np.ndarray:
        if self.comm.size > 1:
            self.comm.Reduce(*((MPI.IN_PLACE, array) if self.comm.rank == 0 else (array, None)))
        return array


def _tile_columns(own: slice, blocks: list[slice]) -> list[slice]:
    """Tiles end where a player's entries do, unless those are few."""
    narrowest = max(NARROWEST_TILE, (own.stop - own.start) // MOST_TILES)
    ends = [own.start]
    for block in blocks:
        if ends[-1] + narrowest // 2 <= block.stop <= own.stop - narrowest // 2:
            ends.append(block.stop)
    cuts = [own.start]
    for start, stop in pairwise([*ends, own.stop]):
        cuts += np.linspace(start, stop, 1 + max((stop - start) // narrowest, 1))[1:].round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(cuts)]
