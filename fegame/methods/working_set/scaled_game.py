"""The game in units where every cost is 1, and how far a point is from solving it, whatever the user's units.

With ξ = unit ∘ x and unit = √cost, the pseudo-gradient is mass ξ + T̂ ξ + offset, for T̂ = T / (unit unitᵀ). The whole
method works in ξ, and calls it x. A cost that is negligible beside T is raised to a floor for this purpose.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fegame.core.scenarios import Breaches, Scenarios, Subsample, prox
from fegame.methods.working_set.reach import dwarfs_the_margins, linear_sizes
from fegame.methods.working_set.subsample import stratified

COST_FLOOR = 1e-11
"""As a share of ‖T‖. Below it, a step of length 1 / cost would be mostly rounding error."""
LINEAR_COST_FLOOR = 1e-7
"""As a share of the natural cost, for a player without T. A step then crosses its reach on all but the least slopes."""
STATE_WEIGHT = 100
"""A breach is held to a tolerance this much tighter than the controls are."""
CANCELLATION = 1e-4
"""A gradient need not vanish to less than `tol` times this share of the terms that cancel in it."""
IDLE_SHARE = 1e-2
"""A player who does next to nothing is judged against this share of all controls, and such an effect likewise."""
LEAST_LENGTH = 1e-4
"""Controls below this share of what the data ask for count as zero."""
RUNAWAY = 1e7
"""Times the natural length. A few steps at the floor of the cost go so far only if nothing holds them."""
TINY = 1e-150


@dataclass
class ScaledGame:
    scenarios: Scenarios
    unit: np.ndarray
    strengths: np.ndarray  # about the norm of each player's part of T̂
    missing_cost: np.ndarray  # the share of the cost 1 that only its floor has added
    box: np.ndarray
    sparsity: np.ndarray
    offset: np.ndarray
    natural_length: float  # the size of the controls that the targets or the box ask for
    least_length: float  # stands in for ‖ξ‖ near a solution that is zero
    least_state: float  # stands in for the states' size while they are still zero
    term_sizes: np.ndarray  # for each player, the size of the terms that cancel in its gradient
    state_size: float = 0.0  # what a breach is relative to
    direct: scipy.sparse.csr_array | None = None  # as `Coupling.direct` gives it
    least_subsample: int = 0  # how many samples a model of T̂ has turned out to need
    has_convex_fallback: bool = False  # whether the caller would rather turn to that than wait for a concave game

    @property
    def stiffness(self) -> float:
        """About the norm of the whole Jacobian."""
        return 1 + float(self.strengths.max())

    def coupling(self, x: np.ndarray, subsample: Subsample | None = None) -> np.ndarray:
        """T̂ ξ"""
        if not self.scenarios.coupled:
            return np.zeros(x.size)
        return self.scenarios.coupling.apply(x / self.unit, subsample) / self.unit

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.scenarios.mass @ x + self.coupling(x)

    def strategies(self, x: np.ndarray) -> np.ndarray:
        """In the game's units, and exactly on the bounds that ξ has reached."""
        box = self.scenarios.box
        return np.select(list(x == self.box), box, np.clip(x / self.unit, *box))

    def take_sizes(self, x: np.ndarray, breaches: Breaches, *terms: np.ndarray) -> None:
        """Errors are relative to the terms that cancel in each gradient, and to the controls' effect on the state."""
        self.term_sizes = sum(map(self._norms, terms), self._norms(self.offset))
        self.term_sizes += CANCELLATION * self.strengths * self._norms(x)  # Terms may cancel within T̂ ξ as well.
        self.state_size = breaches.effect_size + IDLE_SHARE * breaches.state_size
        self.state_size += max(breaches.largest, 0) + self.least_state

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """For each player, what its error is relative to."""
        return self._norms(x) + IDLE_SHARE * np.linalg.norm(x) + self.least_length

    def gradient_scales(self, x: np.ndarray) -> np.ndarray:
        """For each player, the change of its gradient that counts as an error of 1."""
        return self.lengths(x) + CANCELLATION * self.term_sizes

    def stationarity(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """The relative length of a proximal gradient step, which estimates the controls' relative error.

        The step is 1 / cost, unless a tiny cost would then magnify the gradient's rounding error beyond any tolerance.
        """
        lengths = self.lengths(x)
        step = self.spread(lengths / self.gradient_scales(x))
        return float((self._norms(x - prox(x - step * gradient, self.box, step * self.sparsity)) / lengths).max())

    def breach_error(self, breach: float) -> float:
        return STATE_WEIGHT * breach / self.state_size

    def breach_allowed(self, tolerance: float) -> float:
        return tolerance * self.state_size / STATE_WEIGHT

    def runaway(self, x: np.ndarray) -> int | None:
        """A player without a cost whose control has left all sizes behind that the data ask for."""
        is_far = self._norms(x * self.missing_cost) > RUNAWAY * (self.natural_length or np.inf)
        return int(is_far.argmax()) if is_far.any() else None

    def spread(self, by_player: np.ndarray) -> np.ndarray:
        """Each player's value at all of its entries."""
        return np.repeat(by_player, [block.stop - block.start for block in self.scenarios.blocks])

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(x[block]) for block in self.scenarios.blocks])


