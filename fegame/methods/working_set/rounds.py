"""The outer iteration: inner solves with a cheap model, and one exact sweep over the samples after each."""

import numpy as np

from fegame.core.progress import KKTResidual
from fegame.core.scenarios import Scenarios, Survey, prox
from fegame.methods.method import Stalled
from fegame.methods.working_set.infeasibility import require_satisfiable
from fegame.methods.working_set.interior_point import InteriorPoint
from fegame.methods.working_set.low_rank import Secants, build_model
from fegame.methods.working_set.newton_system import NewtonSystem
from fegame.methods.working_set.problem import Problem
from fegame.methods.working_set.rows import Rows

WATCHED_SAMPLES = 32
"""Between sweeps, the states of the samples nearest to their bounds are checked: at least so many."""
MAX_INNER_SOLVES = 30


class Rounds:
    """Serial: it runs on rank 0, and reaches the samples through an `Announcer`."""

    def __init__(self, scenarios: Scenarios, x: np.ndarray, names: np.ndarray, forces: np.ndarray, tol: float) -> None:
        self.scenarios, self.tol = scenarios, tol
        self.model = build_model(scenarios)
        self.secants, self.unit = Secants(self.model), self.model.unit
        self.x = np.clip(x, *scenarios.box) * self.unit
        self.problem = Problem(scenarios, self.model, self.x)
        self.rows = Rows(scenarios, self.model)
        self.rows.add(names, forces)
        self.exact, self.failures = False, 0
        self.errors: list[float] = []
        self._sweep()

    def advance(self) -> tuple[float, KKTResidual]:
        if self.errors[-1] > self.tol:
            self._safeguard()
            x, coupling = self.x, self.coupling
            # The model is good for about two more digits.
            self.failures += not self._solve_model(max(0.3 * self.tol, min(0.01 * self.errors[-1], 0.1)))
            self._sweep()
            if np.linalg.norm(self.x - x) > 1e-9 * np.linalg.norm(x):
                self.secants.learn(self.x - x, self.coupling - coupling)
        return self.errors[-1], self._kkt_residual()

    def strategies(self) -> np.ndarray:
        """x in the game's units, and exactly on the bounds that it has reached."""
        box = self.scenarios.box
        return np.select(list(self.x == self.problem.box), box, np.clip(self.x / self.unit, *box))

    def multiplier(self) -> tuple[np.ndarray, np.ndarray]:
        """The binding inequalities and their forces, in the game's units."""
        binding = self.rows.forces != 0
        return self.rows.names[binding], (self.rows.forces / self.rows.lengths)[binding]

    def _safeguard(self) -> None:
        """Once the model stops paying, it only preconditions the true Jacobian."""

        def stuck(rounds: int, factor: float) -> bool:
            errors = self.errors[1:]
            return len(errors) > rounds and min(errors[-rounds:]) > factor * min(errors[:-rounds])

        if self.exact and stuck(8 if self.failures < 2 else 1, 0.9):
            if np.linalg.eigvalsh(self.model.core + self.model.core.T).min(initial=0) < -2:
                cause = "the game is not monotone, so it may have no equilibrium; higher costs would make it so"
            else:
                cause = "the linear solver or rounding allows no more; tighten petsc_options, or raise tol"
            raise Stalled(f"its error stays at {min(self.errors):.1e}, probably because {cause}")
        self.exact |= self.failures > 0 or stuck(3, 0.2)

    def _solve_model(self, tolerance: float) -> bool:
        """Solve on the working set, and let it grow until the watched samples keep their bounds."""
        problem, survey, gradient, error = self.problem, self.survey, self.gradient, np.inf
        # Far from the solution there is no telling which samples will matter, so all are watched.
        watched = None if self.errors[-1] > 1 else self._nearest_samples(survey)
        for _ in range(MAX_INNER_SOLVES):
            grown = self.rows.grow(survey, tolerance / problem.breach(1))
            if not grown and error <= tolerance:
                break
            # While rows are missing, accuracy beyond their breach is wasted.
            wanted = max(tolerance, min(0.1 * problem.breach(survey.worst.max()), 1)) if grown else tolerance
            system = NewtonSystem(self._jacobian, self.model, self.rows)
            solution = InteriorPoint(problem, self.rows, system, self.x, gradient).solve(wanted)
            self.x, gradient, self.rows.forces, error = solution.x, solution.gradient, solution.forces, solution.error
            if error > wanted:
                require_satisfiable(problem, self.rows)
                return False
            self.rows.shrink(solution.slacks)
            survey = self.scenarios.survey(self.strategies(), watched)
            problem.state_size = max(problem.state_size, survey.effect_size)
            if watched is None and problem.breach(survey.worst.max()) < 3:
                watched = self._nearest_samples(survey)
        return True

    def _nearest_samples(self, survey: Survey) -> np.ndarray:
        nearest = np.argsort(-survey.peaks, kind="stable")[: max(WATCHED_SAMPLES, self.scenarios.count // 16)]
        return np.union1d(nearest, survey.culprit[survey.worst > -0.01 * self.problem.state_size])

    def _jacobian(self, dx: np.ndarray) -> np.ndarray:
        return self.scenarios.mass @ dx + (self._coupling(dx / self.unit) if self.exact else self.secants.apply(dx))

    def _coupling(self, x: np.ndarray) -> np.ndarray:
        return self.scenarios.coupling(x) / self.unit if self.scenarios.coupled else np.zeros(x.size)

    def _sweep(self) -> None:
        """The true gradient and the true states of all samples. Convergence is judged from these alone."""
        scenarios, problem, rows, x = self.scenarios, self.problem, self.rows, self.strategies()
        self.coupling, self.survey = self._coupling(x), scenarios.survey(x)
        self.gradient = scenarios.cost * (scenarios.mass @ x) / self.unit + self.coupling + problem.offset
        self.pulled, self.slacks = rows.pull(rows.forces), rows.slacks(self.x, rows.forces)
        problem.take_sizes(self.survey, self.coupling, self.pulled)
        breach = max(self.survey.worst.max(), rows.miss(self.slacks, rows.forces))
        stationarity = problem.stationarity(self.x, self.gradient + self.pulled)
        self.errors.append(float(np.maximum(stationarity, problem.breach(breach))))

    def _kkt_residual(self) -> KKTResidual:
        """As `methods.kkt.kkt_residual` defines it, from what the sweep has found."""
        x, rows, scenarios = self.strategies(), self.rows, self.scenarios
        scale = rows.lengths * scenarios.metric(rows.names)
        shared = np.minimum(np.maximum(self.slacks, 0) * scale, np.abs(rows.forces) / scale)[~rows.equations]
        own = x - prox(x - (self.gradient + self.pulled) * self.unit, scenarios.box, scenarios.sparsity)
        return KKTResidual(self.survey.breach_norm, 0.0, float(np.linalg.norm(shared)), float(np.linalg.norm(own)))
