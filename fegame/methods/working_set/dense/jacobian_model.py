"""The Jacobian that the inner solve takes for the true one: cheap to apply, and exact along every step so far.

    Ĵ = mass + T̂_subsample + Σ_k error_k dual_kᵀ

A sweep gives T̂ along the last step for free. The rank-one terms add what the subsample misses there.
"""

import numpy as np

from fegame.methods.working_set.dense.modes import find_modes
from fegame.methods.working_set.scaled_game import ScaledGame
from fegame.methods.working_set.subsample import stratified

SUBSAMPLE_SIZE = 8
NEW_DIRECTION = 1e-6
"""A step teaches nothing unless this share of its energy lies outside the span of the earlier ones."""


class JacobianModel:
    def __init__(self, game: ScaledGame) -> None:
        self.game, self.subsample = game, stratified(game.scenarios.coupling, SUBSAMPLE_SIZE)
        self.modes = find_modes(game, self.subsample)
        self.trusted = True
        self.steps, self.duals, self.errors = (np.empty((0, game.unit.size)) for _ in range(3))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.game.scenarios.mass @ x + self._coupling(x)

    def beyond_modes(self, x: np.ndarray) -> np.ndarray:
        """Ĵ x without the preconditioner's low-rank part, which is not formed where it would only cancel."""
        if self.trusted and self.modes.complete:
            return self.game.scenarios.mass @ x + (self.duals @ x) @ self.errors
        return self.apply(x) - self.modes.coupling(x)

    def learn(self, step: np.ndarray, image: np.ndarray) -> None:
        # Errors sit in the strong modes, so steps are made orthogonal in the energy that these dominate.
        new = step - (self.duals @ step) @ self.steps
        dual = self.modes.energy(new)
        if self.trusted and new @ dual > NEW_DIRECTION * (step @ self.modes.energy(step)):
            self.errors = np.vstack([self.errors, image - self._coupling(step)])
            self.steps, self.duals = np.vstack([self.steps, new]), np.vstack([self.duals, dual / (new @ dual)])

    def _coupling(self, x: np.ndarray) -> np.ndarray:
        if not self.trusted:
            return self.game.coupling(x)
        modelled = self.modes.coupling(x) if self.modes.complete else self.game.coupling(x, self.subsample)
        return modelled + (self.duals @ x) @ self.errors
