"""How much each player of a PDE game gains by a best response, under its own risk.

At an exact equilibrium, a response that breaks the constraints by ε gains at most ε Σ|ν| + the duality gap.
"""

import math

import numpy as np

from fegame.certificates.best_response import best_responses
from fegame.certificates.pde_sums import SampleSums
from fegame.core import compliance, vectors
from fegame.core.game import Point
from fegame.core.internals import return_to
from fegame.pde.game import PDEGame, discretisation, parts_of

ROUNDING = 1e-12
"""The relative error of an objective's terms."""
LEAST_MARGIN = 1e-8
"""A best response gets this share of the constraints' scales as room, since the others may leave it none."""
RESPONSE_ERROR = 1e-5
"""A response is refused if it breaks the constraints, or loses against staying put, by more than this share."""


def aims(game: PDEGame, x: np.ndarray) -> np.ndarray:
    """What each player minimises: its own objective, or the sum of all in a cooperative game."""
    objectives = game.objectives(vectors.unstack(x, game.create_strategies()))
    return np.full(objectives.size, objectives.sum()) if parts_of(game).is_cooperative else objectives


def gains_and_noise(
    game: PDEGame, point: Point, sums: SampleSums, objectives: np.ndarray, gain_scales: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each player's gain, and how much of it is due to rounding and to the room that the response was given."""
    x, linearisations = vectors.stack(point.strategies), parts_of(game).linearisations
    scenarios = discretisation(game, x).scenarios
    # A breach that the point already has must not keep the players from responding.
    margin = float((np.maximum(sums.violations, LEAST_MARGIN * scales) / scenarios.units).max())
    terms = np.full(objectives.size, sums.objective_terms.sum()) if scenarios.cooperative else sums.objective_terms
    gains, noise = np.full(objectives.size, math.nan), ROUNDING * terms + sums.duality_gap
    for player in range(objectives.size):
        for response in best_responses(scenarios, point, player, margin, linearisations):
            if not np.isfinite(response).all():
                continue
            gain = objectives[player] - aims(game, response)[player]
            breaches = discretisation(game, response).scenarios.breaches(response)
            peaks = breaches.peaks * scenarios.units[:, None]
            breach = compliance.violations(scenarios.constraint_risks, peaks, scenarios.weights)
            room = RESPONSE_ERROR * (scales + breaches.effect_sizes * scenarios.units)
            noise_with_breach = noise[player] + sums.multiplier_masses @ breach
            most_loss = RESPONSE_ERROR * gain_scales[player] + sums.multiplier_masses @ room + noise_with_breach
            if (breach <= margin * scenarios.units + room).all() and -gain <= most_loss:
                gains[player] = np.fmax(gains[player], max(gain, 0))
                noise[player] = noise_with_breach  # A refused response's breach must excuse no other's gain.
        return_to(game, point)  # from the response's states
    return gains, noise
