"""Asks the default solver for one player's best response in a PDE game. The caller judges the answer."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fegame.core import vectors
from fegame.core.game import Point
from fegame.errors import InfeasibleError
from fegame.methods.working_set.method import WorkingSetRun
from fegame.pde.game import PDEGame, discretisation

TOLERANCES = 1e-6, 1e-4
"""On the control; the objective's error is about its square. With a cost of zero the first may be out of reach."""


def best_response(game: PDEGame, point: Point, player: int, margin: float) -> np.ndarray | None:
    """The stacked strategies after the player's response, or None. The state bounds are widened by `margin`.

    With the others held where they are, the equilibrium is this player's best response. Collective.
    """
    scenarios, x = discretisation(game).scenarios, vectors.stack(point.strategies)
    box, own = np.array([x, x]), scenarios.blocks[player]
    box[:, own] = scenarios.box[:, own]
    alone = replace(scenarios, box=box, margin=margin)
    with suppress(InfeasibleError):  # The point itself lies outside this player's bounds.
        for tol in TOLERANCES:
            run = WorkingSetRun(alone, Point(vectors.copy(point.strategies), point.multiplier.copy()), tol=tol)
            if run.finish():
                return vectors.stack(run.point().strategies)
    return None
