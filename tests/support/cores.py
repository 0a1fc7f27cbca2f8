"""Lets tests run side by side, but gives an MPI run the machine: its ranks spin, and crawl when they share a core."""

import fcntl
import os
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

_held = {}


@contextmanager
def shared():
    _enter(fcntl.LOCK_SH)
    try:
        yield
    finally:
        _lock("room", fcntl.LOCK_UN)


def take_all():
    """Wait for the other workers' tests, and hold back their next ones until this test ends."""
    if _held.get("room") != fcntl.LOCK_EX:
        _lock("room", fcntl.LOCK_UN)
        _enter(fcntl.LOCK_EX)


def _enter(mode):
    _lock("door", fcntl.LOCK_EX)  # Whoever waits for the whole room blocks the door, and so is not overtaken.
    _lock("room", mode)
    _lock("door", fcntl.LOCK_UN)


def _lock(name, mode):
    if "PYTEST_XDIST_WORKER" in os.environ:
        fcntl.flock(_file(name), mode)
        _held[name] = mode


@cache
def _file(name):
    return os.open(
        Path(tempfile.gettempdir(), f"fegame-tests-{os.getuid()}-{name}.lock"), os.O_CREAT | os.O_RDWR, 0o600
    )
