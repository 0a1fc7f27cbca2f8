"""Conditions whose rows of R and F are in the row store, so that the dual matrix knows them."""

from abc import abstractmethod

import numpy as np

from fegame.methods.working_set.conditions import Conditions
from fegame.methods.working_set.dense.complementarity import Complementarity
from fegame.methods.working_set.dense.dual_matrix import DualMatrix
from fegame.methods.working_set.dense.row_store import RowStore


class StoredConditions(Conditions):
    store: RowStore
    matrix: DualMatrix
    complementarity: Complementarity
    slots: np.ndarray  # of R's rows

    @property
    def force_slots(self) -> np.ndarray:
        """Of F's rows."""
        return self.slots

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.images(x)[self.slots]

    def apply_transpose(self, multipliers: np.ndarray) -> np.ndarray:
        return self.combination(self.by_slot(multipliers))

    def images(self, x: np.ndarray) -> np.ndarray:
        """W x by slot. Only the slots of the modes and of R's rows need be right."""
        return self.store.apply(x)

    def combination(self, coefficients: np.ndarray) -> np.ndarray:
        """Wᵀ coefficients, which are zero but in the slots of the modes and of F's rows."""
        return self.store.apply_transpose(coefficients)

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """One value for each row, spread over the slots of F. The other slots get zero."""
        spread = np.zeros(self.store.height, dtype=values.dtype)
        spread[self.force_slots] = values
        return spread

    @abstractmethod
    def multiplier_change(self, slacks: np.ndarray, multipliers: np.ndarray, tolerance: float) -> np.ndarray:
        """The Δz that satisfies the conditions to this error, if it changes the slacks by (G + S) Δz."""

    def dual_slope(self, change: np.ndarray, images: np.ndarray, multipliers: np.ndarray) -> tuple[float, float]:
        """Along Δz, the slope of minus the dual function where R ξ = images, and the curvature that S adds."""
        return change @ (self.limits - images), 0.0

    def add_give(self, block: np.ndarray) -> np.ndarray:
        """block += S. Returns for each row the size that stands in for a smaller entry on the diagonal."""
        return np.zeros(len(self))
