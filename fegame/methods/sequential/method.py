"""The default method for nonlinear games, as the solver's loop sees it. It is Josephy and Newton's:

1. linearise all samples at x, which gives the true error of x and its multipliers,
2. solve that affine game on the working set,
3. go as far towards its solution as the line search allows.

Every rank runs it, and takes the numbers on which its decisions rest from rank 0.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from fegame.core import vectors
from fegame.core.game import Game, Point
from fegame.core.internals import internals
from fegame.core.linearisations import Linearisations
from fegame.core.progress import Progress
from fegame.methods.method import Run, Stalled, start_run
from fegame.methods.sequential import merit, saddles
from fegame.methods.sequential.history import History, Visit
from fegame.methods.sequential.lagrangian import lagrangian_of
from fegame.methods.sequential.line_search import LineSearch
from fegame.methods.sequential.proposal import Proposer
from fegame.methods.working_set.duals import Duals
from fegame.methods.working_set.method import WorkingSet, read_duals

FAR = 0.01
"""A step from a point with a larger error will hardly be the last, so rough states do at its end."""
MOST_RETREATS = 8
"""Each makes the step about ten times shorter."""
MOST_ESCAPES = 5
"""Players may lead each other from one saddle point to the next for ever."""
SAME_POINT = 1e-4
"""A run that returns this close to a saddle point, relatively, would only go round again."""


@dataclass(frozen=True, kw_only=True)
class Sequential(WorkingSet):
    """An iteration is one step, with one sweep unless it has to be shortened."""

    @property
    def name(self) -> str:
        return "sequential working set"


@start_run.register
def _start(method: Sequential, game: Game, initial: Point) -> Run:
    return SequentialRun(cast(Linearisations, internals(game).linearisations), initial, method.tol)


class SequentialRun(Run):
    survives_abandoned_step = True

    def __init__(self, linearisations: Linearisations, initial: Point, tol: float) -> None:
        self._linearisations, self._reported, self._tol = linearisations, initial, tol
        self._proposer, self._escapes = Proposer(linearisations, tol), 0
        self._history = History()
        self._left: list[np.ndarray] = []  # the saddle points that it was led away from
        linearisations.return_to(initial.branch)
        self._x = linearisations.begin(vectors.stack(initial.strategies))
        self._arrive(self._x, read_duals(linearisations.at(self._x), initial))

    def step(self, iteration: int) -> Progress:
        if self._history.last.error > self._tol:
            self._move()
        if self._history.last.error <= self._tol and self._linearisations.sharpen(self._x):
            self._history = History()
            self._arrive(self._x, self._duals)
        if self._history.last.error <= self._tol:
            self._leave_saddle()
        return Progress(iteration, self._history.last.error, self._kkt)

    def point(self) -> Point:
        return self._reported

    def finish(self) -> bool:
        """Run without the solver's loop. Returns whether that converged."""
        with suppress(Stalled):
            return any(self.step(k).error <= self._tol for k in range(1, Sequential.max_iterations + 1))
        return False

    def _move(self) -> None:
        if self._history.breach_is_stuck():
            self._leave_stuck_breach()
            return
        if self._history.is_idle():
            raise self._stall(f"it no longer moves, and its error stays at {self._history.last.error:.1e}")
        for _ in range(MOST_RETREATS):
            proposal = self._proposer.propose()
            search = LineSearch(self._linearisations, proposal.step, roughly=self._history.last.error > FAR)
            if (taken := search.search()) is not None or not search.is_uphill:
                break
            self._proposer.retreat(proposal)
        if taken is None:
            raise self._stall("no step from its last point is an improvement", search.failure)
        is_newton = taken.share == 1 and not self._proposer.is_cautious
        self._proposer.learn(proposal, taken.share)
        if self._history.blames_model():
            self._proposer.refine_model()
        duals = _between(self._duals, proposal.duals, taken.share)
        self._arrive(taken.x, duals, search.failure, is_relaxed=proposal.step.is_relaxed, is_newton=is_newton)

    def _arrive(
        self, x: np.ndarray, duals: Duals, failure: str = "", *, is_relaxed: bool = False, is_newton: bool = False
    ) -> None:
        units, tangent = self._linearisations.at(x).units, self._linearisations.accept(x)
        rescaling = (tangent.units / units)[tangent.constraint_of(duals.indices)]
        duals = duals._replace(multipliers=rescaling * duals.multipliers)
        step = tangent.comm.bcast(np.linalg.norm(x - self._x) / (np.linalg.norm(x) or np.linalg.norm(self._x) or 1))
        self._x, self._duals = x, duals
        vectors.unstack(x, self._reported.strategies)
        self._reported.branch = self._linearisations.branch
        tangent.inequalities.write_multiplier(duals.indices, duals.multipliers, self._reported.multiplier)
        affine = self._proposer.linearise(x, duals, may_keep_model=is_newton and self._history.gains_quickly())
        breach = merit.violation(tangent, tangent.breaches(x)) if is_relaxed else 0.0
        self._history.add(Visit(affine.error, step, breach, failure, is_newton))
        self._kkt = affine.kkt

    def _is_back(self) -> bool:
        """At a saddle point that it has left before."""
        is_back = any(np.linalg.norm(self._x - each) <= SAME_POINT * np.linalg.norm(each) for each in self._left)
        return self._linearisations.at(self._x).comm.bcast(is_back)

    def _leave_saddle(self) -> None:
        if (found := self._better_response()) is None:
            return
        decider, better = found
        if self._escapes < MOST_ESCAPES and not self._is_back():
            self._left.append(self._x)
            self._escape_to(better)
            return
        who = "the planner" if self._linearisations.at(self._x).cooperative else f"players[{decider}]"
        warnings.warn(
            f"the result meets the first-order conditions but is no equilibrium: {who} can do better nearby, and the "
            "run keeps returning to such points; the game may have none, so try another initial or higher costs",
            RuntimeWarning,
            stacklevel=1,
        )

    def _better_response(self) -> tuple[int, np.ndarray] | None:
        """A decider who gains by a move along which its objective is concave, and the strategies after that move."""
        lagrangian = lagrangian_of(self._linearisations.at(self._x), self._x, self._duals)
        moves = saddles.concave_moves(self._proposer.exact_game(), self._x, lagrangian)
        self._proposer.release()
        penalty = float(np.abs(lagrangian.multipliers).sum())
        for decider, move in moves:
            if (better := saddles.better_point(self._linearisations, self._x, decider, move, penalty)) is not None:
                return decider, better
        return None

    def _leave_stuck_breach(self) -> None:
        self._proposer.release()
        better = saddles.less_breaching_point(self._linearisations, self._x) if self._escapes < MOST_ESCAPES else None
        if better is None:
            raise self._stall("its steps no longer lessen the breach")
        self._proposer = Proposer(self._linearisations, self._tol)
        self._escape_to(better)

    def _escape_to(self, x: np.ndarray) -> None:
        self._escapes, self._history = self._escapes + 1, History()
        self._arrive(x, self._duals)

    def _stall(self, symptom: str, failure: str = "") -> Stalled:
        """With the likely cause."""
        if self._history.last.breach > 0:
            tangent = self._linearisations.at(self._x)
            return Stalled(
                f"it found no controls that keep the constraints: {symptom}, and they still breach "
                f"{tangent.inequalities.describe(merit.worst_row(tangent, self._x))}. That is a local finding and no "
                "proof that there are none; try another initial"
            )
        if failure := failure or self._history.recent_failure():
            return Stalled(
                f"{symptom}, since the players press towards controls at which the PDE cannot be solved ({failure}); "
                "bound the controls or the state away from those"
            )
        return Stalled(
            f"{symptom}. A form may have a kink there, the game may have no equilibrium nearby, or the linear solver "
            "or rounding allows no more; smooth the forms, try another initial or higher costs, or raise tol"
        )


def _between(old: Duals, new: Duals, share: float) -> Duals:
    """The multipliers go as far as the controls."""
    if share == 1:
        return new
    indices, positions = np.unique(np.concatenate([old.indices, new.indices]), return_inverse=True)
    values = np.bincount(positions, np.concatenate([(1 - share) * old.multipliers, share * new.multipliers]))
    return new._replace(indices=indices, multipliers=values)
