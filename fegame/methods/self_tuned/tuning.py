"""How the self-tuned method picks the penalty σ = σ₁ = σ₂ and the proximal weight β.

sGS-APALM contracts in a norm that weighs a move of x by √σ and a move of the multipliers λ by 1/√σ. It does best when
both count alike, at σ = ‖Δλ‖ / ‖Δx‖. A tuning measures the moves since the last one, and goes half way there:

    σ ← σ √(‖Δλ‖ / (σ ‖Δx‖)),        β ← 2.5 L,

where L is the largest slope ‖ΔP‖ / ‖Δx‖ that the steps in between have met. The pauses between tunings grow with the
number of steps, so the method settles, and then has the convergence of one with fixed penalties.
"""

import math

from fegame.core import checks, vectors
from fegame.core.game import Game
from fegame.core.internals import internals
from fegame.core.vectors import Profile

PROBE_DISTANCE = 1e-3
"""The first slope is a difference over this share of x: local, and far above rounding."""

LARGEST_CHANGE = 100
"""One tuning changes σ by at most this factor, since x or λ may have stood still by chance."""

LARGEST_PENALTY = 100
"""As a multiple of the game's own ratio of gradients to lengths. A larger σ freezes x, and the moves no longer tell."""

LEAST_RATIO = 1e-3
"""σ is at least this share of L, and β of σ. Below that, the smaller one's step would be all but unbounded."""

BETA_PER_SLOPE = 2.5
"""A step is safe for β just over 2 L. The rest is room for a slope that has not been met yet."""

WORTHWHILE = 2
"""New values make Anderson's memory void, so they are taken only if σ or β + σ changes by this factor."""

FLATTENING = 1.5
"""If L fell by this factor between tunings, the run is leaving a steep part of P, and β has to keep falling."""

LEAST_PAUSE, HURRIED_DIVISOR, USUAL_DIVISOR = 3, 20, 2
"""The pause is the steps so far over a divisor, the hurried one while P flattens, and long enough to measure moves."""


def first_scales(game: Game, x: Profile) -> tuple[float, float]:
    """A first σ from the slope of P, and the size of P around x."""
    gradient, probe, other = (game.create_strategies() for _ in range(3))
    game.pseudo_gradient(x, gradient)
    size = vectors.norm(gradient)
    checks.finite_gradient(size)
    length = max(vectors.norm(x), internals(game).inspector.violation(x).largest)
    distance = PROBE_DISTANCE * (length or 1.0)
    vectors.fill_with_noise(other, seed=0)
    game.pseudo_gradient(vectors.combine(probe, (1, x), (distance / vectors.norm(other), other)), other)
    change = vectors.norm(vectors.add(other, (-1, gradient)))
    slope = change / distance if math.isfinite(change) else 0.0
    return slope or size / (length or 1.0) or 1.0, max(size, slope * length)


def next_penalty(penalty: float, moves: tuple[float, float], sizes: tuple[float, float], slope: float) -> float:
    """From the `moves` ‖Δx‖ and ‖Δλ‖, and the `sizes` ‖x‖ and ‖(P, λ₁)‖."""
    primal, dual = moves[0], moves[1] / penalty
    imbalance = dual / primal if primal > 0 else math.inf if dual > 0 else 0.0
    penalty *= min(max(math.sqrt(imbalance), 1 / LARGEST_CHANGE), LARGEST_CHANGE)
    length, gradient_size = sizes
    if gradient_size > 0 and length > 0:
        penalty = min(penalty, LARGEST_PENALTY * max(gradient_size / length, slope))
    return max(penalty, LEAST_RATIO * slope)


def next_beta(penalty: float, slope: float) -> float:
    return max(BETA_PER_SLOPE * slope, LEAST_RATIO * penalty)


def is_worthwhile(penalty: float, beta: float, *, old_penalty: float, old_beta: float) -> bool:
    longer_steps = beta + penalty < (old_beta + penalty) / WORTHWHILE
    return longer_steps or not 1 / WORTHWHILE < penalty / old_penalty < WORTHWHILE


def pause(steps: int, slope: float, earlier_slope: float) -> int:
    """The steps until the next tuning."""
    return max(steps // (HURRIED_DIVISOR if slope < earlier_slope / FLATTENING else USUAL_DIVISOR), LEAST_PAUSE)
