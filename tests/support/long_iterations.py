"""A game whose gradient turns into an endless sweep, in which the last rank gets a signal.

python tests/support/long_iterations.py FILE   prints how the run ended on each rank
"""

import signal
import sys
import time

from mpi4py import MPI

import numpy as np

import fegame
from fegame.core.pulse import pulse
from fegame.errors import Interrupted
from fegame.run import loop

METHOD = fegame.SGSAPALM(sigma=1, tol=1e-9)


class Sweeping:
    def __init__(self, comm=MPI.COMM_SELF, seconds=60):
        self.comm, self.seconds, self.armed = comm, seconds, False
        self.game = fegame.FiniteGame([1, 1], self.gradient, comm=comm)

    def gradient(self, x):
        if self.armed:
            self.armed = False
            if self.comm.rank == self.comm.size - 1:
                self.sweep()
        return np.array([[2, 1], [-1, 2]]) @ x - 1

    def sweep(self):
        signal.raise_signal(signal.SIGTERM)
        deadline = time.monotonic() + self.seconds
        pulse("sweep")
        while time.monotonic() < deadline:
            pulse("sweep")

    def arm_after(self, iteration):
        return lambda entry: setattr(self, "armed", entry.iteration == iteration)


if __name__ == "__main__":
    loop.GRACE = 0.01
    case = Sweeping(MPI.COMM_WORLD)
    try:
        fegame.solve(case.game, METHOD, checkpoint=sys.argv[1], callback=case.arm_after(1))
    except Interrupted as error:
        endings = case.comm.gather((error.result.status, error.result.iterations))
        if case.comm.rank == 0:
            print(endings)
