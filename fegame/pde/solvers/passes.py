"""Packs requests for solves into passes, each of which reads one batch's factors once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fegame.pde.solvers import costs
from fegame.pde.solvers.distinct import Operator
from fegame.pde.solvers.simd import LANES
from fegame.pde.solvers.store import Batch

IDLE = -1
"""Marks a lane that serves no request."""


class Pass(NamedTuple):
    """One solve with a batch. If that is a single operator, it serves all the lanes."""

    batch: Batch
    requests: np.ndarray  # for each lane, the caller's number for what it solves there, or IDLE
    busy: int  # the lanes that are not idle

    @classmethod
    def of(cls, batch: Batch, requests: Sequence[int], lanes: int) -> "Pass":
        padded = np.array([*requests, *[IDLE] * (lanes - len(requests))], dtype=np.int64)
        return cls(batch, padded, sum(request != IDLE for request in requests))

    @classmethod
    def single(cls, operator: Operator) -> "Pass":
        return cls((operator,), np.zeros(1, dtype=np.int64), 1)

    @property
    def lanes(self) -> int:
        return len(self.requests)


def passes_of(batch: Batch, queues: dict[Operator, list[int]], fewest: int) -> Iterator[Pass]:
    """Empty the queues of a batch's operators: together while at least `fewest` of them wait, and then one by one."""
    own_queues = [queues.get(operator, []) for operator in batch]
    while len(batch) > 1 and sum(map(bool, own_queues)) >= fewest:
        yield Pass.of(batch, [queue.pop() if queue else IDLE for queue in own_queues], LANES)
    for operator, queue in zip(batch, own_queues, strict=True):
        for start in range(0, len(queue), LANES):
            requests = queue[start : start + LANES]
            if len(requests) >= costs.FEWEST_RIGHT_SIDES:
                yield Pass.of((operator,), requests, LANES)
            else:
                yield from (Pass.of((operator,), [request], 1) for request in requests)
