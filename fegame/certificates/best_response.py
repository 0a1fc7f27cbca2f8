"""Asks the default solver for one player's best response in a PDE game. The caller judges the answer."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fegame.core import vectors
from fegame.core.game import Point
from fegame.core.linearisations import Linearisations
from fegame.core.risk import MeanVariance, Risk
from fegame.core.scenarios import Scenarios
from fegame.errors import InfeasibleError
from fegame.methods.sequential.method import SequentialRun
from fegame.methods.working_set.method import WorkingSetRun

TOLERANCES = 1e-6, 1e-4
"""On the control; the objective's error is about its square. With a cost of zero the first may be out of reach."""


def best_responses(
    scenarios: Scenarios, point: Point, player: int, margin: float, linearisations: Linearisations | None = None
) -> Iterator[np.ndarray]:
    """The stacked strategies after each response that is found. The constraints are widened by `margin`.

    With the others held where they are, the equilibrium is this player's best response. A nonlinear game comes with
    its linearisations, and its responses are those that a descent from the point reaches. Collective.
    """
    x, own = vectors.stack(point.strategies), scenarios.blocks[player]
    box = np.array([x, x])
    box[:, own] = scenarios.box[:, own]
    if np.array_equal(*box[:, own]):
        yield np.clip(x, *box)
        return
    risks = [risk if scenarios.cooperative or i == player else None for i, risk in enumerate(scenarios.risks)]

    def solved(start: np.ndarray, risks: list[Risk | None]) -> list[np.ndarray]:
        changes: dict[str, Any] = {"box": box, "margin": margin, "risks": risks}
        if linearisations is None:
            return _solved(partial(WorkingSetRun, replace(scenarios, **changes)), start, point, box)
        return _solved(partial(SequentialRun, linearisations.restricted(**changes)), start, point, box)

    starts = [x]
    if any(isinstance(risk, MeanVariance) for risk in risks):
        # A variance is not convex, so the point may be a saddle, or lie in a shallower valley than the mean's minimum.
        starts += solved(x, [None] * len(risks))
    for start in starts:
        yield from solved(start, risks)


def _solved(
    begin: Callable[[Point, float], WorkingSetRun | SequentialRun], start: np.ndarray, point: Point, box: np.ndarray
) -> list[np.ndarray]:
    """The equilibrium from these strategies and the point's multiplier, or nothing."""
    with suppress(InfeasibleError):  # The point itself lies outside this player's bounds.
        for tol in TOLERANCES:
            multiplier = vectors.write(point.multiplier.array_r, vectors.zero_like(point.multiplier))
            initial = Point(vectors.unstack(start, vectors.copy(point.strategies)), multiplier, point.branch)
            run = begin(initial, tol)
            if run.finish():
                return [np.clip(vectors.stack(run.point().strategies), *box)]
    return []
