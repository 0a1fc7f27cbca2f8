"""Proposes a step: the solution of the affine game at x̄, made safe in three ways where it has to be.

    P(x̄) + (J + σ K)(x − x̄) + ∂φ(x) + Rᵀλ ∋ 0,        R x ≤ limits + (1 − reach) × the present breach

J is the exact Jacobian's model, unless that makes a player's problem concave or its steps too long. Then it is Gauss
and Newton's, and if need be the proximal weight σ grows. K is the mass matrix times each player's own curvature, so σ
has no unit. If the linearised constraints cannot be met, the step has to mend only a share of the breach, its reach.
A step that had to be shortened raises σ and lowers the reach for the next, and full steps undo both. But σ
cannot shorten a step that the breach has forced. It would only inflate λ, and with it K, so then the reach alone falls.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fegame.core.linearisations import Linearisations
from fegame.core.scenarios import Scenarios
from fegame.errors import InfeasibleError
from fegame.methods.method import Stalled
from fegame.methods.sequential import merit
from fegame.methods.sequential.affine_game import AffineGame
from fegame.methods.sequential.lagrangian import curved_game, lagrangian_of
from fegame.methods.sequential.line_search import Step
from fegame.methods.sequential.proximal import with_proximal
from fegame.methods.working_set.duals import Duals

MODEL_SAMPLES = 8
"""One batch. The Jacobian's model starts with so many."""
MODEL_GROWTH = 4
"""A model that has proved too rough takes so many times more samples."""
NEAR = 0.02
"""Within this relative distance, a model of a few samples ages less than it misses the others, so it may be kept."""
RETREAT = 0.1
"""After a proposal of which nothing was taken, the next is to have about this share of its length."""
MOST_ATTEMPTS = 20
FIRST_SIGMA, SIGMA_GROWTH = 1e-3, 10.0
"""For an inner solve that fails without showing how concave its game is."""
MOST_FAILURES = 5
"""With so many, σ has outgrown the Jacobian, and is not what the inner solve lacks."""
NEGLIGIBLE_SIGMA, LEAST_SIGMA = 0.02, 1e-12
"""σ is dropped once it adds less than the first share to every cost, or is below the second."""
RELIEF = 4.0
"""A full step divides σ by this, the next one by its square, and so on. It also multiplies the reach."""
MOST_PATIENCE = 8
"""Gauss and Newton's J is kept twice as long each time that the exact one fails, up to so many steps."""
FLAT_MOVE = 10.0
"""An unbounded player without any curvature moves at most this many times its own size."""
LEAST_REACH = 1e-3
FORCED_SHARE = 0.5
"""A step s is forced if the work of the multipliers along it, −λ · R s, makes up this share of s · (J + σ K) s."""
LEAST_CURVATURE = 0.01
"""In a tug of war the players' curvatures cancel, and J may only turn a step. This share of them always counts."""
STRICTER = 1e-3
"""A proximal term makes errors look smaller, so its game gets this share of the tolerance."""


class Proposal(NamedTuple):
    step: Step
    duals: Duals
    curvature: float  # of J along the step, in the unit of σ
    is_forced: bool


