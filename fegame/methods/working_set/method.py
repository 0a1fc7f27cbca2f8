"""The working-set method as the solver's loop sees it."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from fegame.core import vectors
from fegame.core.game import Game, Point, origin
from fegame.core.internals import internals
from fegame.core.progress import Progress
from fegame.core.scenarios import Scenarios
from fegame.methods.method import Method, Run, Stalled, start_run
from fegame.methods.working_set.leader import Announcer, lead
from fegame.methods.working_set.rounds import Rounds


@dataclass(frozen=True, kw_only=True)
class WorkingSet(Method):
    """An iteration is one sweep over the samples. The tolerance is on the controls' relative error."""

    tol: float = 1e-7
    max_iterations: int = 200

    @property
    def name(self) -> str:
        return "working set"


@start_run.register
def _start(method: WorkingSet, game: Game, initial: Point) -> Run:
    return WorkingSetRun(cast(Scenarios, internals(game).scenarios), initial, method.tol)


class WorkingSetRun(Run):
    survives_abandoned_step = True

    def __init__(self, scenarios: Scenarios, initial: Point, tol: float) -> None:
        self.scenarios, self.reported, self.tol = scenarios, initial, tol
        x = vectors.stack(initial.strategies)
        names, forces = scenarios.read_multiplier(initial.multiplier, most=1000)
        # A first-order method leaves traces of a multiplier everywhere.
        strong = forces > 1e-6 * forces.max(initial=0)

        def start() -> None:
            self.rounds = Rounds(cast(Scenarios, Announcer(scenarios)), x, names[strong], forces[strong], tol)

        lead(scenarios, start)

    def step(self, iteration: int) -> Progress:
        return Progress(iteration, *lead(self.scenarios, lambda: self.rounds.advance()))

    def point(self) -> Point:
        x, (names, forces) = lead(self.scenarios, lambda: (self.rounds.strategies(), self.rounds.multiplier()))
        vectors.unstack(x, self.reported.strategies)
        self.scenarios.write_multiplier(names, forces, self.reported.multiplier)
        return self.reported

    def finish(self) -> bool:
        """Run without the solver's loop. Returns whether that converged."""
        with suppress(Stalled):
            return any(self.step(k).error <= self.tol for k in range(1, WorkingSet.max_iterations + 1))
        return False


def require_feasible(game: Game) -> None:
    """Raise `InfeasibleError` if no control satisfies the state bounds, by looking for the smallest one that does."""
    nearest = copy.copy(cast(Scenarios, internals(game).scenarios))
    nearest.gradient_offset = nearest.sparsity = np.zeros(nearest.cost.size)
    nearest.cost, nearest.coupled = np.where(nearest.cost > 0, nearest.cost, 1), False
    WorkingSetRun(nearest, origin(game), tol=1e-5).finish()
