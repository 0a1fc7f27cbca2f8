"""The game in units where every cost is 1, and how far a point is from solving it, whatever the user's units."""

import numpy as np

from fegame.core.scenarios import Scenarios, Survey, prox
from fegame.methods.working_set.low_rank import LowRank

STATE_WEIGHT = 100
"""A breach is held to a tolerance this much tighter than the controls are."""
TINY = 1e-150


class Problem:
    """In ξ = unit ∘ x, for the model's units."""

    def __init__(self, scenarios: Scenarios, model: LowRank, start: np.ndarray) -> None:
        self.blocks = scenarios.blocks
        self.box = scenarios.box * model.unit
        self.sparsity = scenarios.sparsity / model.unit
        self.offset = scenarios.gradient_offset / model.unit
        response = np.linalg.norm(self.offset) / model.stiffness
        self.natural_length = float(max(response, np.linalg.norm(np.clip(0, *self.box))))
        # Stands in for ‖ξ‖ near a solution that is zero.
        self.least_length = float(1e-4 * min(response, np.linalg.norm(np.diff(self.box, axis=0))))
        self.least_length += float(1e-9 * np.linalg.norm(start)) + TINY
        # Stands in for the states' size while they are still zero.
        first_move = np.clip(-self.offset / model.stiffness, *self.box) / model.unit
        self.least_state = 1e-6 * scenarios.survey(first_move, np.array([0])).effect_size + TINY

    def take_sizes(self, survey: Survey, coupling: np.ndarray, pulled: np.ndarray) -> None:
        """Errors are relative to the terms that cancel in each gradient, and to the controls' effect on the state."""
        self.force_sizes = self._norms(coupling) + self._norms(self.offset) + self._norms(pulled)
        self.state_size = survey.effect_size + 1e-2 * survey.state_size + max(survey.worst.max(), 0) + self.least_state

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """For each player, what its error is relative to."""
        return self._norms(x) + 1e-2 * np.linalg.norm(x) + self.least_length

    def stationarity(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """The relative length of a proximal gradient step, which estimates the controls' relative error.

        The step is 1 / cost, unless a tiny cost would then magnify the gradient's rounding error beyond any tolerance.
        """
        lengths = self.lengths(x)
        sizes = [block.stop - block.start for block in self.blocks]
        step = np.repeat(lengths / (lengths + 1e-4 * self.force_sizes), sizes)
        return float((self._norms(x - prox(x - step * gradient, self.box, step * self.sparsity)) / lengths).max())

    def breach(self, amount: float) -> float:
        return STATE_WEIGHT * amount / self.state_size

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(x[block]) for block in self.blocks])
