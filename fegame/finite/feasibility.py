"""Finds out whether the linear constraints of a finite game contradict each other.

With the constraints as G x ≤ h, in rows of unit length, it solves the linear program

    minimise t  subject to  G x − t ≤ h,  t ≥ 0,  x within the players' bounds.

If t > 0, the program's multipliers w ≥ 0 give a proof that is checked apart from it: the least value of wᵀG x within
the bounds exceeds wᵀh. The program holds a working set of the rows, which grows by some that its last x breaches.
"""

import time
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from fegame.core.explicit import Matrix
from fegame.core.pulse import pulse
from fegame.core.selection import worst_and_spread
from fegame.errors import InfeasibleError
from fegame.finite import arrays
from fegame.finite.own import OwnSets
from fegame.finite.shared import SharedSet
from fegame.mpi import parallel

RESOLUTION = 1e-8
"""Of the linear program, as a share of the breach that it starts from. Its own tolerances are a tenth of that."""

SECONDS = 10
"""For all its rounds. An undecided program proves nothing, and the solve goes ahead."""

ROUNDING = 1e-13
"""Each row is widened by this share of its terms, so that rounding in the data is no contradiction."""

CANCELLED = 1e-10
"""An entry of wᵀG below this share of its terms is zero, and cannot spoil the proof along an unbounded entry of x."""

LEAST_BATCH, BATCH_PER_UNKNOWN = 1000, 10
"""How many rows a round may add. A game with no more than that takes one round."""

ROWS_NAMED = 5
"""In the message."""


class _Inequalities(NamedTuple):
    """matrix x ≤ limits"""

    matrix: Matrix
    limits: np.ndarray
    origins: np.ndarray  # the shared row behind each; -1 for a player's own


class FeasibilityCheck:
    """Remembers a success, so that a game pays for it once."""

    def __init__(self, own: OwnSets, shared: SharedSet) -> None:
        self._own, self._shared, self._passed = own, shared, False

    def run(self, comm: MPI.Comm) -> None:
        if not self._passed:
            parallel.on_root(comm, lambda: require_feasible(self._own, self._shared))
            self._passed = True


def require_feasible(own: OwnSets, shared: SharedSet) -> None:
    """A ball counts as the box around it, and the user's own maps as no constraint, so an error is always right."""
    start, deadline = np.clip(0, own.lower, own.upper), time.monotonic() + SECONDS
    batch = max(LEAST_BATCH, BATCH_PER_UNKNOWN * start.size)
    breaches = _breaches(shared, start)
    negligible = RESOLUTION * breaches.max(initial=0)
    rows = np.arange(shared.size) if shared.size <= batch else worst_and_spread(breaches, batch)
    while (seconds := deadline - time.monotonic()) > 0:
        pulse("checking that the constraints can be met")
        x = _feasible_point(own, shared, _inequalities(own, shared, rows), start, seconds)
        if x is None:
            return
        breaches = _breaches(shared, x) - negligible
        breaches[rows] = 0
        if not (breaches > 0).any():
            return
        rows = np.union1d(rows, worst_and_spread(breaches, batch))


def _breaches(shared: SharedSet, x: np.ndarray) -> np.ndarray:
    image = shared.matrix @ x
    return np.maximum(image - shared.upper, shared.lower - image) / shared.row_units


def _feasible_point(
    own: OwnSets, shared: SharedSet, inequalities: _Inequalities, start: np.ndarray, seconds: float
) -> np.ndarray | None:
    """None if the program neither finds one nor proves that there is none."""
    matrix, limits, origins = inequalities
    room = limits - matrix @ start + ROUNDING * (abs(matrix) @ abs(start) + abs(limits))
    breach = -room.min(initial=0)
    if breach == 0:
        return start
    # HiGHS has absolute tolerances and drops tiny entries, so it gets the problem free of units.
    widths = arrays.row_norms(matrix.T)
    elastic = -1.0 * (origins >= 0)[:, None]
    box = np.column_stack([own.lower, own.upper]) - start[:, None]
    tolerances = {f"{side}_feasibility_tolerance": RESOLUTION / 10 for side in ("primal", "dual")}
    program = linprog(
        np.append(np.zeros_like(start), 1),
        A_ub=scipy.sparse.hstack([matrix @ scipy.sparse.diags_array(1 / widths), scipy.sparse.csr_array(elastic)]),
        b_ub=room / breach,
        bounds=np.vstack([box * (widths / breach)[:, None], (0, np.inf)]),
        options={"time_limit": seconds, **tolerances},
    )
    if program.status != 0:
        return None
    if program.fun <= RESOLUTION:
        return start + program.x[:-1] * breach / widths
    weights = np.maximum(-program.ineqlin.marginals, 0)
    if _least_value(matrix, weights, box) > weights @ room:
        rows = np.unique(origins[(origins >= 0) & (weights > 0)])
        raise InfeasibleError(_explanation([shared.describe(row) for row in rows[:ROWS_NAMED]], len(rows)))
    return None


def _least_value(matrix: Matrix, weights: np.ndarray, box: np.ndarray) -> float:
    """The minimum of a weighted sum of the rows over a box. Above the same sum of limits, it proves infeasibility."""
    slopes = matrix.T @ weights
    matters = abs(slopes) > CANCELLED * (abs(matrix).T @ weights)
    return float(slopes[matters] @ np.where(slopes > 0, *box.T)[matters])


def _inequalities(own: OwnSets, shared: SharedSet, rows: np.ndarray) -> _Inequalities:
    """These shared rows and the players' fixed sums, one for each finite side, and of unit length."""
    totals = own.totals()
    sums = scipy.sparse.lil_array((len(totals), len(own.lower)))
    for row, (entries, _) in enumerate(totals):
        sums[[row], entries] = 1
    matrix = scipy.sparse.vstack([scipy.sparse.csr_array(shared.matrix[rows]), sums], format="csr")
    lower, upper = (np.append(side[rows], [total for _, total in totals]) for side in (shared.lower, shared.upper))
    origins = np.append(rows, np.full(len(totals), -1))
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    matrix = scipy.sparse.vstack([matrix[above], -matrix[below]], format="csr")
    limits, norms = np.append(upper[above], -lower[below]), arrays.row_norms(matrix)
    origins = np.append(origins[above], origins[below])
    return _Inequalities(scipy.sparse.diags_array(1 / norms) @ matrix, limits / norms, origins)


def _explanation(rows: list[str], count: int) -> str:
    others = f" and {count - len(rows)} more rows" if count > len(rows) else ""
    return f"no admissible strategies satisfy {', '.join(rows)}{others}{' at once' if count > 1 else ''}"
