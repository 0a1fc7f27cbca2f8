"""The protocol of whole samples of a nonlinear game: their states, their tangent `System`s and their Hessians."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fegame.pde.declared.input_values import storage
from fegame.pde.declared.samples import SampleTable
from fegame.pde.equations.functionals import CostTerms
from fegame.pde.equations.model import Outline
from fegame.pde.equations.system import Hessian, System
from fegame.pde.nonlinear.lockstep import Factored, Lockstep
from fegame.pde.nonlinear.model import NonlinearModel
from fegame.pde.nonlinear.newton import Search
from fegame.pde.solvers.operators import Operators
from fegame.pde.stepping.operators import SteppedOperators


class Combination(NamedTuple):
    """A Lagrangian of one sample: Σ weights_i Z_i + multipliers · c − adjoint · F. None leaves a term out."""

    weights: np.ndarray
    multipliers: np.ndarray | None
    adjoint: np.ndarray | None

    def divided(self, divisor: float) -> "Combination":
        multipliers, adjoint = (None if part is None else part / divisor for part in (self.multipliers, self.adjoint))
        return Combination(self.weights / divisor, multipliers, adjoint)


class Forecast(NamedTuple):
    """What the tangent at earlier strategies has to offer for one sample."""

    earlier: np.ndarray  # the state there
    state: np.ndarray  # the tangent's, at the new strategies
    factored: Factored


class SampleModel(Outline, ABC):
    """Nothing here communicates, and the inputs must be borrowed.

    Attributes:
        first_guess, written_strategies: what the user's state and controls held when the game was built.
    """

    def __init__(self, one_step: NonlinearModel) -> None:
        self.adopt_parts(one_step)
        self._one_step = one_step
        self.first_guess = storage(one_step.problem.state.symbol).copy()
        self.written_strategies = one_step.written_strategies()

    @property
    def one_step(self) -> NonlinearModel:
        return self._one_step

    @abstractmethod
    def control_bounds(self, table: SampleTable, sample: int) -> np.ndarray: ...

    @abstractmethod
    def solve(
        self,
        lockstep: Lockstep,
        table: SampleTable,
        samples: Sequence[int],
        x: np.ndarray,
        guesses: np.ndarray | None,
        search: Search,
    ) -> np.ndarray:
        """The states, one a row. Without guesses, the search starts from the user's values."""

    @abstractmethod
    def follow(
        self,
        lockstep: Lockstep,
        table: SampleTable,
        forecasts: Mapping[int, Forecast],
        x: np.ndarray,
        holder: Operators | SteppedOperators,
    ) -> np.ndarray:
        """The same for the samples with these forecasts. The tangent's factors, which `holder` has, often suffice."""

    @abstractmethod
    def tangent(
        self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray, *, is_solution: bool = True
    ) -> System:
        """About this state. The residual of a solution need not be assembled."""

    @abstractmethod
    def cost_terms(self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray) -> CostTerms:
        """Those of the tangent `System`."""

    @abstractmethod
    def hessians(
        self, table: SampleTable, sample: int, state: np.ndarray, x: np.ndarray, each: Sequence[Combination]
    ) -> tuple[Hessian, ...]: ...
