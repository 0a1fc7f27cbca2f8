"""Finds out, by one linear program, whether the linear constraints of a finite game contradict each other."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from fegame.core.explicit import Matrix
from fegame.errors import InfeasibleError
from fegame.finite import arrays
from fegame.finite.own import OwnSets
from fegame.finite.shared import SharedSet
from fegame.mpi import parallel

_RESOLUTION = 1e-8  # of the linear program, as a share of the breach that it starts from
_SECONDS = 10  # An undecided program proves nothing, and the solve goes ahead.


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
    matrix, limits, origins = _inequalities(own, shared)
    start = np.clip(0, own.lower, own.upper)
    rounding = 1e-13 * (abs(matrix) @ abs(start) + abs(limits))
    room = limits - matrix @ start + rounding
    breach = -room.min(initial=0)
    if breach == 0:
        return
    # HiGHS has absolute tolerances and drops tiny entries, so it gets the problem free of units.
    widths = arrays.row_norms(matrix.T)
    elastic = -1.0 * (origins >= 0)[:, None]
    box = np.column_stack([own.lower, own.upper]) - start[:, None]
    program = linprog(
        np.append(np.zeros_like(start), 1),
        A_ub=scipy.sparse.hstack([matrix @ scipy.sparse.diags_array(1 / widths), scipy.sparse.csr_array(elastic)]),
        b_ub=room / breach,
        bounds=np.vstack([box * (widths / breach)[:, None], (0, np.inf)]),
        options={"time_limit": _SECONDS, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if program.status != 0 or program.fun <= _RESOLUTION:
        return
    weights = np.maximum(-program.ineqlin.marginals, 0)
    if _least_value(matrix, weights, box) > weights @ room:
        rows = np.unique(origins[(origins >= 0) & (weights > 0)])
        raise InfeasibleError(_explanation([shared.describe(row) for row in rows[:5]], len(rows)))


def _least_value(matrix: Matrix, weights: np.ndarray, box: np.ndarray) -> float:
    """The minimum of a weighted sum of the rows over a box. Above the same sum of limits, it proves infeasibility."""
    slopes = matrix.T @ weights
    matters = abs(slopes) > 1e-10 * (abs(matrix).T @ weights)
    return float(slopes[matters] @ np.where(slopes > 0, *box.T)[matters])


def _inequalities(own: OwnSets, shared: SharedSet) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """`matrix @ x ≤ limits` with rows of unit length, and the shared row behind each; -1 for a player's own."""
    totals = own.totals()
    sums = scipy.sparse.lil_array((len(totals), len(own.lower)))
    for row, (entries, _) in enumerate(totals):
        sums[[row], entries] = 1
    matrix = scipy.sparse.vstack([scipy.sparse.csr_array(shared.matrix), sums], format="csr")
    lower, upper = (np.append(side, [total for _, total in totals]) for side in (shared.lower, shared.upper))
    origins = np.append(np.arange(shared.size), np.full(len(totals), -1))
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    matrix = scipy.sparse.vstack([matrix[above], -matrix[below]], format="csr")
    limits, norms = np.append(upper[above], -lower[below]), arrays.row_norms(matrix)
    return scipy.sparse.diags_array(1 / norms) @ matrix, limits / norms, np.append(origins[above], origins[below])


def _explanation(rows: list[str], count: int) -> str:
    others = f" and {count - len(rows)} more rows" if count > len(rows) else ""
    return f"no admissible strategies satisfy {', '.join(rows)}{others}{' at once' if count > 1 else ''}"
