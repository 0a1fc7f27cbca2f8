"""Lets rank 0 run a serial algorithm that calls methods of objects which all ranks hold a part of.

The other ranks only serve those calls, so no rank can take another branch than the rest. Every method call is
announced, whether or not it communicates, so there is no list of collective methods to keep up to date.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from mpi4py import MPI

from fegame.mpi import parallel

T = TypeVar("T")


class Leader:
    """Every rank makes one, and shares its parts of the same objects in the same order."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._parts: list[Any] = []

    def share(self, part: T) -> T:
        """What rank 0 uses in place of `part` while it leads."""
        if self._comm.size == 1:
            return part
        self._parts.append(part)
        return cast(T, _StandIn(self._comm, len(self._parts) - 1, part))

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0. Every rank gets its value or its error. Collective."""
        comm = self._comm

        def work_and_dismiss() -> T:
            try:
                return work()
            finally:
                comm.bcast(None)

        while comm.rank != 0 and (request := comm.bcast(None)) is not None:
            number, name, call = request
            try:
                member = getattr(self._parts[number], name)
                if call is not None:
                    member(*call[0], **call[1])
            except BaseException as error:
                # Rank 0 decides what follows from an error that it has too. Any other has to end the job.
                if not parallel.is_shared(error):
                    raise
        return parallel.on_root(comm, work_and_dismiss)


class _StandIn:
    def __init__(self, comm: MPI.Comm, number: int, part: Any) -> None:
        self._comm, self._number, self._part = comm, number, part

    def __getattr__(self, name: str) -> Any:
        definition = getattr(type(self._part), name, None)
        if not callable(definition):
            if hasattr(definition, "__get__"):  # A property runs code, which may communicate.
                self._comm.bcast((self._number, name, None))
            return getattr(self._part, name)

        def announced(*arguments: Any, **keywords: Any) -> Any:
            self._comm.bcast((self._number, name, (arguments, keywords)))
            return getattr(self._part, name)(*arguments, **keywords)

        return announced