def scale_game(scenarios: Scenarios, start: np.ndarray) -> ScaledGame:
    direct = scenarios.coupling.direct() if scenarios.coupled else None
    sizes = _coupling_sizes(scenarios, direct)
    own_costs = scenarios.cost[[block.start for block in scenarios.blocks]]
    costs, reach = np.maximum(own_costs, COST_FLOOR * sizes), np.full(sizes.size, np.inf)
    if sizes.all() or not scenarios.coupled:
        costs[costs == 0] = 1
        game, effect_sizes = _scaled(scenarios, start, direct, sizes, costs, reach)
        if not (scenarios.coupled and dwarfs_the_margins(scenarios, effect_sizes)):
            return game
    linear = linear_sizes(scenarios, own_costs + sizes)
    floors = np.where(sizes > 0, COST_FLOOR, LINEAR_COST_FLOOR) * linear.natural_cost
    costs = np.where(linear.is_linear & (own_costs == 0), floors, costs)
    return _scaled(scenarios, start, direct, sizes, costs, np.where(linear.is_linear, linear.reach, reach))[0]


def _scaled(
    scenarios: Scenarios,
    start: np.ndarray,
    direct: scipy.sparse.csr_array | None,
    sizes: np.ndarray,
    costs: np.ndarray,
    reach: np.ndarray,
) -> tuple[ScaledGame, np.ndarray]:
    """The last three are for each player. Also gives what the players' first move does to each constraint."""
    blocks = scenarios.blocks
    spread_costs = np.repeat(costs, [block.stop - block.start for block in blocks])
    unit = np.sqrt(spread_costs)
    box = scenarios.box * unit
    offset = scenarios.gradient_offset / unit
    stiffness = 1 + (sizes / costs).max()
    move = -offset / stiffness
    for block, furthest in zip(blocks, reach * np.sqrt(costs), strict=True):
        if (length := np.linalg.norm(move[block])) > furthest:
            move[block] *= furthest / length
    response = float(np.linalg.norm(move))
    effect_sizes = scenarios.breaches(np.clip(move, *box) / unit, np.array([0])).effect_sizes
    # The least sizes lie far below anything that the data ask for, but far above its rounding error.
    least_length = LEAST_LENGTH * min(response, np.linalg.norm(np.diff(box, axis=0)))
    game = ScaledGame(
        scenarios=scenarios,
        unit=unit,
        strengths=sizes / costs,
        missing_cost=np.where(box[0] < box[1], 1 - scenarios.cost / spread_costs, 0),
        box=box,
        sparsity=scenarios.sparsity / unit,
        offset=offset,
        natural_length=max(response, float(np.linalg.norm(np.clip(0, *box)))),
        least_length=float(least_length + 1e-9 * np.linalg.norm(start * unit)) + TINY,
        least_state=1e-6 * float(effect_sizes.max()) + TINY,
        term_sizes=np.zeros(len(blocks)),
        direct=direct,
    )
    return game, effect_sizes


def _coupling_sizes(scenarios: Scenarios, direct: scipy.sparse.csr_array | None, probes: int = 4) -> np.ndarray:
    """About the norm of each player's part of T, from random probes. Zero for a player who cannot move."""
    coupling = scenarios.coupling
    sizes = np.zeros(len(scenarios.blocks))
    random = np.random.default_rng(0)
    if scenarios.coupled:
        subsample, least = stratified(coupling, most=2), sizes + coupling.direct_norms()
        for player, block in enumerate(scenarios.blocks):
            if np.less(*scenarios.box[:, block]).any():
                images = coupling.sensitivity(
                    subsample, player, random.standard_normal((probes, block.stop - block.start))
                )
                sizes[player] = np.linalg.norm(images) / np.sqrt(probes)
                if direct is not None:
                    sizes[player] += abs(direct[block, block]).sum(axis=1).max()
                sizes[player] = max(sizes[player], least[player])
    return sizes
