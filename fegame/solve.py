"""Picks a method and runs its loop."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext
from os import PathLike
from typing import Any

from petsc4py import PETSc

from fegame import checks, parallel, runtime, vectors
from fegame.checkpointing import Schedule
from fegame.errors import InputError, Interrupted, NotConvergedError
from fegame.game import Game
from fegame.methods.method import Method, Stalled
from fegame.methods.self_tuned import SelfTuned
from fegame.methods.sgs_apalm import SGSAPALM
from fegame.pde.game import PDEGame
from fegame.progress import Progress
from fegame.result import Result, point_in, summarise
from fegame.storage import Archive, Record


def solve(
    game: Game,
    method: Method | None = None,
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
    initial: Any = None,
    callback: Callable[[Progress], Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    raise_on_failure: bool = True,
) -> Result:
    """Find the normalized equilibrium. Collective over the game's communicator.

    Args:
        method: None picks the fastest one that suits the game.
        tol, max_iterations: replace the method's own.
        initial: an earlier result, also one from fewer samples, or one strategy for each player.
        callback: gets each iteration's `Progress`, on every rank. It may raise `StopIteration` to end the run.
        checkpoint: an HDF5 file that is kept up to date, and resumed if it exists.
        raise_on_failure: whether a run that did not converge raises `NotConvergedError` or returns its result.
    """
    with parallel.shared_failure(runtime.checked_game(game).comm):
        method = _chosen(game, method, tol=tol, max_iterations=max_iterations)
        checks.flag("raise_on_failure", raise_on_failure)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be callable, not {callback!r}")
        path = None if checkpoint is None else checks.path("checkpoint", checkpoint)
    with runtime.one_blas_thread():
        loop = _Loop(game, method, initial, None if path is None else Archive(path, game))
        reason = loop.run(callback)
        result = summarise(game, loop.record)
    del loop
    PETSc.garbage_cleanup(game.comm)
    if not result.converged:
        message = f"{result.method} did not converge in {result.iterations} iterations: {reason}"
        if result.status == "interrupted":
            raise Interrupted(message, result)
        if raise_on_failure:
            raise NotConvergedError(message, result)
    return result


def _chosen(game: Game, method: Method | None, **overrides: Any) -> Method:
    if method is None:
        method = SGSAPALM() if isinstance(game, PDEGame) else SelfTuned()
    if not isinstance(method, Method):
        raise InputError(f"method must be None or a method object such as fegame.SGSAPALM(), not {method!r}")
    return dataclasses.replace(method, **{name: value for name, value in overrides.items() if value is not None})


class _Loop:
    def __init__(self, game: Game, method: Method, initial: Any, archive: Archive | None) -> None:
        self.game, self.method, self.archive = game, method, archive
        self.schedule = Schedule(game.comm)
        setup_solves, self.solves_counted = game._solve_counts()
        resuming = archive is not None and archive.exists()
        if archive is not None and resuming:
            self.record = archive.read()
            if self.record.algorithm != type(method).__name__:
                raise InputError(
                    f"{archive.path} is a checkpoint of {self.record.method}, not of {method.name}; choose another "
                    "file, and pass initial=fegame.load(path, game) to start from this one"
                )
        else:
            self.record = Record(type(method).__name__, method.name, point_in(game, initial), [])
            if not math.isfinite(vectors.norm(self.record.point.strategies)):
                raise InputError("initial holds NaN or infinite values")
        self.record.method = method.name
        self.record.pde_solves += setup_solves
        if archive is not None:
            archive.require_writable()
        game._require_feasible()
        self.active = method._start(game, self.record.point)
        if archive is not None and resuming:
            archive.read_state(self.active.state)

    def run(self, callback: Callable[[Progress], Any] | None) -> str:
        """Iterate until the record has its final status. Returns what to tell the user if it did not converge."""
        with self.schedule.catching_signals() if self.archive else nullcontext():
            while not (ending := self._ending() or self._iterate(callback)):
                pass
            self._update_record(ending[0])
        return ending[1]

    def _ending(self) -> tuple[str, str] | None:
        history, tol = self.record.history, self.method.tol
        if not history:
            return None
        if history[-1].error <= tol:
            return "converged", ""
        if not math.isfinite(history[-1].error):
            return "diverged", "the iterates blew up; the game may not be monotone, or beta may be too small"
        if len(history) >= self.method.max_iterations:
            return "max_iterations", f"its error is {history[-1].error:.1e}, above tol={tol:g}; raise max_iterations"
        return None

    def _iterate(self, callback: Callable[[Progress], Any] | None) -> tuple[str, str] | None:
        try:
            self.record.history.append(self.active.step(len(self.record.history) + 1))
        except Stalled as stalled:
            return "stalled", str(stalled)
        if callback is not None:
            try:
                with parallel.shared_failure(self.game.comm):
                    callback(self.record.history[-1])
            except StopIteration:
                return self._ending() or ("stopped", "the callback stopped it")
            except BaseException:
                self._update_record("interrupted")
                raise
        if self.archive is not None and not self._ending():
            due, signalled = self.schedule.poll()
            if signalled:
                return "interrupted", f"a signal stopped it; run it again to resume from {self.archive.path}"
            if due:
                self._update_record("interrupted")
        return None

    def _update_record(self, status: str) -> None:
        solves = self.game._solve_counts()[1]
        self.record.pde_solves += solves - self.solves_counted
        self.record.point, self.record.status, self.solves_counted = self.active.point(), status, solves
        # A run that blew up must not replace its last sound checkpoint.
        if self.archive is not None and status != "diverged":
            with self.schedule.writing():
                self.archive.write(self.record, self.active.state)
