"""The one loop that runs every method: stopping, callbacks, checkpoints and the fallback."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from fegame import parallel, vectors
from fegame.checkpointing import Schedule
from fegame.errors import InputError
from fegame.game import Game
from fegame.methods.method import Method, Stalled, Unsuited
from fegame.methods.working_set.method import WorkingSet, require_feasible
from fegame.progress import Progress
from fegame.result import point_in
from fegame.scenarios import ScenarioGame
from fegame.storage import Archive, Record

Callback = Callable[[Progress], Any]


class Ending(NamedTuple):
    status: str
    reason: str = ""


class Loop:
    def __init__(self, game: Game, methods: list[Method], initial: Any, archive: Archive | None) -> None:
        """Each of `methods` is the fallback of the one before it."""
        self.game, self.archive, self.schedule = game, archive, Schedule(game.comm)
        setup_solves, self.solves_counted = game._solve_counts()
        self.resumed_from = archive if archive is not None and archive.exists() else None
        if self.resumed_from is None:
            self.record = Record(methods[0]._algorithm, methods[0].name, point_in(game, initial), [])
            if not math.isfinite(vectors.norm(self.record.point.strategies)):
                raise InputError("initial holds NaN or infinite values")
        else:
            self.record = self.resumed_from.read()
        algorithms = [method._algorithm for method in methods]
        if self.record.algorithm not in algorithms:
            raise InputError(
                f"the checkpoint belongs to the method {self.record.method}, not to {methods[0].name}; choose another "
                "file, and pass initial=fegame.load(path, game) to start from this one"
            )
        self.method, *self.fallbacks = methods[algorithms.index(self.record.algorithm) :]
        self.record.pde_solves += setup_solves

    def run(self, callback: Callback | None) -> str:
        """Iterate until the record has its final status. Returns what to tell the user if it did not converge."""
        if ending := self._ending():
            self.record.status = ending.status
            return ending.reason
        if self.archive is not None:
            self.archive.require_writable()
        with nullcontext() if self.archive is None else self.schedule.catching_signals():
            if self.resumed_from is None:
                self._require_feasible()
            self._start()
            if self.resumed_from is not None:
                self.resumed_from.read_state(self.active.state)
            while not (ending := self._iterate(callback)):
                pass
            self._update_record(ending.status)
        return ending.reason

    def _require_feasible(self) -> None:
        self.game._require_feasible()
        # The working-set method finds out on its way. The others would only run into their iteration limit.
        if isinstance(self.game, ScenarioGame) and not isinstance(self.method, WorkingSet):
            require_feasible(self.game)

    def _start(self) -> None:
        self.record.algorithm, self.record.method = self.method._algorithm, self.method.name
        self.active = self.method._start(self.game, self.record.point)

    def _iterate(self, callback: Callback | None) -> Ending | None:
        try:
            self.record.history.append(self.active.step(len(self.record.history) + 1))
        except Stalled as stalled:
            if not (isinstance(stalled, Unsuited) and self.fallbacks):
                return Ending("stalled", str(stalled))
            self.record.point, self.method = self.active.point(), self.fallbacks.pop(0)
            self._start()
            return None
        stopped = callback is not None and self._is_stopped_by(callback)
        return self._ending() or (Ending("stopped", "the callback stopped it") if stopped else self._keep_checkpoint())

    def _is_stopped_by(self, callback: Callback) -> bool:
        try:
            with parallel.shared_failure(self.game.comm):
                callback(self.record.history[-1])
        except StopIteration:
            return True
        except BaseException:
            self._update_record("interrupted")
            raise
        return False

    def _ending(self) -> Ending | None:
        history, tol = self.record.history, self.method.tol
        if not history:
            return None
        if history[-1].error <= tol:
            return Ending("converged")
        if not math.isfinite(history[-1].error):
            return Ending("diverged", "the iterates blew up; the game may not be monotone, or beta may be too small")
        if len(history) >= self.method.max_iterations:
            return Ending(
                "max_iterations", f"its error is {history[-1].error:.1e}, above {tol:g}; raise max_iterations"
            )
        return None

    def _keep_checkpoint(self) -> Ending | None:
        if self.archive is not None:
            due, signalled = self.schedule.poll()
            if signalled:
                return Ending("interrupted", f"a signal stopped it; run it again to resume from {self.archive.path}")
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
