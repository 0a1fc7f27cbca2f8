"""The arrays in which right sides and solutions stand, as [row, right side, lane], and the solves between them."""

import numpy as np

from fegame.core import vectors
from fegame.pde.solvers.batch_ksp import BatchKSP
from fegame.pde.solvers.factors import Factors
from fegame.pde.solvers.linear_solver import LinearSolver
from fegame.pde.solvers.simd import LANES, aligned_empty

SIDES = 4
"""The most right sides in one pass over a batch. With more, the solution no longer stays in the cache."""
WIDEST_ROW = SIDES * LANES

Solver = Factors | LinearSolver


class Workspace:
    """Every solve uses the same two arrays, so each solution is valid until the next solve."""

    def __init__(self, size: int) -> None:
        self.size = size
        # Pages that are never written take no memory.
        self._rhs, self._solution = aligned_empty(size * WIDEST_ROW), aligned_empty(size * WIDEST_ROW)
        self._ksps: dict[int, BatchKSP] = {}
        self._column, self._solved_column = vectors.sequential(size), vectors.sequential(size)

    def right_sides(self, sides: int, lanes: int) -> np.ndarray:
        """The array to fill before `solve`."""
        return self._rhs[: self.size * sides * lanes].reshape(self.size, sides, lanes)

    def solve(self, solver: Solver, sides: int, lanes: int, *, transposed: bool) -> np.ndarray:
        """A solver of a single operator takes each lane as one more right side."""
        length = self.size * sides * lanes
        rhs, solution = self._rhs[:length], self._solution[:length]
        if isinstance(solver, Factors):
            # It is put back only after success: PETSc leaves its vectors locked if Ctrl-C ends a solve.
            ksp = self._ksps.pop(length, None) or BatchKSP(rhs, solution)
            ksp.solve(solver, transposed=transposed)
            self._ksps[length] = ksp
        else:
            for column in range(sides * lanes):
                load, solved = rhs[column :: sides * lanes], solution[column :: sides * lanes]
                if sides * lanes > 1 and not load.any():  # As in an idle lane.
                    solved[:] = 0
                    continue
                self._column.array_w[:] = load
                solver.solve(self._column, self._solved_column, transposed=transposed)
                solved[:] = self._solved_column.array_r
        return solution.reshape(self.size, sides, lanes)
