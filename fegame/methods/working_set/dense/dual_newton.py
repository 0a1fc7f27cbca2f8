"""One step of the inner solve: the game on the working set, with the preconditioner H in place of its Jacobian.

Write x = prox(t), so that D (t − x) ∈ ∂φ(x) for H's diagonal D. For a change `load` of the gradient, the step solves

    load + D Δt + Qᵀ C Q Δx + Rᵀ Δλ = 0,      0 ≤ λ ⟂ limits − R x ≥ 0.

With w = C Q Δx, the first equation gives t from the few dual unknowns (w, λ). A semismooth Newton method finds those:
it fixes the controls at which the prox is flat, solves a complementarity problem in the dual matrix, and searches along
the line. If C is symmetric, this maximises the concave dual function, and so converges from any start. Risk adds
the F and S of `conditions.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fegame.core.scenarios import prox
from fegame.methods.working_set.dense.modes import Modes
from fegame.methods.working_set.dense.stored_conditions import StoredConditions
from fegame.methods.working_set.scaled_game import STATE_WEIGHT, ScaledGame

ROW_ACCURACY = 1e-2
"""The share of the allowed breach to which the complementarity problem is solved. Neighbours' errors add up."""
LOOSEST = 1e-8
"""And at least to this share of the states' size: rough multipliers cause breaches elsewhere, and so more rounds."""
OVERSHOOT = 0.1
"""A full step is taken unless the slope at its end has risen past this share of the one at its start."""
NONLINEARITY, ROUNDING = 0.1, 1e-12
"""The steps end once kinks have changed x by less than the first share of its move, or the second of its size."""


class Iterate(NamedTuple):
    t: np.ndarray
    x: np.ndarray
    images: np.ndarray  # W x, for all slots of the row store
    multipliers: np.ndarray


class DualNewton:
    def __init__(self, game: ScaledGame, modes: Modes, rows: StoredConditions) -> None:
        self.game, self.rows, self.matrix, self.diagonal = game, rows, rows.matrix, modes.diagonal
        self.modes, self.thresholds = slice(0, rows.matrix.rank), game.sparsity / modes.diagonal
        self.has_kinks = bool(np.isfinite(game.box).any() or game.sparsity.any())

    def start(self, x: np.ndarray, residual: np.ndarray) -> Iterate:
        """At x, with the subgradient that cancels most of the residual."""
        lower, upper = self.game.box
        sparsity = self.game.sparsity
        least = np.where(x <= lower, -np.inf, np.where(x > 0, sparsity, -sparsity))
        most = np.where(x >= upper, np.inf, np.where(x < 0, -sparsity, sparsity))
        t = x + np.clip(-residual, least, most) / self.diagonal
        return Iterate(t, x, self.rows.images(x), self.rows.multipliers)

    def step(self, start: Iterate, load: np.ndarray, tolerance: float, most_steps: int) -> Iterate | None:
        """None if the Newton steps do not settle."""
        rows, matrix, modes = self.rows, self.matrix, self.modes
        t, x, images, multipliers = start
        shift, modal_step = -load / self.diagonal, np.zeros(matrix.rank)  # w = C modal_step
        for attempt in range(most_steps):
            free = self._is_free(x)
            if matrix.reweigh(free / self.diagonal):
                rows.complementarity.forget()
            if attempt == 0:
                # The load alone would throw t far off, so its first effect is taken with the present free set.
                images = images + rows.images(free * shift)
            mismatch = images[modes] - start.images[modes] - modal_step
            change, row_change = self._dual_change(images, mismatch, multipliers, tolerance)
            if not np.isfinite(change).all():
                return None
            direction = shift - rows.combination(change) / self.diagonal
            image_change = -matrix.gram @ change
            modal_change = mismatch + image_change[modes]
            length = 1.0
            if attempt > 0:
                release, give = rows.dual_slope(
                    row_change, (images + image_change)[rows.slots], multipliers + row_change
                )
                curvature = abs(change[modes] @ modal_change) + (free * direction) @ (self.diagonal * direction)
                length = self._step_length(t, x, free, direction, curvature + give, min(release, 0))
            t = t + length * direction
            modal_step = modal_step + length * modal_change
            shift = 0.0
            multipliers = multipliers + length * row_change
            linear, x = x + length * free * direction, self._prox(t)
            images = rows.images(x)
            if length == 1 and self._is_settled(x, linear, start.x, free):
                return Iterate(t, x, images, multipliers)
        return None

    def _dual_change(
        self, images: np.ndarray, mismatch: np.ndarray, multipliers: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's (Δw, Δλ) by slot, and Δλ by row."""
        rows, matrix = self.rows, self.matrix
        modal = matrix.solve_modes(mismatch)
        slacks = (
            rows.limits - images[rows.slots] + (modal @ matrix.gram[self.modes])[rows.slots] + rows.give(multipliers)
        )
        row_change = rows.multiplier_change(slacks, multipliers, min(ROW_ACCURACY * tolerance, STATE_WEIGHT * LOOSEST))
        change = rows.by_slot(row_change)
        change[self.modes] = modal - matrix.eliminated @ change
        return change, row_change

    def _step_length(
        self, t: np.ndarray, x: np.ndarray, free: np.ndarray, direction: np.ndarray, curvature: float, release: float
    ) -> float:
        """Where the slope of the dual function vanishes. It is that of Newton's model, plus what the kinks add."""
        weighted = self.diagonal * direction

        def slope(length: float) -> float:
            kinks = weighted @ (self._prox(t + length * direction) - x - length * free * direction)
            return release - (1 - length) * curvature + kinks

        if not self.has_kinks or not slope(1) > OVERSHOOT * (curvature - release) > 0 or slope(0) >= 0:
            return 1.0
        return brentq(slope, 0, 1, xtol=1e-15, rtol=1e-3, disp=False)

    def _is_settled(self, x: np.ndarray, linear: np.ndarray, start: np.ndarray, free: np.ndarray) -> bool:
        if np.array_equal(self._is_free(x), free) and np.linalg.norm(x - linear) <= ROUNDING * np.linalg.norm(x):
            return True
        return bool(self.game.stiffness**0.5 * np.linalg.norm(x - linear) <= NONLINEARITY * np.linalg.norm(x - start))

    def _prox(self, t: np.ndarray) -> np.ndarray:
        return prox(t, self.game.box, self.thresholds)

    def _is_free(self, x: np.ndarray) -> np.ndarray:
        return (x > self.game.box[0]) & (x < self.game.box[1]) & ((x != 0) | (self.thresholds == 0))
