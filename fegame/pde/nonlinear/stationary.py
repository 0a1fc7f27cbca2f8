"""Whole samples of a nonlinear game without time. Each is one Newton iteration."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fegame.pde.declared.naming import naming_sample
from fegame.pde.declared.samples import SampleTable
from fegame.pde.equations.functionals import CostTerms
from fegame.pde.equations.system import Hessian, System
from fegame.pde.nonlinear.equation import SampleEquation
from fegame.pde.nonlinear.lockstep import Lockstep
from fegame.pde.nonlinear.newton import Search, from_forecast
from fegame.pde.nonlinear.sample_model import Combination, Forecast, SampleModel
from fegame.pde.solvers.operators import Operators
from fegame.pde.stepping.operators import SteppedOperators


class Stationary(SampleModel):
    def control_bounds(self, table: SampleTable, sample: int) -> np.ndarray:
        table.load(sample)
        return self.controls.bounds()

    def solve(
        self,
        lockstep: Lockstep,
        table: SampleTable,
        samples: Sequence[int],
        x: np.ndarray,
        guesses: np.ndarray | None,
        search: Search,
    ) -> np.ndarray:
        iterations = {}
        for row, sample in enumerate(samples):
            guess = self.first_guess if guesses is None else guesses[row]
            iterations[sample] = search(self._equation(lockstep, table, sample, x), lockstep.nodes, [guess])
        return lockstep.run(iterations)

    def follow(
        self,
        lockstep: Lockstep,
        table: SampleTable,
        forecasts: Mapping[int, Forecast],
        x: np.ndarray,
        holder: Operators | SteppedOperators,
    ) -> np.ndarray:
        assert isinstance(holder, Operators)
        iterations = {}
        for sample, (earlier, forecast, (operator, scale)) in forecasts.items():
            lockstep.inherit(holder, sample, (operator, scale))
            equation = self._equation(lockstep, table, sample, x)
            iterations[sample] = from_forecast(equation, lockstep.nodes, operator.entries, earlier, forecast, [earlier])
        return lockstep.run(iterations)

    def tangent(
        self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray, *, is_solution: bool = True
    ) -> System:
        table.load(sample)
        with naming_sample(sample):
            return self.one_step.tangent(state, x, has_weight=sample not in table.weightless, is_solution=is_solution)

    def cost_terms(self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray) -> CostTerms:
        table.load(sample)
        with naming_sample(sample):
            return self.one_step.cost_terms(state, x)

    def hessians(
        self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray, each: Sequence[Combination]
    ) -> tuple[Hessian, ...]:
        table.load(sample)
        self.one_step.place(state, x)
        return tuple(self.one_step.hessian(*combination) for combination in each)

    def _equation(self, lockstep: Lockstep, table: SampleTable, sample: int, x: np.ndarray) -> SampleEquation:
        return SampleEquation(self.one_step, partial(table.load, sample), x, roughly=lockstep.roughly)
