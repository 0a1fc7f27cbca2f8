"""Examines a point of a PDE game, whose pseudo-gradient is P(x) = cost ∘ (mass x) + T x + P(0).

With g = P(x) + Aᵀλ from samples that are solved anew, the error is the largest of

    stationarity      ‖x_i − prox(x_i − t_i g_i)‖ / length_i,    t_i = length_i / gradient_size_i,
    complementarity   the part of Aᵀλ, in player i's entries, that comes from bounds with a slack,
    the breach        relative to what the controls do to the states.

Each player's length and gradient size are its own, so no other player's units can hide its error. Where a cost is not
tiny, gradient_size_i is about cost_i ‖x_i‖, and stationarity is then about the relative error of the control.
"""

import math

import numpy as np

from fegame.certificates.best_response import best_response
from fegame.certificates.findings import Findings, norms, relative, spread
from fegame.certificates.pde_monotonicity import modulus
from fegame.certificates.pde_sums import SampleSums
from fegame.core import kkt, vectors
from fegame.core.game import Point
from fegame.core.scenarios import Scenarios, prox
from fegame.pde.game import PDEGame, discretisation

TERMS_SHARE = 1e-3
"""Of the terms that cancel in a gradient or a move. It stands in where the cost or the control is near zero."""
OFFSET_SHARE = 1e-2
"""Of the states themselves. They may be large beside what the controls do, as temperatures in kelvin are."""
NOISE_SHARE = 1e-6
"""Of sizes that only set the level of rounding errors, for solutions that are zero."""
ROUNDING = 1e-12
"""The relative error of an objective's terms."""
LEAST_MARGIN = 1e-10
"""A best response gets this share of the states' size as room, since the others may leave it none."""
RESPONSE_ERROR = 1e-5
"""A response is refused if it breaches the bounds, or loses against staying put, by more than this share."""


def examine(game: PDEGame, point: Point) -> Findings:
    scenarios, x = discretisation(game).scenarios, vectors.stack(point.strategies)
    blocks, box, sparsity = scenarios.blocks, scenarios.box, scenarios.sparsity
    # The solver's own P(0) only sets scales. The gradient that is judged comes from `SampleSums`.
    curvatures, offset = _own_curvatures(scenarios), scenarios.gradient_offset

    # How far each player would move on its own tells the size of a solution that is zero.
    first_move = np.clip(-offset / spread(curvatures, blocks), *box)
    least_state = NOISE_SHARE * scenarios.breaches(first_move).effect_size
    breaches = scenarios.breaches(x)
    state_scale = breaches.effect_size + OFFSET_SHARE * breaches.state_size + least_state
    sums = SampleSums(game, point, state_scale)

    expense = scenarios.cost * (scenarios.mass @ x)
    gradient = expense + sums.tracking + sums.pulled
    terms = norms(np.abs(sums.tracking - offset) + np.abs(offset) + sums.pulled_terms + sparsity * (x != 0), blocks)
    noise = NOISE_SHARE * norms(sums.tracking_terms, blocks)
    gradient_sizes = norms(expense, blocks) + TERMS_SHARE * terms + noise
    reach = np.minimum((TERMS_SHARE * terms + noise) / curvatures, TERMS_SHARE * norms(box[1] - box[0], blocks))
    lengths = norms(x, blocks) + reach

    steps = spread(np.divide(lengths, gradient_sizes, out=1 / curvatures, where=lengths * gradient_sizes > 0), blocks)
    stationarity = relative(norms(x - prox(x - steps * gradient, box, steps * sparsity), blocks), lengths)
    complementarity = relative(norms(sums.pulled_by_slack, blocks), norms(sums.pulled_terms, blocks) + gradient_sizes)
    breach = relative(np.array([sums.max_violation]), state_scale + sums.max_violation)

    objectives = game.objectives(point.strategies)
    gain_scales = np.abs(objectives) + gradient_sizes * lengths
    gains, gain_noise = _gains(game, point, sums, objectives, gain_scales, state_scale)
    monotonicity, monotone = modulus(game, curvatures)
    return Findings(
        error=float(np.concatenate([stationarity, complementarity, breach]).max()),
        kkt=kkt.of_sums(sums.squared_breach, sums.squared_complementarity, x, prox(x - gradient, box, sparsity)),
        max_violation=sums.max_violation,
        gains=gains,
        gain_scales=gain_scales,
        gain_noise=gain_noise,
        monotonicity=monotonicity,
        monotone=monotone,
    )


def _own_curvatures(scenarios: Scenarios) -> np.ndarray:
    """Roughly the norm of each player's own Hessian; 1 for a player who has none."""
    probe, curvatures = np.random.default_rng(0).random(scenarios.cost.size), []  # Its mean excites the smooth modes.
    for block in scenarios.blocks:
        alone = np.zeros(probe.size)
        alone[block] = probe[block] / np.linalg.norm(probe[block])
        curvatures.append(scenarios.cost[block.start] + np.linalg.norm(scenarios.coupling.apply(alone)[block]) or 1.0)
    return np.array(curvatures)


def _gains(
    game: PDEGame, point: Point, sums: SampleSums, objectives: np.ndarray, scales: np.ndarray, state_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each player's gain, and how much of it is due to rounding and to the room that the response was given.

    At an exact equilibrium, a response whose states exceed their bounds by ε gains at most ε Σ|ν| + the duality gap.
    """
    scenarios, x = discretisation(game).scenarios, vectors.stack(point.strategies)
    # A breach that the point already has must not keep the players from responding.
    margin = max(sums.max_violation, LEAST_MARGIN * state_scale / OFFSET_SHARE)
    gains, noise = np.full(objectives.size, math.nan), ROUNDING * sums.objective_terms + sums.duality_gap
    for player, block in enumerate(scenarios.blocks):
        lower, upper = scenarios.box[:, block]
        answer = x if np.array_equal(lower, upper) else best_response(game, point, player, margin)
        if answer is None or not np.isfinite(answer).all():
            continue
        response = x.copy()
        response[block] = np.clip(answer[block], lower, upper)
        gain = objectives[player] - game.objectives(vectors.unstack(response, game.create_strategies()))[player]
        breaches = scenarios.breaches(response)
        breach = max(float(breaches.by_sample.max()), 0.0)
        room = RESPONSE_ERROR * (state_scale + breaches.effect_size)
        noise[player] += sums.multiplier_mass * breach
        most_loss = RESPONSE_ERROR * scales[player] + sums.multiplier_mass * room + noise[player]
        if breach <= margin + room and -gain <= most_loss:
            gains[player] = max(gain, 0)
    return gains, noise
