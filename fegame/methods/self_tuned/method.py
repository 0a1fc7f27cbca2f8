"""The default for games without a PDE: sGS-APALM with penalties of its own choice, and Anderson acceleration."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Annotated

import numpy as np
from petsc4py.PETSc import Vec

from fegame.core import checks, vectors
from fegame.core.game import Game, Point, origin
from fegame.core.internals import internals
from fegame.core.progress import KKTResidual, Progress
from fegame.core.vectors import Profile
from fegame.methods.method import Method, Run, Stalled, StoredAs, start_run
from fegame.methods.self_tuned.anderson import Anderson
from fegame.methods.self_tuned.relative_error import Assessor
from fegame.methods.self_tuned.rescaled import Rescaled
from fegame.methods.sgs_apalm import SGSAPALM, Iterate, SGSRun
from fegame.methods.splitting.subproblems import create_subproblems

_NEGLIGIBLE = 1e-10
"""Below this share of its largest size so far, x or λ may be zero. A looser `tol` must not widen it."""


@dataclass(frozen=True, kw_only=True)
class SelfTuned(Method):
    """It stops on a relative error, so the units of the game do not matter."""

    tol: float = 1e-10
    max_iterations: int = 20_000

    @property
    def name(self) -> str:
        return "self-tuned sGS-APALM"


@start_run.register
def _start(method: SelfTuned, game: Game, initial: Point) -> Run:
    return SelfTunedRun(method.tol, game, initial)


@dataclass
class TunedIterate(Iterate):
    penalty: Annotated[float, StoredAs("penalty")]  # σ₁ and σ₂
    first_force: Annotated[float, StoredAs("first_force")]  # the size of P around the start
    last_tuned: Annotated[list[Vec], StoredAs("last_tuned")]  # x, λ₂ and λ₁ at that time
    memory: Annotated[list[Vec], StoredAs("memory")]
    steps: Annotated[int, StoredAs("steps")] = 0
    next_tuning: Annotated[int, StoredAs("next_tuning")] = 3
    slope: Annotated[float, StoredAs("slope")] = 0.0  # the largest ‖ΔP‖ / ‖Δx‖ since the last tuning
    earlier_slope: Annotated[float, StoredAs("earlier_slope")] = 0.0
    largest_strategies: Annotated[float, StoredAs("largest_strategies")] = 0.0
    largest_multiplier: Annotated[float, StoredAs("largest_multiplier")] = 0.0


class SelfTunedRun(Run):
    state: TunedIterate

    def __init__(self, tol: float, game: Game, initial: Point) -> None:
        self.tol, self.game, self.reported = tol, Rescaled(game), initial
        start = self.game.enter(initial)
        penalty, force = _first_scales(self.game, self.game.admit(start.strategies))
        settings = SGSAPALM(tau=1.5, sigma=penalty, beta=2 * penalty, inexact=False, growth=2)
        self.sgs = SGSRun(settings, self.game, start)
        first = self.sgs.state
        self.anderson, self.assessor = Anderson(_unknowns(first), game.comm), Assessor(self.game)
        self.state = self.sgs.state = TunedIterate(
            **vars(first),
            penalty=penalty,
            first_force=force,
            last_tuned=vectors.copy(_primal_and_dual(first)),
            memory=self.anderson.storage,
        )
        self.zero, self.scratch = origin(self.game), self.game.create_strategies()

    def step(self, iteration: int) -> Progress:
        now = self.state
        if now.steps == now.next_tuning:
            self._tune()
        if self.sgs.sigma[0] != now.penalty:
            self.sgs.sigma = now.penalty, now.penalty
            self.sgs.subproblems = create_subproblems(self.game, self.sgs.sigma, self.sgs.proximal)
        now.steps += 1
        beta = now.beta
        image, residual = self._accelerated_sweep() or self._sweep()
        if now.beta == beta:
            self.anderson.remember(image, residual)
        else:
            self.anderson.forget()  # Another β is another map.
        return Progress(iteration, *self._judge(), now.beta)

    def point(self) -> Point:
        return self.game.leave(self.sgs.point(), self.reported)

    def _sweep(self) -> tuple[np.ndarray, np.ndarray]:
        """One iteration of Algorithm 2: where it ends, and its move in about the norm in which it contracts."""
        now, before = self.state, vectors.stack(_unknowns(self.state))
        vectors.assign(self.scratch, now.strategies)
        self.sgs.step(now.steps)
        move = vectors.norm(vectors.add(self.scratch, (-1, now.strategies)))
        change = vectors.norm(vectors.combine(self.scratch, (1, now.gradient), (-1, now.last_gradient)))
        if move > 0:
            now.slope = max(now.slope, min(change / move, now.beta / 2))
        own, slack = math.sqrt(now.beta + now.penalty), math.sqrt(now.penalty)
        weights = [*np.repeat([own, slack, slack, 1 / slack, 1 / own], len(now.strategies)), 1 / slack]
        after = vectors.stack(_unknowns(now))
        return after, self.anderson.weighted(after - before, weights)

    def _accelerated_sweep(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A sweep from Anderson's point. Unless it moves less than the last one did, it is undone."""
        if len(self.anderson) < 2:
            return None
        beta, slope = self.state.beta, self.state.slope
        with suppress(Stalled):
            if self._move_to(self.anderson.extrapolate()):
                image, residual = self._sweep()
                if self.anderson.improves(residual):
                    return image, residual
        self._move_to(self.anderson.last_image())
        self.state.beta, self.state.slope = beta, slope
        self.anderson.forget()
        return None

    def _move_to(self, unknowns: np.ndarray) -> bool:
        """Returns whether P exists there."""
        now = self.state
        vectors.unstack(unknowns, _unknowns(now))
        self.game.apply_adjoint(now.multiplier, now.pulled_multiplier)
        self.game.pseudo_gradient(now.strategies, now.gradient)
        return math.isfinite(vectors.norm(now.gradient))

    def _tune(self) -> None:
        """Steer σ towards ‖Δλ‖ / ‖Δx‖, and let β fall to what P needs here. The pauses grow, so the method settles."""
        now, players = self.state, len(self.state.strategies)
        moves = vectors.add(now.last_tuned, (-1, _primal_and_dual(now)))
        primal, dual = vectors.norm(moves[:players]), vectors.norm(moves[players:]) / now.penalty
        imbalance = dual / primal if primal > 0 else math.inf if dual > 0 else 0.0
        penalty = now.penalty * min(max(math.sqrt(imbalance), 0.01), 100)
        # A penalty that is far too large freezes x, and then the moves no longer tell.
        force, length = vectors.norm([*now.gradient, now.multiplier]), vectors.norm(now.strategies)
        if force > 0 and length > 0:
            penalty = min(penalty, 100 * max(force / length, now.slope))
        penalty = max(penalty, 1e-3 * now.slope)
        beta = max(2.5 * now.slope, 1e-3 * penalty)
        # A small gain is not worth Anderson's memory.
        if beta + penalty < (now.beta + penalty) / 2 or not 0.5 < penalty / now.penalty < 2:
            now.penalty, now.beta = penalty, beta
            self.anderson.forget()
        vectors.assign(now.last_tuned, _primal_and_dual(now))
        # A run that is leaving a steep part of P needs β to keep falling.
        pause = now.steps // (20 if now.slope < now.earlier_slope / 1.5 else 2)
        now.earlier_slope, now.slope, now.next_tuning = now.slope, 0.0, now.steps + max(pause, 3)

    def _judge(self) -> tuple[float, KKTResidual]:
        """The error of the iterate. An x or λ that tends to zero has no relative error, so zero itself is tried."""
        now = self.state
        length, weight = vectors.norm(now.admissible), now.multiplier.norm()
        now.largest_strategies = max(now.largest_strategies, length, vectors.norm(now.strategies))
        now.largest_multiplier = max(now.largest_multiplier, weight)
        negligible = _NEGLIGIBLE * now.largest_strategies or 1.0
        # Zero passes only within 1e-20 of the largest x, which may have been a wild overshoot.
        yardstick = negligible * min(_NEGLIGIBLE / self.tol, 1)
        strategies, multipliers = [(now.admissible, length or yardstick)], [now.multiplier]
        if 0 < length <= negligible:
            strategies.append((self.zero.strategies, yardstick))
        if 0 < weight <= _NEGLIGIBLE * now.largest_multiplier:
            multipliers.append(self.zero.multiplier)
        verdicts = []
        for (x, size), multiplier in product(strategies, multipliers):
            verdicts.append(self.assessor.assess(Point(x, multiplier), size, now.first_force))
            if verdicts[-1][0] <= self.tol:
                vectors.assign([*now.admissible, now.multiplier], [*x, multiplier])
                self.game.apply_adjoint(now.multiplier, now.pulled_multiplier)
                return verdicts[-1]
        return verdicts[0]


def _unknowns(now: Iterate) -> list[Vec]:
    """The part of an iterate from which the rest follows."""
    profiles = now.strategies, now.admissible, now.pulled_slack, now.own_multiplier, now.last_gradient
    return [*(block for profile in profiles for block in profile), now.multiplier]


def _primal_and_dual(now: Iterate) -> list[Vec]:
    return [*now.strategies, *now.own_multiplier, now.multiplier]


def _first_scales(game: Rescaled, x: Profile) -> tuple[float, float]:
    """A first penalty from the slope of P, and the size of P around x."""
    gradient, probe, other = (game.create_strategies() for _ in range(3))
    game.pseudo_gradient(x, gradient)
    force = vectors.norm(gradient)
    checks.finite_gradient(force)
    length = max(vectors.norm(x), internals(game).inspector.violation(x).largest)
    distance = 1e-3 * (length or 1.0)
    vectors.fill_with_noise(other, seed=0)
    game.pseudo_gradient(vectors.combine(probe, (1, x), (distance / vectors.norm(other), other)), other)
    change = vectors.norm(vectors.add(other, (-1, gradient)))
    slope = change / distance if math.isfinite(change) else 0.0
    return slope or force / (length or 1.0) or 1.0, max(force, slope * length)
