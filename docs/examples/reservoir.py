"""Two farms share a reservoir through a season. The days are spread over the ranks, and no matrix is ever formed.

mpirun -n 2 python docs/examples/reservoir.py
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import fegame


class RunningSum:
    """A shell matrix: y_t = x_0 + … + x_t."""

    def __init__(self, comm):
        self.comm = comm

    def mult(self, matrix, x, y):
        earlier_ranks = self.comm.exscan(x.array_r.sum()) or 0.0
        y.array_w[:] = earlier_ranks + np.cumsum(x.array_r)

    def multTranspose(self, matrix, y, x):
        self.mult(matrix, y, x)
        x.array_w[:] = y.sum() - x.array_r + y.array_r


class Reservoir(fegame.Game):
    """Farm i pumps x_i ∈ [0, 1] a day. Together they never use more than has flowed in so far.

    Its daily cost is (x_i + rivalry_i x_other − worth_i) x_i. The rivalries differ, so the game has no potential.
    """

    rivalry = (1.5, 0.5)

    def __init__(self, days=60, comm=MPI.COMM_WORLD):
        self.comm = comm
        self.layout = PETSc.Vec().createMPI(days, comm=comm)
        season = np.arange(*self.layout.getOwnershipRange()) / days
        self.worth = [3 * np.sin(np.pi * season), 1 + season]

        self.running_sum = PETSc.Mat().createPython([self.layout.getSizes()] * 2, RunningSum(comm), comm=comm)
        self.running_sum.setUp()
        self.daily, self.supply = self.layout.duplicate(), self.layout.duplicate()
        self.daily.array_w[:] = 0.2 + 2 * season**2
        self.running_sum.mult(self.daily, self.supply)

    def create_strategies(self):
        return [self.layout.duplicate(), self.layout.duplicate()]

    def create_shared(self):
        return self.layout.duplicate()

    def pseudo_gradient(self, x, out):
        for i in (0, 1):
            out[i].array_w[:] = 2 * x[i].array_r + self.rivalry[i] * x[1 - i].array_r - self.worth[i]

    def apply(self, x, out):
        self.daily.waxpy(1, *x)
        self.running_sum.mult(self.daily, out)

    def apply_adjoint(self, y, out):
        self.running_sum.multTranspose(y, out[0])
        out[0].copy(out[1])

    def project(self, y):
        y.pointwiseMin(y, self.supply)

    def prox(self, player, x, step):
        x.array_w[:] = np.clip(x.array_r, 0, 1)

    def objectives(self, x):
        pumped = [block.array_r for block in x]
        own_days = [(pumped[i] + self.rivalry[i] * pumped[1 - i] - self.worth[i]) @ pumped[i] for i in (0, 1)]
        return self.comm.allreduce(np.array(own_days))


if __name__ == "__main__":
    result = fegame.solve(Reservoir())
    dry_days = np.flatnonzero(result.multiplier() > 1e-6)  # Collective, so every rank calls it.
    if MPI.COMM_WORLD.rank == 0:
        print(result)
        print("The reservoir is empty on days", dry_days)
