"""When to write a checkpoint."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from fegame.mpi import parallel


class Schedule:
    """Asks for a checkpoint at growing intervals, and when any rank has caught SIGTERM or Ctrl-C."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._started = self._due = time.monotonic()
        self._signalled_at: float | None = None

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _frame: Any) -> None:
            if self._signalled_at is None:
                self._signalled_at = time.monotonic()
            # A launcher may deliver one Ctrl-C twice. A later one is from a user who will not wait.
            elif number == signal.SIGINT and time.monotonic() > self._signalled_at + 1:
                raise KeyboardInterrupt

        allowed = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, note) for number in (signal.SIGTERM, signal.SIGINT) if allowed}
        try:
            yield
        finally:
            for number, handler in previous.items():
                # A handler that was set outside Python, as PETSc's is, cannot be put back.
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def poll(self) -> tuple[bool, bool]:
        """Whether a checkpoint is due, and whether the run has to stop. Collective."""
        flags = np.array([time.monotonic() >= self._due, self._signalled_at is not None], dtype=np.int32)
        due, signalled = parallel.total(self.comm, flags).tolist()
        return due > 0, signalled > 0

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A kill then loses at most a tenth of the run, or five minutes, and writing takes at most 5% of it."""
        began = time.monotonic()
        yield
        now = time.monotonic()
        self._due = now + max(1, min((now - self._started) / 10, 300), 20 * (now - began))
