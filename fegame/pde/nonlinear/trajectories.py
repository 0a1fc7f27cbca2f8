"""Whole samples of a nonlinear game in time. Step n reads F(y_n, x_n, y_{n−1}) = 0, and takes its own Newton iteration.

To a step, z_n = (x_n, y_{n−1}) are the strategies. The steps' tangents about a trajectory are stacked as those of a
linear game are, so the transposed solves are the exact discrete adjoint.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from fegame.core.linearisations import UnsolvedSampleError
from fegame.core.pulse import pulse
from fegame.pde.declared.naming import naming_sample
from fegame.pde.declared.samples import SampleTable
from fegame.pde.equations.functionals import CostTerms
from fegame.pde.equations.system import Hessian, System
from fegame.pde.nonlinear.costs import tangent_terms
from fegame.pde.nonlinear.equation import SampleEquation
from fegame.pde.nonlinear.lockstep import Lockstep
from fegame.pde.nonlinear.model import NonlinearModel
from fegame.pde.nonlinear.newton import Iteration, Search, from_forecast
from fegame.pde.nonlinear.sample_model import Combination, Forecast, SampleModel
from fegame.pde.solvers.operators import Operators
from fegame.pde.stepping.distinct import stepped
from fegame.pde.stepping.operators import SteppedOperators
from fegame.pde.stepping.parts import SteppedConstraints, SteppedControls, stepped_dirichlet
from fegame.pde.stepping.stacking import Stacker, Terminal

StepIteration = Callable[[int, int, SampleEquation, np.ndarray], Iteration]
"""From a sample, a step, their equation and the previous state."""


class Trajectories(SampleModel):
    """The state is [step][node]."""

    controls: SteppedControls
    constraints: SteppedConstraints

    def __init__(self, one_step: NonlinearModel) -> None:
        super().__init__(one_step)
        problem = one_step.problem
        assert problem.schedule is not None
        assert problem.previous is not None
        self.schedule, count = problem.schedule, problem.schedule.count
        self.dirichlet = stepped_dirichlet(one_step.dirichlet, count)
        self.controls = SteppedControls(one_step.controls, self.schedule)
        self.constraints = SteppedConstraints(one_step.constraints, self.schedule)
        bounds_previous = any(term.depends_on(problem.previous) for term in problem.constrained_terms)
        self.random = one_step.random._replace(operator=True, bounds=one_step.random.bounds or bounds_previous)
        self.written_strategies = self.controls.layout.repeat(self.written_strategies) * self.schedule.step**0.5
        blocks, sections = one_step.controls.blocks, one_step.constraints.sections
        self._stacker = Stacker(count, self.schedule.step, one_step.size, blocks, sections)

    def control_bounds(self, table: SampleTable, sample: int) -> np.ndarray:
        self.schedule.start(table, sample)
        by_step = []
        for step in range(self.schedule.count):
            self.schedule.go_to(step)
            by_step.append(self.one_step.controls.bounds())
        return self.controls.layout.join(by_step)

    def solve(
        self,
        lockstep: Lockstep,
        table: SampleTable,
        samples: Sequence[int],
        x: np.ndarray,
        guesses: np.ndarray | None,
        search: Search,
    ) -> np.ndarray:
        old = dict(zip(samples, [None] * len(samples) if guesses is None else guesses, strict=True))

        def iteration(sample: int, step: int, equation: SampleEquation, previous: np.ndarray) -> Iteration:
            return search(equation, lockstep.nodes, self._guesses(old[sample], step, previous))

        return self._march(lockstep, table, samples, x, iteration)

    def follow(
        self,
        lockstep: Lockstep,
        table: SampleTable,
        forecasts: Mapping[int, Forecast],
        x: np.ndarray,
        holder: Operators | SteppedOperators,
    ) -> np.ndarray:
        assert isinstance(holder, SteppedOperators)

        def iteration(sample: int, step: int, equation: SampleEquation, previous: np.ndarray) -> Iteration:
            earlier, forecast, (operator, scale) = forecasts[sample]
            (whole,) = stepped([operator])
            lockstep.inherit(holder.of_steps, sample, (whole.steps[step], scale * whole.scales[step]))
            guesses = self._guesses(earlier, step, previous)
            at_step, predicted = earlier.reshape(-1, previous.size)[step], _moved(forecast, step, previous)
            return from_forecast(equation, lockstep.nodes, whole.steps[step].entries, at_step, predicted, guesses)

        return self._march(lockstep, table, list(forecasts), x, iteration)

    def tangent(
        self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray, *, is_solution: bool = True
    ) -> System:
        one_step, steps, terminal, has_weight = self.one_step, [], None, sample not in table.weightless
        with naming_sample(sample), self.schedule.naming_step():
            initial = self.schedule.start(table, sample)
            for point in self._points(initial, state, x):
                steps.append(one_step.tangent(*point, has_weight=has_weight, is_solution=is_solution))
            if one_step.terminals:
                terminal = Terminal((None,) * len(one_step.terminals), *tangent_terms(one_step.terminals, *point))
        return self._stacker.stack(steps, initial, terminal)

    def cost_terms(self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray) -> CostTerms:
        system = self.tangent(table, sample, state, x)
        return CostTerms(system.state_loads, system.control_loads, system.constants)

    def hessians(
        self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray, each: Sequence[Combination]
    ) -> tuple[Hessian, ...]:
        """Stacking weighs each step by its length, which is right for the costs alone."""
        one_step, length, nodes = self.one_step, self.schedule.step, self.constraints.layout.positions
        parts: list[list[Hessian | None]] = [[] for _ in each]
        for step, point in enumerate(self._points(self.schedule.start(table, sample), state, x)):
            one_step.place(*point)
            for own, (weights, multipliers, adjoint) in zip(parts, each, strict=True):
                multipliers = None if multipliers is None else multipliers[nodes[step]] / length
                adjoint = None if adjoint is None else adjoint.reshape(len(nodes), -1)[step] / length
                own.append(one_step.hessian(weights, multipliers, adjoint))
        for own, combination in zip(parts, each, strict=True):
            own.append(one_step.terminal_hessian(combination.weights) if one_step.terminals else None)
        return tuple(map(self._stacker.hessian, parts))

    def _march(
        self, lockstep: Lockstep, table: SampleTable, samples: Sequence[int], x: np.ndarray, iteration: StepIteration
    ) -> np.ndarray:
        count, by_step = self.schedule.count, self._by_step(x)
        states = np.empty((len(samples), 1 + count, self.one_step.size))
        for row, sample in enumerate(samples):
            with naming_sample(sample):
                states[row, 0] = self.schedule.start(table, sample)
        for step in range(count):
            pulse("Newton's method, step by step", step, count)
            iterations = {}
            for sample, previous in zip(samples, states[:, step], strict=True):
                load, given = partial(self._load, table, sample, step), np.append(by_step[step], previous)
                equation = SampleEquation(self.one_step, load, given, roughly=lockstep.roughly)
                iterations[sample] = iteration(sample, step, equation, previous)
            try:
                states[:, step + 1] = lockstep.run(iterations)
            except UnsolvedSampleError as error:
                raise UnsolvedSampleError(f"{self.schedule.describe(step)}, {error}") from None
        return states[:, 1:].reshape(len(samples), -1)

    def _guesses(self, earlier: np.ndarray | None, step: int, previous: np.ndarray) -> list[np.ndarray]:
        """For one step, the best first. `earlier` is a trajectory at other strategies."""
        guesses = [previous] if step else [previous, self.first_guess]
        return guesses if earlier is None else [_moved(earlier, step, previous), *guesses]

    def _by_step(self, x: np.ndarray) -> np.ndarray:
        return x[self.controls.layout.positions] / self.schedule.step**0.5

    def _load(self, table: SampleTable, sample: int, step: int) -> None:
        self.one_step.problem.inputs.load(table, sample)
        self.schedule.go_to(step)

    def _points(self, initial: np.ndarray, state: np.ndarray, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Takes the loaded sample through the steps, and yields each one's y_n and z_n."""
        states = state.reshape(self.schedule.count, -1)
        for step, strategies in enumerate(self._by_step(x)):
            self.schedule.go_to(step)
            yield states[step], np.append(strategies, states[step - 1] if step else initial)


def _moved(trajectory: np.ndarray, step: int, previous: np.ndarray) -> np.ndarray:
    """The previous state, moved as the trajectory moves in this step."""
    states = trajectory.reshape(-1, previous.size)
    return states[step] + (previous - states[step - 1] if step else 0)
