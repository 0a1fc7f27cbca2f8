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
        self._renew_vectors()

    def right_sides(self, sides: int, lanes: int) -> np.ndarray:
        """The array to fill before `solve`."""
        return self._rhs[: self.size * sides * lanes].reshape(self.size, sides, lanes)

    def solve(self, solver: Solver, sides: int, lanes: int, *, transposed: bool) -> np.ndarray:
        """A solver of a single operator takes each lane as one more right side."""
        length = self.size * sides * lanes
        rhs, solution = self._rhs[:length], self._solution[:length]
        try:
            if isinstance(solver, Factors):
                if length not in self._ksps:
                    self._ksps[length] = BatchKSP(rhs, solution)
                self._ksps[length].solve(solver, transposed=transposed)
            else:
                self._solve_columns(solver, rhs.reshape(self.size, -1), solution.reshape(self.size, -1), transposed)
        except BaseException:
            self._renew_vectors()  # PETSc leaves those of a failed solve locked.
            raise
        return solution.reshape(self.size, sides, lanes)

    def _solve_columns(self, solver: LinearSolver, rhs: np.ndarray, solution: np.ndarray, transposed: bool) -> None:
        for column, is_loaded in enumerate(rhs.any(axis=0) if rhs.shape[1] > 1 else [True]):
            if is_loaded:
                self._column.array_w[:] = rhs[:, column]
                solver.solve(self._column, self._solved_column, transposed=transposed)
            solution[:, column] = self._solved_column.array_r if is_loaded else 0

    def _renew_vectors(self) -> None:
        self._ksps: dict[int, BatchKSP] = {}
        self._column, self._solved_column = vectors.sequential(self.size), vectors.sequential(self.size)
