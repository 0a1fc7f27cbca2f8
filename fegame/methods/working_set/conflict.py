"""Farkas's proof that no admissible control satisfies the working set."""

import numpy as np

from fegame.errors import InfeasibleError
from fegame.methods.working_set.problem import Problem
from fegame.methods.working_set.rows import Rows


def refuse_if_conflicting(
    problem: Problem, rows: Rows, forces: np.ndarray, pulled: np.ndarray, excess_size: float
) -> None:
    """Raise if the rows, summed with `forces` into the row `pulled`, are breached by every admissible control.

    Rounding keeps `pulled` from vanishing where controls are unbounded. They count as unable to help once they would
    have to be `excess_size` times as large as anything that the targets or a single row ask for.
    """
    radius = excess_size * max(problem.natural_length, -rows.limits.min(initial=0))
    best_corner = np.where(pulled > 0, *problem.box)
    bounded = np.abs(best_corner) < radius
    least = pulled[bounded] @ best_corner[bounded] - radius * np.linalg.norm(pulled[~bounded])
    rounding = 1e-10 * problem.state_size * np.abs(forces / rows.lengths).sum()
    if not least - forces @ rows.limits > rounding:
        return
    # Name the strongest row, and the strongest of another sample or side, if the two work against each other.
    order = np.argsort(-np.abs(forces))[: np.count_nonzero(np.abs(forces) > 0.01 * np.abs(forces).max())]
    samples, sides, _ = rows.scenarios.locate(rows.names[order])
    named = [order[0], *order[(samples != samples[0]) | (sides != sides[0])][:1]]
    places = " together with ".join(rows.scenarios.describe(name) for name in rows.names[named])
    others = f", and {len(order) - len(named)} more like it" if len(order) > len(named) else ""
    limit = "within their bounds" if bounded.all() else f"up to {excess_size:,.0f} times their natural size"
    raise InfeasibleError(f"the game is infeasible: no controls {limit} satisfy {places}{others}")
