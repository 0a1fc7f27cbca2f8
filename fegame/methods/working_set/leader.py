"""Lets rank 0 run a serial algorithm that calls collective methods.

The other ranks only serve those calls, so no rank can take another branch than the rest.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from fegame.core.scenarios import Scenarios
from fegame.mpi import parallel

T = TypeVar("T")


class Announcer:
    """Stands in for the scenarios on rank 0, and has the other ranks join each call."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios = scenarios

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._scenarios, name)
        if name not in Scenarios.__abstractmethods__ or self._scenarios.comm.size == 1:
            return member

        def announced(*arguments: Any) -> Any:
            self._scenarios.comm.bcast((name, arguments))
            return member(*arguments)

        return announced


def lead(scenarios: Scenarios, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, where it may call an `Announcer`. Every rank gets its value or its error."""
    comm = scenarios.comm

    def work_and_dismiss() -> T:
        try:
            return work()
        finally:
            comm.bcast(None)

    while comm.rank != 0 and (call := comm.bcast(None)) is not None:
        name, arguments = call
        try:
            getattr(scenarios, name)(*arguments)
        except BaseException as error:
            # Rank 0 decides what follows from an error that it has too. Any other has to end the job.
            if not parallel.is_shared(error):
                raise
    return parallel.on_root(comm, work_and_dismiss)
