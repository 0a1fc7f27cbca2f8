"""Settles whether the working set can be satisfied at all, after the interior-point method has failed on it."""

import copy

import numpy as np

from fegame.methods.working_set.conflict import refuse_if_conflicting
from fegame.methods.working_set.interior_point import InteriorPoint
from fegame.methods.working_set.low_rank import Basis, LowRank
from fegame.methods.working_set.newton_system import NewtonSystem
from fegame.methods.working_set.problem import Problem
from fegame.methods.working_set.rows import Rows


def require_satisfiable(problem: Problem, rows: Rows) -> None:
    """Minimise ½‖ξ‖² + ‖breach‖² / (2 softness) for ever harder rows.

    Each of these has a solution. If the rows conflict, its forces become the proof that `InteriorPoint` looks for.
    """
    problem, rows = copy.copy(problem), copy.copy(rows)
    problem.sparsity, problem.force_sizes = np.zeros_like(problem.sparsity), np.zeros_like(problem.force_sizes)
    no_modes = Basis([np.empty((0, block.stop - block.start)) for block in problem.blocks])
    identity = LowRank(no_modes, np.empty((0, 0)), rows.unit)
    x, rows.forces = np.clip(0, *problem.box), np.zeros(len(rows))
    for rows.softness in 10.0 ** np.arange(-1, -14, -2):
        solution = InteriorPoint(problem, rows, NewtonSystem(lambda dx: dx, identity, rows), x, x).solve(1e-3)
        if problem.breach(rows.softness * np.abs(solution.forces * rows.lengths).max(initial=0)) < 1e-6:
            return
        x, rows.forces = solution.x, 100 * solution.forces
    refuse_if_conflicting(problem, rows, rows.forces, rows.pull(rows.forces), excess_size=1e3)
