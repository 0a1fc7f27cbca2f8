"""Ranks that were given different arguments would take different branches, and wait for each other for ever."""

import dataclasses
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from fegame.core.game import Game
from fegame.core.internals import internals
from fegame.errors import InputError
from fegame.methods.method import Method
from fegame.mpi import parallel
from fegame.run.result import Result


def require_same_settings(comm: MPI.Comm, method: Method, checkpoint: bool, raise_on_failure: bool) -> None:
    settings = {field.name: _comparable(getattr(method, field.name)) for field in dataclasses.fields(method)}
    kept = "a file" if checkpoint else None  # Only rank 0 uses the path.
    parallel.require_same(comm, method=method.name, **settings, checkpoint=kept, raise_on_failure=raise_on_failure)


def require_same_start(game: Game, initial: Any) -> None:
    comm, is_result = game.comm, isinstance(initial, Result)
    parallel.require_same(comm, initial="a result" if is_result else None if initial is None else "strategies")
    if initial is None:
        return
    x = game.create_strategies()
    with parallel.shared_failure(comm):
        internals(game).exchange.import_strategies(initial.strategies if is_result else initial, x)
    replicated = [np.array(block.array_r) for block in x if block.comm.size == 1]
    firsts = comm.bcast(replicated)
    with parallel.shared_failure(comm):
        if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(firsts, replicated, strict=True)):
            raise InputError(f"initial differs between ranks 0 and {comm.rank}; seed random numbers alike on all ranks")


def _comparable(setting: Any) -> Any:
    if isinstance(setting, np.ndarray | list | tuple):
        return setting.tolist() if isinstance(setting, np.ndarray) else [_comparable(entry) for entry in setting]
    return setting if isinstance(setting, Real | np.bool_ | None) else type(setting).__name__
