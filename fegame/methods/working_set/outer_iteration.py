"""The outer iteration: an inner solve on the working set, then one exact sweep over the samples.

A sweep gives the true pseudo-gradient and the states of all samples, and it alone can declare convergence. The inner
solve starts from that gradient, so an error of its model only slows the iteration, and never moves its limit.
"""

from functools import partial

import numpy as np

from fegame.core import kkt
from fegame.core.progress import KKTResidual
from fegame.core.scenarios import Breaches, Scenarios, prox
from fegame.methods.method import Stalled, Unsuited
from fegame.methods.working_set import choice
from fegame.methods.working_set.dense.bordered_solver import BorderedSolver
from fegame.methods.working_set.dense.jacobian_model import SUBSAMPLE_SIZE, JacobianModel
from fegame.methods.working_set.dense.row_store import RowStore
from fegame.methods.working_set.dense.solver import DenseSolver
from fegame.methods.working_set.duals import Duals
from fegame.methods.working_set.inner_solver import InnerSolver
from fegame.methods.working_set.interior_point import require_satisfiable
from fegame.methods.working_set.scaled_game import scale_game
from fegame.methods.working_set.sparse.solver import SparseSolver

MODEL_ACCURACY = 0.01
"""An inner solve cuts the error by this factor. The model is good for no more."""
WATCHED_SAMPLES, WATCHED_SHARE = 8, 1 / 16
"""Between sweeps, the states of the samples nearest to their bounds are checked: so many, or this share if more."""
NEAR_BOUND = 0.01
"""So is any sample that is the worst at a node, and this close to its bound there, relative to the states' size."""
BATCH_GAIN = 2.5
"""Samples are solved so much faster in their batches that it does not pay to watch more than the inverse share."""
MAX_INNER_SOLVES = 30
"""Between two sweeps. The working set may double in each."""
SLOW_SWEEPS, SLOW_GAIN = 3, 0.2
"""The model has stopped paying when so many sweeps do not cut the error by this factor."""
HOPELESS_SWEEPS, HOPELESS_GAIN = 8, 0.9
"""Likewise for the true Jacobian. After two failed inner solves, one such sweep is enough."""
OVERSHOOT, OVERSHOT_ERROR = 10, 1e-2
"""A step is taken back if the true curvature along it is so many times the model's, and leaves at least this error.
That happens with a few sensors and a small cost, where each sample sees controls that the others do not."""
SUBSAMPLE_GROWTH = 4
NEGLIGIBLE_STEP = 1e-9
"""Along a shorter relative step, the change of the gradient is mostly rounding error."""
FLOOR_TOLERANCE = 1e-11
"""About rounding error. Only such an inner solve feels a cost that is at its floor."""


