"""Collective building blocks. None of them leaves a rank waiting when another one fails."""

import pickle
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from fegame.errors import FegameError, InputError

T = TypeVar("T")


def share(count: int, comm: MPI.Comm, rank: int | None = None) -> range:
    """A rank's block of `count` items, by default this rank's. Blocks follow in rank order, and may be empty."""
    rank = comm.rank if rank is None else rank
    each, extra = divmod(count, comm.size)
    start = rank * each + min(rank, extra)
    return range(start, start + each + (rank < extra))


def total(comm: MPI.Comm, array: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce a contiguous array over the ranks, in place."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, array, op=op)
    return array


def summed(comm: MPI.Comm, size: int) -> AbstractContextManager[np.ndarray]:
    """Zeros for the block to add to, and their sum over the ranks afterwards. Errors travel in the same message."""
    return _Sum(comm, size)


def shared_failure(comm: MPI.Comm) -> AbstractContextManager[Any]:
    """If the block raises on any rank, raise on all. The block itself must not communicate."""
    return summed(comm, 0)


def on_root(comm: MPI.Comm, work: Callable[[], T], root: int = 0) -> T:
    """Run `work` on one rank alone, and give every rank its value or its error."""
    with shared_failure(comm):
        value = work() if comm.rank == root else None
    return value if comm.size == 1 else comm.bcast(value, root=root)  # type: ignore[return-value]


def from_owner(comm: MPI.Comm, count: int, item: int, work: Callable[[int], T]) -> T:
    """Run `work` with an item's local index on the rank whose share holds it, and give every rank the value."""
    owner = next(rank for rank in range(comm.size) if item in share(count, comm, rank))
    return on_root(comm, lambda: work(item - share(count, comm).start), root=owner)


def first_ranks_first(comm: MPI.Comm, work: Callable[[], T], first: int = 8) -> T:
    """Run `work` on a few ranks and then on the others, which find a compiler's cache filled.

    The cache has locks, so a few ranks can share it. Thousands that wait on one file would burden the file system.
    """
    for my_turn in (comm.rank < first, comm.rank >= first):
        with shared_failure(comm):
            if my_turn:
                value = work()
    return value


def require_same(comm: MPI.Comm, **arguments: Any) -> None:
    """Refuse arguments that differ between ranks. They have to be picklable, and comparable with ==."""
    first = comm.bcast(arguments)
    with shared_failure(comm):
        for name, value in arguments.items():
            if first.get(name) != value:
                raise InputError(
                    f"{name} differs between ranks 0 and {comm.rank} ({first.get(name)!r:.60} and {value!r:.60}); "
                    "every rank must pass the same arguments"
                )


def is_shared(error: BaseException) -> bool:
    """Whether the other ranks have raised this error too."""
    return isinstance(error.__cause__, RemoteTracebackError) or hasattr(error, "_is_shared")


class RemoteTracebackError(Exception):
    """Shows where another rank raised. That rank may be aborted before it can print so itself."""


class _Sum:
    """A class, since a generator would turn a callback's `StopIteration` into a `RuntimeError`."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.sums = comm, np.zeros(size + 1)

    def __enter__(self) -> np.ndarray:
        return self.sums[:-1]

    def __exit__(self, _kind: Any, failure: BaseException | None, _traceback: Any) -> None:
        comm, self.sums[-1] = self.comm, failure is not None
        if comm.size == 1 or not total(comm, self.sums)[-1]:
            return
        first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
        packed, text = comm.bcast(_packed(failure) if failure is not None and comm.rank == first else None, root=first)
        if comm.rank != first:
            raise _unpacked(packed, text) from RemoteTracebackError(f"on rank {first}:\n{text}")
        vars(failure)["_is_shared"] = True


def _packed(error: BaseException) -> tuple[bytes, str]:
    text = "".join(traceback.format_exception(error)).rstrip()
    try:
        return pickle.dumps(error), text
    except Exception:
        return b"", text


def _unpacked(packed: bytes, text: str) -> BaseException:
    try:
        return pickle.loads(packed)
    except Exception:
        return FegameError(f"another rank raised {text.splitlines()[-1]}")
