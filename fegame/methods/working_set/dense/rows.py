"""A working set whose rows are formed: one adjoint solve each, when it joins.

Their Gram matrix needs them formed. A product with all of them does not, and if many rows belong to few samples, as is
usual in time, one solve for each of those samples is quicker than a pass over the rows.
"""

from collections import Counter

import numpy as np

from fegame.core.scenarios import Breaches
from fegame.methods.working_set.dense.complementarity import Complementarity, Problem
from fegame.methods.working_set.dense.dual_matrix import DualMatrix
from fegame.methods.working_set.dense.modes import Modes
from fegame.methods.working_set.dense.row_store import RowStore
from fegame.methods.working_set.dense.stored_conditions import StoredConditions
from fegame.methods.working_set.rows import Rows
from fegame.methods.working_set.scaled_game import ScaledGame

IDLE_ROWS = 20
"""So many rows without a multiplier may stay, or a quarter as many as bind."""
MAX_DROPS = 2
"""No row leaves more often, so the set cannot cycle."""
REGULARISATION = 1e-13
"""Of the dual matrix, for rows of unit length. It lies just above the rounding error of their Gram matrix."""
MOST_STIFFNESS_FOR_SOLVES = 1e6
"""Such a product has a solve's rounding error, which a step magnifies by about the game's stiffness."""


class DenseRows(Rows, StoredConditions):
    def __init__(self, game: ScaledGame, modes: Modes, store: RowStore) -> None:
        super().__init__(game)
        self.store = store
        self.rank, self._basis = modes.basis.rank, modes.basis
        self._multiplies_by_solves = False
        self.slots = np.empty(0, dtype=int)
        self.lent = self._unseen = np.empty(0, dtype=int)  # the slots that hold rows of other kinds
        store.clear()
        for rows, own, block in zip(modes.basis.rows, modes.basis.modes, modes.basis.blocks, strict=True):
            store.put(np.arange(own.start, own.stop), rows, block.start)
        self.matrix = DualMatrix(store, modes.core, (game.box[0] < game.box[1]) / modes.diagonal)
        self.complementarity = Complementarity(self.matrix, REGULARISATION / modes.diagonal.min())
        self._times_dropped: Counter[int] = Counter()
        self._random = np.random.default_rng(0)

    def images(self, x: np.ndarray) -> np.ndarray:
        if not self._multiplies_by_solves:
            return super().images(x)
        images = self.by_slot(self.scenarios.inequalities.apply(self.indices, x / self.game.unit) / self.lengths)
        images[: self.rank] = self._basis.project(x)
        return images

    def combination(self, coefficients: np.ndarray) -> np.ndarray:
        if not self._multiplies_by_solves:
            return super().combination(coefficients)
        of_modes, of_rows = coefficients[: self.rank], coefficients[self.slots] / self.lengths
        total = self.scenarios.inequalities.apply_transpose(self.indices[of_rows != 0], of_rows[of_rows != 0])
        return total / self.game.unit + (self._basis.expand(of_modes) if of_modes.any() else 0)

    def multiplier_change(self, slacks: np.ndarray, multipliers: np.ndarray, tolerance: float) -> np.ndarray:
        by_slot = np.ones(self.store.height)
        by_slot[self.slots] = tolerance / self.error_rates()
        problem = Problem(
            slacks=self.by_slot(slacks),
            multipliers=self.by_slot(multipliers),
            inequalities=self.by_slot(~self.equations),
            equations=self.by_slot(self.equations),
            tolerance=by_slot,
            sites=self.by_slot(self.scenarios.numbering.site(self.indices)),
        )
        return self.complementarity.solve(problem)[self.slots] - multipliers

    def choose(self, missing: np.ndarray, breaches: Breaches, most: int) -> np.ndarray:
        """Neighbours are nearly the same row. Take local peaks first, then a scatter that leans to large breaches."""
        _, sides, nodes = self.scenarios.numbering.locate(missing)
        pattern, by_node = self.scenarios.neighbours, breaches.by_node
        around = np.maximum.reduceat(by_node[:, pattern.indices], pattern.indptr[:-1], axis=1)[sides, nodes]
        breach = by_node[sides, nodes]
        luck = self._random.random(by_node.shape)[sides, nodes] ** 4
        order = np.lexsort((-(breach - min(breach.min(), 0)) * luck, breach < around))
        return missing[order[:most]]

    def add(self, indices: np.ndarray, multipliers: np.ndarray, allowed: float) -> None:
        order = np.argsort(indices)  # By sample, so that each is solved for once.
        slots = self._free_slots(indices.size)
        self.complementarity.forget_rows(slots)
        lengths = self.store.put_inequalities(slots, indices[order], self.game.unit)
        self.matrix.include(slots)
        self.slots = np.append(self.slots, slots[self._append(indices[order], lengths, multipliers[order], allowed)])
        work = self.scenarios.inequalities.work_of_product(self.indices) + sum(rows.size for rows in self._basis.rows)
        self._multiplies_by_solves = self.game.stiffness <= MOST_STIFFNESS_FOR_SOLVES and work < self.store.entries()

    def lend(self, vectors: np.ndarray) -> np.ndarray:
        """Store rows that are no inequalities of the game. The dual matrix learns of them in `include_lent`."""
        slots = self._free_slots(len(vectors))
        self.store.put(slots, vectors, 0)
        self.lent, self._unseen = np.append(self.lent, slots), np.union1d(self._unseen, slots)
        return slots

    def include_lent(self) -> None:
        """All at once, since each call reads the whole store."""
        if self._unseen.size:
            self.matrix.include(self._unseen)
            self._unseen = self._unseen[:0]

    def take_back(self, slots: np.ndarray) -> None:
        self.lent = np.setdiff1d(self.lent, slots)

    def drop_idle(self, slacks: np.ndarray) -> None:
        """Drop the rows that are furthest from binding, but first those whose node another sample's row holds."""
        may_go = np.array([self._times_dropped[index] < MAX_DROPS for index in self.indices.tolist()], dtype=bool)
        may_go &= (self.multipliers == 0) & ~self.equations
        if self.complementarity.base is not None:
            may_go &= ~np.isin(self.slots, self.complementarity.base)
        idle = np.flatnonzero(may_go)
        staying = max(IDLE_ROWS, np.count_nonzero(self.multipliers) // 4)
        sites = self.scenarios.numbering.site(self.indices)
        is_twin = np.isin(sites[idle], sites[self.multipliers != 0])
        dropped = idle[np.lexsort((slacks[idle], is_twin))][staying:]
        self._times_dropped.update(self.indices[dropped].tolist())
        kept = np.delete(np.arange(len(self)), dropped)
        self._keep(kept)
        self.slots = self.slots[kept]

    def _free_slots(self, count: int) -> np.ndarray:
        taken = np.append(self.slots, self.lent)
        return np.setdiff1d(np.arange(self.rank, self.rank + taken.size + count), taken)[:count]
