"""How much of a proposed step s to take.

A game has no objective that every step should lower. What stands in for one is the work along the step,

    W(t) = ∫₀ᵗ P(x + τ s) · s dτ + the change of the L¹ terms + penalty × the change of the largest breach.

For one player or a planner, that is the change of an exact penalty function. For a monotone game it is convex in t, and
least where the game restricted to the line has its equilibrium. The integral comes from the trapezoidal rule, mended
by how far that rule misses each player's true change of cost. This makes it exact for one player.

A share t is taken if W(t) is a fair part of what the tangent game predicts. It is also taken if the gradient and the
constraints have changed as the affine game said. That keeps Newton's full steps where W misleads: along curved
constraints, in games that are not monotone, and where the costs' changes are lost in rounding.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fegame.core.linearisations import Lagrangian, Linearisations, UnsolvedSampleError
from fegame.core.scenarios import Scenarios
from fegame.methods.sequential import merit

FAIR_PART = 0.05
"""Of the predicted work. A step to the minimum of a quadratic earns a half."""
PENALTY = 2.0
"""Times the sum of the multipliers. Any factor above 1 makes the penalty exact."""
FAITHFUL = 0.3
"""The affine game has held if it misses each change by no more than this share."""
ROUNDING = 1e-11
"""The relative error of a cost or a constrained quantity, from rounding and from Newton's method."""
SHORT_STEP = 1e-3
"""Relative to x. Along such a step the trapezoidal rule is more accurate than a difference of costs."""
NEGLIGIBLE_STEP = 1e-7
"""Relative to x. Along such a step a smooth game is affine, and the tests would see only rounding errors."""
UNSOLVED_CUT, MOST_TRIALS = 0.25, 25
"""What is left of a step at whose end a sample cannot be solved, and how often a step may be shortened."""
MOST_UPHILL_TRIALS = 3
"""A step whose predicted work is positive is good only if the affine game holds. Shortening seldom helps."""


class Step(NamedTuple):
    """A proposal, with what the affine game says of it."""

    start: np.ndarray
    end: np.ndarray
    lagrangian: Lagrangian  # at the end
    image: np.ndarray  # the Jacobian's model times the step
    is_relaxed: bool  # whether it is not meant to mend the whole breach


class Taken(NamedTuple):
    x: np.ndarray
    share: float


@dataclass
class _Reading:
    """A point of the line, seen in its own tangent game. Slopes are along the whole step."""

    x: np.ndarray
    costs: np.ndarray  # samples × players
    cost_slopes: np.ndarray
    gradient: np.ndarray  # of the weighted costs alone
    reaction: np.ndarray  # Rᵀ multipliers
    residual: np.ndarray  # the Lagrangians' gradient
    violation: float
    level: float  # the size of the constraints' quantities


