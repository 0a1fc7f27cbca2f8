"""When to write a checkpoint."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fegame.core.signals import SignalWatch
from fegame.mpi import parallel

SHORTEST_PAUSE, LONGEST_PAUSE = 1, 300
"""The seconds between two writes, unless writing is slow."""

SHARE_AT_RISK = 0.1
"""Between those limits, a kill loses at most this share of the run."""

SHARE_OF_WRITING = 0.05
"""Writing takes at most about this share of the time."""


class Schedule:
    """Asks for a checkpoint at growing intervals, and when any rank has caught SIGTERM or Ctrl-C."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.signals = comm, SignalWatch()
        self._started = self._due = time.monotonic()

    def poll(self) -> tuple[bool, bool]:
        """Whether a checkpoint is due, and whether the run has to stop. Collective."""
        flags = np.array([time.monotonic() >= self._due, self.signals.caught], dtype=np.int32)
        due, signalled = parallel.total(self.comm, flags).tolist()
        return due > 0, signalled > 0

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Times a write, and sets the time of the next."""
        began = time.monotonic()
        yield
        now = time.monotonic()
        at_risk = min(SHARE_AT_RISK * (now - self._started), LONGEST_PAUSE)
        self._due = now + max(SHORTEST_PAUSE, at_risk, (now - began) / SHARE_OF_WRITING)