class Proposer:
    """Collective. It remembers from one iteration to the next how much caution the game needs."""

    def __init__(self, linearisations: Linearisations, tol: float) -> None:
        self._linearisations, self._tol = linearisations, tol
        self.samples, self.sigma, self.reach = MODEL_SAMPLES, 0.0, 1.0
        self._relief, self._negligible_sigma = RELIEF, LEAST_SIGMA
        self._gauss_newton_steps, self._patience = 0, 1  # how many are still to come, and follow the next failure
        self._affine: AffineGame | None = None
        self._curved: Scenarios | None = None
        self._modelled_at: np.ndarray | None = None

    def linearise(self, x: np.ndarray, duals: Duals, *, may_keep_model: bool = False) -> AffineGame:
        """The affine game from which `propose` starts."""
        self.release()
        self._x, self._duals = x, duals
        curved = self._linearisations.curved_as_before(x) if may_keep_model and self._model_is_near(x) else None
        if curved is None:
            curved = curved_game(self._linearisations, x, duals, self.samples, gauss_newton=self.is_gauss_newton)
            self._modelled_at = x
        self._curved = curved
        self._stiffness, self._least_proximal = _stiffness(curved, x)
        self._affine = AffineGame(with_proximal(curved, x, self._least_proximal), x, duals, self._tol)
        return self._affine

    @property
    def is_gauss_newton(self) -> bool:
        return self._gauss_newton_steps > 0

    @property
    def is_cautious(self) -> bool:
        return self.is_gauss_newton or self.sigma > 0 or self.reach < 1

    def propose(self) -> Proposal:
        """It lets go of the affine game, to make room for the next."""
        try:
            return self._first_that_is_sound()
        finally:
            self.release()

    def exact_game(self) -> Scenarios:
        """The last linearisation, with all second derivatives."""
        if self.is_gauss_newton:
            self._gauss_newton_steps = 0
            self.linearise(self._x, self._duals)
        assert self._curved is not None
        return self._curved

    def release(self) -> None:
        self._affine = self._curved = None

    def learn(self, proposal: Proposal, share: float) -> None:
        """So much of the proposal was taken."""
        if self.is_gauss_newton:
            self._gauss_newton_steps -= 1
        elif share == 1:
            self._patience = max(self._patience // 2, 1)
        else:
            self._turn_to_gauss_newton()
        if share < 1:
            self._shorten(proposal, share)
            return
        self.sigma, self._relief = self.sigma / self._relief, self._relief * RELIEF
        self.reach = min(RELIEF * max(self.reach, LEAST_REACH), 1)
        if self.sigma < self._negligible_sigma:
            self.sigma, self._relief = 0.0, RELIEF

    def refine_model(self) -> None:
        self.samples = min(MODEL_GROWTH * self.samples, self._linearisations.most_curved)
        self._modelled_at = None

    def retreat(self, proposal: Proposal) -> None:
        """None of the proposal was taken. The next starts from the same point, with more caution and more samples."""
        self.learn(proposal, RETREAT)
        self.refine_model()
        self.linearise(self._x, self._duals)

    def _shorten(self, proposal: Proposal, share: float) -> None:
        """So that the step would have had about the length that was taken."""
        if proposal.is_forced:
            self.reach *= share
        else:
            self.sigma += (1 / share - 1) * (proposal.curvature + self.sigma)
            self.reach *= min(RELIEF * share, 1)
        self.reach, self._relief = max(self.reach, LEAST_REACH), RELIEF

    @property
    def _can_turn_to_gauss_newton(self) -> bool:
        return not (self.is_gauss_newton or self._linearisations.has_linear_constraints)

    def _model_is_near(self, x: np.ndarray) -> bool:
        is_near = self._modelled_at is not None and np.linalg.norm(x - self._modelled_at) <= NEAR * np.linalg.norm(x)
        return self._linearisations.at(x).comm.bcast(bool(is_near))

    def _first_that_is_sound(self) -> Proposal:
        assert self._affine is not None
        x, failures = self._x, 0
        breach = merit.violation(self._affine.scenarios, self._affine.scenarios.breaches(x))
        for _ in range(MOST_ATTEMPTS):
            curved, margin = self._affine.scenarios, (1 - self.reach) * breach
            if self._linearisations.has_linear_constraints:
                margin = 0.0
            stiffness = self._stiffness
            least_cost = curved.comm.bcast((curved.cost / stiffness).min())
            self._negligible_sigma = max(NEGLIGIBLE_SIGMA * least_cost, LEAST_SIGMA)
            try:
                safe = self._made_safe(self.sigma * stiffness, margin)
                end, duals, solved = safe.propose(has_convex_fallback=self._can_turn_to_gauss_newton)
            except InfeasibleError:
                if self._linearisations.has_linear_constraints:
                    raise
                self.reach = self.reach / (2 if self.reach > 0.2 else RELIEF) if self.reach > LEAST_REACH else 0.0
                continue
            is_finite = bool(np.isfinite(end).all() and np.isfinite(duals.multipliers).all())
            least, mean = _own_curvatures(curved, end - x, stiffness, duals, breach) if is_finite else (0.0, 0.0)
            failures += not solved
            if is_finite and least + self.sigma >= 0 and (solved or failures > MOST_FAILURES):
                step = Step(x, end, lagrangian_of(curved, x, duals), curved.jacobian(end - x), is_relaxed=margin > 0)
                return self._assessed(step, duals, abs(mean))
            self._make_more_convex(least)
        raise Stalled("no step could be found from its last point; try another initial, or higher costs")

    def _assessed(self, step: Step, duals: Duals, own_curvature: float) -> Proposal:
        assert self._curved is not None
        move = step.end - step.start
        square = (self._stiffness * move) @ (self._curved.mass @ move)
        curvature = np.clip(abs(step.image @ move) / (square or 1), LEAST_CURVATURE * own_curvature, own_curvature)
        can_reach_less = self.reach > LEAST_REACH and not self._linearisations.has_linear_constraints
        force = -self._curved.inequalities.apply_transpose(duals.indices, duals.multipliers) @ move
        is_forced = can_reach_less and force > FORCED_SHARE * (curvature + self.sigma) * square
        return Proposal(step, duals, *self._curved.comm.bcast((float(curvature), bool(is_forced))))

    def _make_more_convex(self, least_curvature: float) -> None:
        if self._can_turn_to_gauss_newton:
            self._turn_to_gauss_newton()
            self.linearise(self._x, self._duals)
        else:
            self.sigma = max(-2 * least_curvature, SIGMA_GROWTH * self.sigma or FIRST_SIGMA)
            self._relief = RELIEF

    def _turn_to_gauss_newton(self) -> None:
        self._gauss_newton_steps = self._patience
        self._patience = min(2 * self._patience, MOST_PATIENCE)

    def _made_safe(self, proximal: np.ndarray, margin: float) -> AffineGame:
        assert self._affine is not None
        curved = self._affine.scenarios
        if not proximal.any() and margin == 0 and not self._affine.has_proposed:
            return self._affine
        safe = replace(with_proximal(curved, self._x, proximal), margin=curved.margin + margin)
        return AffineGame(safe, self._x, self._duals, STRICTER * self._tol if proximal.any() else self._tol)


def _stiffness(curved: Scenarios, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """K: at each entry, the size of its player's Hessian along its gradient. Also a lasting proximal weight.

    That is for a player whose Hessian is zero, so that nothing else gives its steps a length.
    """
    gradient = curved.gradient(x)
    stiffness = np.zeros(x.size)
    flat = np.zeros(x.size)
    for player, block in enumerate(curved.blocks):
        slope, noise = np.linalg.norm(gradient[block]), np.random.default_rng(0).random(x.size)
        probe = np.zeros(x.size)
        probe[block] = noise[block] / (2 * np.linalg.norm(noise[block])) + (gradient[block] / slope if slope else 0)
        image = merit.own_product(curved, probe, 0 if curved.cooperative else player)
        curvature = np.linalg.norm(image[block]) / np.linalg.norm(probe)
        stiffness[block] = max(curvature, curved.cost[block.start])
        if not stiffness[block].any():
            lengths = np.linalg.norm(np.diff(curved.box[:, block], axis=0)), FLAT_MOVE * np.linalg.norm(x[block]), 1.0
            stiffness[block] = flat[block] = slope / next(each for each in lengths if 0 < each < np.inf) or 1
    return curved.comm.bcast((stiffness, flat))


def _own_curvatures(
    curved: Scenarios, step: np.ndarray, stiffness: np.ndarray, duals: Duals, breach: float
) -> tuple[float, float]:
    """The least of the players' along their parts of the step, and their mean, in the unit of σ.

    A step that mends a breach has to be taken whatever its curvature, so what it gains thereby counts as convexity.
    """
    deciders, weighted = merit.deciders(curved), stiffness * (curved.mass @ step)
    products = np.array([merit.own_product(curved, step, decider) @ step for decider in range(len(deciders))])
    squares = np.array([weighted[entries] @ step[entries] for entries in deciders])
    if not (moved := squares > 0).any():
        return curved.comm.bcast((0.0, 0.0))
    least = ((products + breach * np.abs(duals.multipliers).sum())[moved] / squares[moved]).min()
    return curved.comm.bcast((float(least), float(products.sum() / squares.sum())))