class OuterIteration:
    """Serial: it runs on rank 0, and the other ranks join its calls of the scenarios and the store."""

    def __init__(self, scenarios: Scenarios, store: RowStore, x: np.ndarray, duals: Duals, tol: float) -> None:
        self.scenarios, self.store, self.tol = scenarios, store, tol
        self.game = scale_game(scenarios, x)
        self.x = np.clip(x, *scenarios.box) * self.game.unit
        self.memory = scenarios.equations.free_memory()
        # No bound method: the inner solver keeps it, and a cycle would keep the game's factors alive.
        self.fits = partial(choice.dense_rows_fit, self.game, self.memory)
        self.sparse_has_failed = False
        self.inner = self._first_solver(duals)
        self.inner.add(duals.indices, duals.multipliers, allowed=np.inf)
        self.exact, self.is_least_norm, self.failures = False, False, 0
        self.errors: list[float] = []
        self._sweep()

    def advance(self) -> tuple[float, KKTResidual]:
        if self.errors[-1] > self.tol:
            self._safeguard()
            self._iterate(self.gradient)
        if self.errors[-1] <= self.tol and self.game.missing_cost.any() and not self.is_least_norm:
            # Of many minimisers, one step with the cost at its floor picks the smallest. Later steps stay near it.
            self.is_least_norm = True
            for _ in range(2):  # The second removes the rounding error of a long first step.
                self._iterate(self.gradient + self.game.missing_cost * (self.scenarios.mass @ self.x))
            self.errors = self.errors[-1:]
        return self.errors[-1], self.kkt_residual()

    def propose(self, *, has_convex_fallback: bool) -> tuple[np.ndarray, Duals]:
        """The strategies and duals after the next inner solve, for a caller who does the sweep itself."""
        self.game.has_convex_fallback = has_convex_fallback
        self._solve_inner(self.gradient)
        return self.game.strategies(self.x), self._duals()

    def _first_solver(self, duals: Duals) -> InnerSolver:
        if self._prefers_sparse(duals.indices.size):
            return SparseSolver(self.game)
        return self._dense_solver(duals.indices)

    def _dense_solver(self, likely_rows: np.ndarray) -> DenseSolver:
        kind = BorderedSolver if choice.wants_border(self.game, likely_rows) else DenseSolver
        return kind(self.game, self.store, self.fits)

    def _iterate(self, gradient: np.ndarray) -> None:
        x, coupling, duals = self.x, self.coupling, self.duals
        self._solve_inner(gradient)
        self._sweep()
        step, image = self.x - x, self.coupling - coupling
        if self._has_overshot(step @ image, step @ (self.modelled_gradient - gradient)):
            self._start_again_with_more_samples(x, duals)
        else:
            self._learn(x, image)

    def _has_overshot(self, curvature: float, modelled: float) -> bool:
        """Whether the last step went far where the model's samples see next to nothing, and more of them are left."""
        has_more = isinstance(self.inner, DenseSolver) and self.game.least_subsample < self.scenarios.count
        return has_more and self.errors[-1] > OVERSHOT_ERROR and curvature > OVERSHOOT * abs(modelled)

    def _start_again_with_more_samples(self, x: np.ndarray, duals: Duals) -> None:
        self.game.least_subsample = SUBSAMPLE_GROWTH * max(self.game.least_subsample, SUBSAMPLE_SIZE)
        self.x, self.inner = x, self._first_solver(duals)
        self.inner.add(duals.indices, duals.multipliers, allowed=np.inf)
        self.exact, self.failures, self.errors = False, 0, []
        self._sweep()

    def _learn(self, earlier: np.ndarray, image: np.ndarray) -> None:
        if np.linalg.norm(self.x - earlier) > NEGLIGIBLE_STEP * np.linalg.norm(earlier):
            self.inner.learn(self.x - earlier, image)

    def _safeguard(self) -> None:
        """Once the model stops paying, use the true Jacobian. If that is no help, give up or hand over."""

        def stuck(sweeps: int, factor: float) -> bool:
            errors = self.errors[1:]
            return len(errors) > sweeps and min(errors[-sweeps:]) > factor * min(errors[:-sweeps])

        is_hopeless = self.exact and stuck(HOPELESS_SWEEPS if self.failures < 2 else 1, HOPELESS_GAIN)
        if isinstance(self.inner, SparseSolver) and is_hopeless and min(self.errors) > FLOOR_TOLERANCE:
            self._hand_over_to_dense()
        elif is_hopeless:
            raise Stalled(f"its error stays at {min(self.errors):.1e}, probably because {self._cause_of_stall()}")
        elif self.failures > 0 or stuck(SLOW_SWEEPS, SLOW_GAIN):
            self.exact = True
            self.inner.distrust_model()

    def _cause_of_stall(self) -> str:
        if (player := self.game.runaway(self.x)) is not None:
            return f"player {player}'s objective falls without end as its control grows; give it a cost or bounds"
        if JacobianModel(self.game).modes.is_monotone():
            return "the linear solver or rounding allows no more; tighten petsc_options, or raise tol"
        return "the game is not monotone, so it may have no equilibrium; higher costs would make it so"

    def _hand_over_to_dense(self) -> None:
        """For good, and without the multipliers: the sparse factors may be what has failed."""
        self.inner, self.sparse_has_failed = DenseSolver(self.game, self.store, self.fits), True
        self.exact, self.failures, self.errors = False, 0, []
        self._sweep()

    def _solve_inner(self, gradient: np.ndarray) -> None:
        """Solve on the working set, and let it grow until the watched samples keep their bounds."""
        game, breaches, error = self.game, self.breaches, np.inf
        tolerance = max(0.3 * self.tol, min(MODEL_ACCURACY * self.errors[-1], 0.1))
        # Far from the solution there is no telling which samples will matter, so all are watched.
        watched = None if self.errors[-1] > 1 else self._nearest_samples(breaches)
        for _ in range(MAX_INNER_SOLVES):
            grown = self._grow(breaches, game.breach_allowed(tolerance))
            if not grown and error <= tolerance:
                break
            # While rows are missing, accuracy beyond their breach is wasted.
            wanted = max(tolerance, 0.1 * self.inner.shortfall(breaches)) if grown else tolerance
            solution = self.inner.solve(self.x, gradient, FLOOR_TOLERANCE if self.is_least_norm else wanted)
            self.x, gradient, error = solution.x, solution.gradient, solution.error
            self.modelled_gradient = gradient
            if not error <= wanted:
                if not game.has_convex_fallback:
                    require_satisfiable(self.inner.constraints(), self.inner.uncoupled_system())
                self.failures += 1
                return
            breaches = self.inner.breaches(self.x, watched)
            game.state_size = max(game.state_size, breaches.effect_size)
            if watched is None and breaches.largest < 3 * NEAR_BOUND * game.state_size:
                watched = self._nearest_samples(breaches)

    def _grow(self, breaches: Breaches, allowed: float) -> bool:
        """Let the inner solver add rows, unless the other one has become the better. Returns whether any came."""
        if isinstance(self.inner, SparseSolver):
            return self.inner.grow(breaches, allowed)
        missing, binding = self.inner.rows.missing(breaches, allowed), self.inner.binding()
        if not (missing.size and self._prefers_sparse(binding[0].size + choice.expected_to_bind(self.game, missing))):
            if type(self.inner) is DenseSolver and choice.wants_border(self.game, np.append(binding[0], missing)):
                self.inner = BorderedSolver(self.game, self.store, self.fits)
                self.inner.add(*binding, allowed)
            try:
                return self.inner.grow(breaches, allowed)
            except Unsuited:
                if not self._prefers_sparse(np.inf):
                    raise
        self.store.clear()
        self.inner = SparseSolver(self.game)
        self.inner.add(*binding, allowed)
        self.inner.grow(breaches, allowed)
        return True

    def _prefers_sparse(self, binding: float) -> bool:
        sparse = choice.sparse_work(self.game, constrained=binding > 0, memory=self.memory)
        return not self.sparse_has_failed and sparse < choice.dense_work(self.game, binding)

    def _nearest_samples(self, breaches: Breaches) -> np.ndarray | None:
        """None stands for all."""
        count = max(WATCHED_SAMPLES, int(WATCHED_SHARE * self.scenarios.count))
        nearest = np.argsort(-breaches.by_sample, kind="stable")[:count]
        watched = np.union1d(nearest, breaches.worst_sample[breaches.by_node > -NEAR_BOUND * self.game.state_size])
        return watched if BATCH_GAIN * watched.size < self.scenarios.count else None

    def _sweep(self) -> None:
        scenarios, game = self.scenarios, self.game
        x = game.strategies(self.x)
        self.coupling, self.breaches = self._coupling(x), self.inner.breaches(self.x, None)
        self.gradient = scenarios.cost_gradient(x) / game.unit + self.coupling + game.offset
        rows = self.inner.constraints()
        self.reaction = rows.apply_transpose(rows.multipliers)
        self.slacks = rows.slacks(self.x, rows.multipliers)
        self._take_sizes()
        stationarity = game.stationarity(self.x, self.gradient + self.reaction)
        errors = stationarity, rows.error(self.slacks, rows.multipliers), self.inner.shortfall(self.breaches)
        self.errors.append(float(np.max(errors)))
        # What the last complete sweep has seen, in the game's units.
        self.strategies, self.duals = x, self._duals()

    def _coupling(self, x: np.ndarray) -> np.ndarray:
        """What the samples' costs add to the scaled gradient, beyond its offset."""
        return self.scenarios.coupling.apply(x) / self.game.unit if self.scenarios.coupled else np.zeros(x.size)

    def _take_sizes(self) -> None:
        self.game.take_sizes(self.x, self.breaches, self.coupling, self.reaction)

    def _duals(self) -> Duals:
        return Duals(*self.inner.binding())

    def kkt_residual(self) -> KKTResidual:
        x = self.strategies
        rows = self.inner.constraints()
        scenarios = self.scenarios
        paired = (rows.indices >= 0) & ~rows.equations
        scale = rows.lengths[paired] * scenarios.inequalities.metric(rows.indices[paired])
        margins, multipliers = self.slacks[paired] * scale, rows.multipliers[paired] / scale
        stepped = prox(x - (self.gradient + self.reaction) * self.game.unit, scenarios.box, scenarios.sparsity)
        return kkt.of_sums(self.breaches.norm**2, kkt.squared_complementarity(margins, multipliers), x, stepped)
