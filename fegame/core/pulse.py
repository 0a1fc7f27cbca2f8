"""Signs of life from deep inside long work, and the points at which a signal may end it.

    with showing(progress, comm, "building the game"):
        with parallel.shared_failure(comm):
            for sample in range(count):
                pulse("factorising", sample, count)

The code in between passes nothing along. Outside `showing` and `signals.abandoning`, a pulse does nothing.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

from fegame.core import signals
from fegame.core.display import Display, display_for
from fegame.core.progress import Progress
from fegame.mpi import parallel

_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(progress: bool | None, comm: MPI.Comm, title: str) -> Iterator[None]:
    """Show the pulses of the block on rank 0 of `comm`. Not collective.

    Args:
        progress: None shows a live line on a terminal once the work has lasted a few seconds. True starts at once, and
            prints plain lines if there is no terminal. False is silent. Inside another `showing`, None joins that one.
        title: starts each line.
    """
    if progress is None and _display.get() is not None:
        yield
        return
    with hidden(), display_for(progress if comm.rank == 0 else False, title) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


def pulse(activity: str, done: int | None = None, total: int | None = None) -> None:
    """Say what this rank is doing. It takes under a microsecond, and does not communicate.

    It may raise `signals.Abandoned` on this rank alone. So call it only where an error reaches the other ranks: inside
    `parallel.shared_failure` or `parallel.summed`, or in work that `parallel.on_root` runs.
    """
    if (display := _display.get()) is not None:
        display.note_activity(activity, done, total)
    signals.abandon_if_due()


def pulse_together(comm: MPI.Comm, activity: str, done: int | None = None, total: int | None = None) -> None:
    """A pulse for code that all ranks run in step. Collective."""
    with parallel.shared_failure(comm):
        pulse(activity, done, total)


def report_iteration(entry: Progress) -> None:
    """Show a finished iteration. It never raises."""
    if (display := _display.get()) is not None:
        display.note_iteration(entry)


def hidden() -> AbstractContextManager[Any]:
    """Take the live line off the terminal while the block, which may print, runs."""
    display = _display.get()
    return nullcontext() if display is None else display.hidden()
