"""The inner solve on dense rows: a preconditioned fixed-point iteration.

Each step solves the game exactly with the preconditioner H in place of the model Ĵ, loaded with the residual

    r = P(x) + Rᵀλ + D (t − x)

that the last step left. Its iterates keep all bounds, and Anderson acceleration makes up for the difference between
H and Ĵ. Where that fails, as for bang-bang controls, the interior-point method takes over.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fegame.core import vectors
from fegame.core.pulse import pulse
from fegame.core.scenarios import Breaches
from fegame.methods.anderson import Anderson
from fegame.methods.working_set.dense.dual_newton import DualNewton
from fegame.methods.working_set.dense.jacobian_model import JacobianModel
from fegame.methods.working_set.dense.modes import MASS_DIAGONAL
from fegame.methods.working_set.dense.newton_system import DenseSystem
from fegame.methods.working_set.dense.row_store import RowStore
from fegame.methods.working_set.dense.rows import DenseRows
from fegame.methods.working_set.inner_solver import InnerSolver, NewtonSystem, Solution, judge
from fegame.methods.working_set.interior_point import InteriorPoint
from fegame.methods.working_set.scaled_game import ScaledGame

FIRST_ROWS = 100
"""So many rows may join at once, or as many as bind."""
EAGERNESS = 8
"""Or so many times that, once the interior-point method has had to take over."""
ROUGH = 0.1
"""A tolerance that tells of a working set which is far from complete."""
MAX_STEPS = 300
PATIENCE = 12
"""The iteration has failed when so many steps in a row do not halve its error."""


class DenseSolver(InnerSolver):
    rows: DenseRows

    def __init__(self, game: ScaledGame, store: RowStore) -> None:
        self.game, self.model = game, JacobianModel(game)
        self.modes = self.model.modes
        self.rows = DenseRows(game, self.modes, store)
        self.newton = DualNewton(game, self.modes, self.rows)
        self.anderson = Anderson([vectors.sequential(game.unit.size)], MPI.COMM_SELF)

    def add(self, indices: np.ndarray, multipliers: np.ndarray, allowed: float) -> None:
        self.rows.add(indices, multipliers, allowed)

    def choose(self, missing: np.ndarray, breaches: Breaches) -> np.ndarray:
        """Which rows to add now, when these are breached."""
        most = max(FIRST_ROWS, int(np.count_nonzero(self.rows.multipliers)))
        if self.newton.has_failed:
            # The interior-point method gains little from a warm start, so it pays to take rows that are only near too.
            missing, most = self.rows.missing(breaches, -breaches.largest), EAGERNESS * most
        return self.rows.choose(missing, breaches, most)

    def solve(self, x: np.ndarray, gradient: np.ndarray, tolerance: float) -> Solution:
        # While many rows are missing, Newton's method would fail again, and rows that were dropped would come back.
        rows, is_rough = self.rows, self.newton.has_failed and tolerance >= ROUGH
        with np.errstate(all="ignore"):
            solution = None if is_rough else self._iterate(x, gradient, tolerance)
        if solution is None:
            system = DenseSystem(self.modes, self.model.beyond_modes, rows)
            solution = InteriorPoint(self.game, rows, system, x, gradient, rows.multipliers).solve(tolerance)
        rows.multipliers = solution.multipliers
        if solution.error <= tolerance and not is_rough:
            rows.drop_idle(solution.slacks)
        return solution

    def uncoupled_system(self) -> NewtonSystem:
        mass = self.game.scenarios.mass
        no_modes = replace(self.modes, diagonal=np.full(mass.shape[0], MASS_DIAGONAL), core=0 * self.modes.core)
        return DenseSystem(no_modes, mass.dot, self.rows)

    def learn(self, step: np.ndarray, image: np.ndarray) -> None:
        self.model.learn(step, image)

    def distrust_model(self) -> None:
        self.model.trusted = False

    def _iterate(self, x: np.ndarray, gradient: np.ndarray, tolerance: float) -> Solution | None:
        game, rows, modes = self.game, self.rows, self.modes
        residual = gradient + rows.apply_transpose(rows.multipliers)
        now, total_load = self.newton.start(x, residual), np.zeros(x.size)
        self.anderson.forget()
        halved_at, target = 0, np.inf
        for step in range(MAX_STEPS):
            pulse("solving on the working set")
            load = residual + modes.diagonal * (now.t - now.x)
            if step > 0:  # The first residual belongs to another working set.
                self.anderson.remember(total_load + load, modes.energy(load, -0.5))
                load = self.anderson.extrapolate() - total_load
            moved = self.newton.step(now, load, game.breach_allowed(tolerance))
            if moved is None:
                return None
            gradient, total_load, now = gradient + self.model.apply(moved.x - now.x), total_load + load, moved
            solution = judge(game, rows, now.x, gradient, now.multipliers, rows.limits - now.images[rows.slots])
            residual = solution.residual
            if solution.error <= tolerance:
                return solution
            if solution.error < target:
                halved_at, target = step, solution.error / 2
            elif step >= halved_at + PATIENCE:
                return None
        return None
