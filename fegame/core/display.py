"""How progress looks: a live line on a terminal, or plain lines for a log.

A thread keeps the clock running, so that one long call, such as a factorisation, does not look like a hang.
"""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fegame.core.progress import Progress

PATIENCE = 2.0
"""The seconds after which progress appears unasked. Quicker work needs none."""

TICK = 0.2
"""The seconds between two looks at the clock: smooth to the eye, and next to no work."""

FIRST_PAUSE, PAUSE_GROWTH, LONGEST_PAUSE = 1.0, 1.3, 60.0
"""The seconds between plain lines grow, so that a night's log stays short."""

_ERASE_LINE = "\r\x1b[K"


class Display:
    """Remembers the last news. This base class shows nothing."""

    def __init__(self, title: str) -> None:
        self._title, self._started = title, time.monotonic()
        self._iteration: Progress | None = None
        self._activity: tuple[str, int | None, int | None] | None = None

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_error: Any) -> None:
        return

    def note_activity(self, activity: str, done: int | None, total: int | None) -> None:
        self._activity = activity, done, total

    def note_iteration(self, entry: Progress) -> None:
        self._iteration, self._activity = entry, None

    @contextmanager
    def hidden(self) -> Iterator[None]:
        yield

    def _seconds(self) -> float:
        return time.monotonic() - self._started

    def _text(self) -> str:
        parts = []
        if (entry := self._iteration) is not None:
            parts.append(f"iteration {entry.iteration}, KKT residual {entry.kkt_residual:.1e}")
        if (activity := self._activity) is not None:
            name, done, total = activity
            count = "" if done is None else f" {done:,}" if total is None else f" {done:,} of {total:,}"
            parts.append(name + count)
        return f"{self._title}: {', '.join([*parts, f'{self._seconds():.1f} s'])}"


class _Ticking(Display):
    """Calls `_tick` from a thread, with the lock held."""

    def __enter__(self) -> Display:
        self._lock, self._finished = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_ticking, name="fegame progress", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_error: Any) -> None:
        self._finished.set()
        self._thread.join()

    def _keep_ticking(self) -> None:
        while not self._finished.wait(TICK):
            with self._lock:
                self._tick()

    def _tick(self) -> None:
        raise NotImplementedError


class LiveLine(_Ticking):
    """One line that rewrites itself and is gone at the end. It goes to stderr, for it is no part of the output."""

    def __init__(self, title: str, delay: float) -> None:
        super().__init__(title)
        self._delay, self._visible, self._hiders = delay, False, 0

    def __exit__(self, *_error: Any) -> None:
        super().__exit__()
        self._erase()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        with self._lock:
            self._hiders += 1
            self._erase()
        try:
            yield
        finally:
            with self._lock:
                self._hiders -= 1
                self._tick()

    def _tick(self) -> None:
        if not self._hiders and self._seconds() >= self._delay:
            # A line that wraps could not be erased.
            _write(sys.stderr, _ERASE_LINE + self._text()[: shutil.get_terminal_size().columns - 1])
            self._visible = True

    def _erase(self) -> None:
        if self._visible:
            _write(sys.stderr, _ERASE_LINE)
            self._visible = False


class PlainLines(_Ticking):
    """Ever rarer lines on stdout, in order with what the program prints. The first news of each kind comes at once."""

    def __init__(self, title: str) -> None:
        super().__init__(title)
        self._pause = self._due = FIRST_PAUSE

    def note_activity(self, activity: str, done: int | None, total: int | None) -> None:
        is_first = self._activity is None and self._iteration is None
        super().note_activity(activity, done, total)
        if is_first:
            self._print()

    def note_iteration(self, entry: Progress) -> None:
        is_first = self._iteration is None
        super().note_iteration(entry)
        if is_first:
            self._print()

    def _tick(self) -> None:
        if self._seconds() >= self._due:
            self._print()
            self._pause = min(self._pause * PAUSE_GROWTH, LONGEST_PAUSE)
            self._due = self._seconds() + self._pause

    def _print(self) -> None:
        _write(sys.stdout, self._text() + "\n")


def display_for(progress: bool | None, title: str) -> Display:
    if progress is not None and not progress:
        return Display(title)
    if _on_terminal():
        return LiveLine(title, delay=0 if progress else PATIENCE)
    return PlainLines(title) if progress else Display(title)


def _on_terminal() -> bool:
    """Open MPI makes every rank's stdout a terminal, even when the job's goes to a file. It leaves stderr a pipe."""
    with suppress(AttributeError, ValueError):  # A stream may be absent or closed.
        return sys.stdout.isatty() and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    return False


def _write(stream: Any, text: str) -> None:
    """A reader that has gone must not end the work on one rank alone."""
    with suppress(AttributeError, OSError, ValueError):
        stream.write(text)
        stream.flush()
