"""SIGTERM and Ctrl-C during a run that keeps a checkpoint.

A handler only notes the signal, since it may arrive on one rank, or in the middle of a write. The loop looks at the
note between iterations, and `pulse` does so inside them. Without a checkpoint nothing is caught, and both signals
end the program as they always do.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

ECHO = 1.0
"""A launcher may deliver one Ctrl-C twice within so many seconds. A later one is from a user who will not wait."""


class Abandoned(BaseException):
    """A signal ended the work half way. Like `KeyboardInterrupt`, it passes through `except Exception`."""


class SignalWatch:
    """Whether this rank has caught a signal, and when."""

    def __init__(self) -> None:
        self._caught_at: float | None = None

    @property
    def caught(self) -> bool:
        return self._caught_at is not None

    def has_waited(self, seconds: float) -> bool:
        return self._caught_at is not None and time.monotonic() >= self._caught_at + seconds

    @contextmanager
    def catching(self) -> Iterator[None]:
        allowed = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, self._note) for number in (signal.SIGTERM, signal.SIGINT) if allowed}
        try:
            yield
        finally:
            for number, handler in previous.items():
                # A handler that was set outside Python, as PETSc's is, cannot be put back.
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _frame: Any) -> None:
        if self._caught_at is None:
            self._caught_at = time.monotonic()
        elif number == signal.SIGINT and self.has_waited(ECHO):
            raise KeyboardInterrupt


_armed: ContextVar[tuple[SignalWatch, float] | None] = ContextVar("armed", default=None)


@contextmanager
def abandoning(watch: SignalWatch, grace: float) -> Iterator[None]:
    """Inside the block, a pulse raises `Abandoned` once a signal is `grace` seconds old."""
    token = _armed.set((watch, grace))
    try:
        yield
    finally:
        _armed.reset(token)


def abandon_if_due() -> None:
    if (armed := _armed.get()) is not None and armed[0].has_waited(armed[1]):
        raise Abandoned