class LineSearch:
    """Collective. It must be made while the tangent game at the step's start is at hand."""

    def __init__(self, linearisations: Linearisations, step: Step, *, roughly: bool) -> None:
        """`roughly` is how the states of its trials are solved."""
        self._roughly = roughly
        self._linearisations = linearisations
        self._step = step
        self._direction = step.end - step.start
        self._penalty = PENALTY * float(np.abs(step.lagrangian.multipliers).sum())
        tangent = linearisations.at(step.start)
        self._effect = tangent.breaches(self._direction).effect_size  # of the whole step, on those quantities
        # The inner solve's tolerance, and the samples that it did not watch, may leave a breach of their own.
        self._last_violation = merit.violation(tangent, tangent.breaches(step.end))
        self._first = self._read(tangent, step.start, step.end)
        self._uphill_trials = 0
        self.failure = ""  # of the last trial at which a sample could not be solved

    @property
    def is_uphill(self) -> bool:
        """Whether the search gave up because of the step's direction."""
        return self._uphill_trials == MOST_UPHILL_TRIALS

    def search(self) -> Taken | None:
        """None if no share will do."""
        share = 1.0
        for _ in range(MOST_TRIALS):
            x = self._step.end if share == 1 else self._step.start + share * self._direction
            if (cut := self._try(x, share)) is None:
                return Taken(x, share)
            if self.is_uphill:
                break
            share *= cut
        return None

    def _try(self, x: np.ndarray, share: float) -> float | None:
        """None if the share is taken, and else the factor by which to shorten it."""
        try:
            tangent = self._linearisations.trial(x, roughly=self._roughly)
        except UnsolvedSampleError as error:
            self.failure = str(error)
            return UNSOLVED_CUT
        with np.errstate(all="ignore"):
            cut = self._judge(tangent, self._read(tangent, x, x + self._direction), share)
        cut, self._uphill_trials = tangent.comm.bcast((cut, self._uphill_trials))
        return cut

    def _judge(self, tangent: Scenarios, last: _Reading, share: float) -> float | None:
        first = self._first
        if not (np.isfinite(last.costs).all() and np.isfinite(last.residual).all()):
            return UNSOLVED_CUT
        expenses = merit.expense_change(tangent, first.x, last.x)
        missed = self._missed_work(tangent, last, share)
        predicted = expenses + share * (first.gradient @ self._direction)
        premium = self._premium(tangent, first.costs)
        predicted += self._premium(tangent, first.costs + share * first.cost_slopes) - premium
        mended = share * (first.violation - self._last_violation)
        unforeseen = last.violation - (first.violation - mended)
        predicted -= self._penalty * max(mended, 0)
        work = expenses + share * (first.gradient + last.gradient) @ self._direction / 2 + missed
        work += self._premium(tangent, last.costs) - premium
        work += self._penalty * (unforeseen - max(mended, 0))

        is_negligible = share * np.linalg.norm(self._direction) <= NEGLIGIBLE_STEP * np.linalg.norm(first.x)
        unforeseen -= ROUNDING * first.level
        effect = share * max(self._effect, self._effect_of_parts(last))
        breaches_more = unforeseen > max(mended, effect)  # The penalty may still be zero.
        if work <= FAIR_PART * predicted < 0 and not breaches_more:
            return None
        if is_negligible or (self._is_faithful(last, share, missed) and unforeseen <= FAITHFUL * effect):
            return None
        self._uphill_trials += int(predicted >= 0)
        # The least of the parabola with the predicted slope and the true work.
        return float(np.clip(predicted / (2 * (predicted - work)), 0.1, 0.5)) if predicted < min(work, 0) else 0.5

    def _effect_of_parts(self, last: _Reading) -> float:
        """What the step's entries do to the binding rows, one by one. A step along those rows does nothing in sum."""
        slopes = np.maximum(np.abs(self._first.reaction), np.abs(last.reaction))
        return float(slopes @ np.abs(self._direction) / (np.abs(self._step.lagrangian.multipliers).sum() or 1))

    def _is_faithful(self, last: _Reading, share: float, missed: float) -> bool:
        first, image = self._first, share * self._step.image
        return bool(
            np.linalg.norm(last.residual - first.residual - image) <= FAITHFUL * np.linalg.norm(image)
            and abs(missed) <= FAITHFUL * abs(share * image @ self._direction)
        )

    def _missed_work(self, tangent: Scenarios, last: _Reading, share: float) -> float:
        """The trapezoidal rule's error in each player's cost, for the part of its change that the player has made."""
        first, weights = self._first, self._step.lagrangian.weights
        errors = (weights * (last.costs - first.costs - share * (first.cost_slopes + last.cost_slopes) / 2)).sum(axis=0)
        if share * np.linalg.norm(self._direction) <= SHORT_STEP * np.linalg.norm(first.x):
            return 0.0
        errors[np.abs(errors) <= ROUNDING * np.abs(weights * first.costs).sum(axis=0)] = 0
        if len(merit.deciders(tangent)) == 1:
            return float(errors.sum())
        whole = sum(np.abs((weights * end.cost_slopes).sum(axis=0)) for end in (first, last))
        starts = [block.start for block in tangent.blocks]
        own = sum(np.abs(np.add.reduceat(end.gradient * self._direction, starts)) for end in (first, last))
        # A loss beyond all that the slopes at both ends show, as where a shock has moved, counts in full.
        return float(errors @ np.where(errors > share * whole, 1, np.fmin(np.divide(own, whole), 1)))

    def _premium(self, tangent: Scenarios, costs: np.ndarray) -> float:
        """What the risk measures add to the costs under the step's fixed weights."""
        premiums = merit.risk_values(tangent, costs) - (self._step.lagrangian.weights * costs).sum(axis=0)
        return float(premiums[[measure is not None for measure in tangent.risks]].sum())

    def _read(self, tangent: Scenarios, x: np.ndarray, ahead: np.ndarray) -> _Reading:
        """`ahead` lies a whole step further. Each change between the two points takes a solve for every sample."""
        weights, indices, multipliers = self._step.lagrangian
        costs_ahead = tangent.costs.values(ahead)
        breaches = tangent.breaches(x)
        costs = tangent.costs.values(x)
        gradient = tangent.costs.gradient(x, weights) if any(tangent.risks) else tangent.gradient_offset
        reaction = tangent.inequalities.apply_transpose(indices, multipliers)
        return _Reading(
            x=x,
            costs=costs,
            cost_slopes=costs_ahead - costs,
            gradient=gradient,
            reaction=reaction,
            residual=gradient + tangent.cost_gradient(x) + reaction,
            violation=merit.violation(tangent, breaches),
            level=breaches.state_size,
        )
