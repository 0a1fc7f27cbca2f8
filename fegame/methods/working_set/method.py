"""The working-set method as the solver's loop sees it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fegame.core import vectors
from fegame.core.game import Game, Point, origin
from fegame.core.internals import internals
from fegame.core.progress import Progress
from fegame.core.scenarios import Scenarios
from fegame.methods.method import Method, Run, Stalled, start_run
from fegame.methods.working_set.dense.row_store import RowStore
from fegame.methods.working_set.outer_iteration import OuterIteration
from fegame.mpi.leader import Leader

INITIAL_ROWS = 1000
TRACE = 1e-6
"""A first-order method leaves traces of a multiplier everywhere. Below this share of the largest they are ignored."""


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
        self.scenarios, self.reported, self.tol, self.leader = scenarios, initial, tol, Leader(scenarios.comm)
        indices, multipliers = scenarios.inequalities.read_multiplier(initial.multiplier, most=INITIAL_ROWS)
        strong = multipliers > TRACE * multipliers.max(initial=0)
        x, binding, share = vectors.stack(initial.strategies), (indices[strong], multipliers[strong]), self.leader.share
        store = share(RowStore(scenarios))
        led = replace(
            scenarios,
            coupling=share(scenarios.coupling),
            inequalities=share(scenarios.inequalities),
            equations=share(scenarios.equations),
        )

        def start() -> None:
            self.outer = OuterIteration(led, store, x, binding, tol)

        self.leader.lead(start)

    def step(self, iteration: int) -> Progress:
        return Progress(iteration, *self.leader.lead(lambda: self.outer.advance()))

    def point(self) -> Point:
        x, binding = self.leader.lead(lambda: (self.outer.strategies, self.outer.binding))
        vectors.unstack(x, self.reported.strategies)
        self.scenarios.inequalities.write_multiplier(*binding, self.reported.multiplier)
        return self.reported

    def finish(self) -> bool:
        """Run without the solver's loop. Returns whether that converged."""
        with suppress(Stalled):
            return any(self.step(k).error <= self.tol for k in range(1, WorkingSet.max_iterations + 1))
        return False


def require_feasible(game: Game) -> None:
    """Raise `InfeasibleError` if no control satisfies the state bounds, by looking for the smallest one that does."""
    scenarios = cast(Scenarios, internals(game).scenarios)
    zero, cost = np.zeros(scenarios.cost.size), np.where(scenarios.cost > 0, scenarios.cost, 1)
    smallest = replace(scenarios, cost=cost, gradient_offset=zero, sparsity=zero, coupled=False)
    WorkingSetRun(smallest, origin(game), tol=1e-5).finish()
