"""One sample of a linear-quadratic game, as matrices and vectors. For the stacked strategies x,

    the state          y   = boundary + operator⁻¹ (load + control x),
    player i's cost    Z_i = ½ (y, x)ᵀ hessians[i] (y, x) − state_loads[i] · y − control_loads[i] · x + constants[i],
    the constraints    bounds[0] ≤ quantities.state y + quantities.control x ≤ bounds[1].

Z_i leaves out what the player pays for its own control, which is the same in every sample.

A part that is not random is one object for all samples, and the sweeps rely on that to share their work. So nothing
here may be written to.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


@dataclass(frozen=True, eq=False)
class Hessian:
    """The blocks of a cost's symmetric second derivative. None is a block of zeros."""

    state: scipy.sparse.csr_array  # state × state
    mixed: scipy.sparse.csr_array | None = None  # state × strategies
    control: scipy.sparse.csr_array | None = None  # strategies × strategies

    def apply(self, state: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The product with (y, x), in its two parts."""
        on_state, on_strategies = self.state @ state, np.zeros(x.size)
        if self.mixed is not None:
            on_state += self.mixed @ x
            on_strategies += state @ self.mixed
        if self.control is not None:
            on_strategies += self.control @ x
        return on_state, on_strategies


@dataclass(frozen=True, eq=False)
class Quantities:
    """What the constraints bound, with one row for each node of each constraint. None is a block of zeros."""

    state: scipy.sparse.csr_array | None
    control: scipy.sparse.csr_array | None = None


@dataclass
class System:
    operator: Any  # the entries on the Dirichlet pattern; for a trajectory, `stepping.distinct.StepMatrices`
    load: np.ndarray  # zero at the fixed nodes
    boundary: np.ndarray  # zero at the free nodes, and at those that a control sets
    control: scipy.sparse.csr_array  # its rows are zero at the fixed nodes that no control sets
    hessians: tuple[Hessian, ...]  # players with equal ones have the same object
    state_loads: np.ndarray  # players × state
    control_loads: np.ndarray | None  # players × strategies; None in every sample or in none
    constants: np.ndarray
    quantities: Quantities | None  # None, in every sample, if they are the state's own values
    bounds: np.ndarray  # lower and upper, less any constant part of the quantities
    control_bounds: np.ndarray  # lower and upper, for the controls' stacked values

    def costs(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Z_i for each player."""
        on_state, on_strategies = self.cost_derivatives(state, x)
        # For a quadratic, Z(z) = Z(0) + ½ (∇Z(0) + ∇Z(z)) · z.
        on_strategies -= 0 if self.control_loads is None else self.control_loads
        return self.constants + ((on_state - self.state_loads) @ state + on_strategies @ x) / 2

    def cost_derivatives(self, state: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∂Z_i/∂y and ∂Z_i/∂x, with one row a player."""
        on_state, on_strategies = map(np.array, zip(*(each.apply(state, x) for each in self.hessians), strict=True))
        return on_state - self.state_loads, on_strategies - (0 if self.control_loads is None else self.control_loads)

    def constrained(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values that `bounds` apply to."""
        if self.quantities is None:
            return state
        blocks = (self.quantities.state, state), (self.quantities.control, x)
        return sum((block @ vector for block, vector in blocks if block is not None), np.zeros(self.bounds.shape[1]))


class Randomness(NamedTuple):
    """Which parts of a `System` differ between samples."""

    operator: bool
    control: bool
    hessians: bool
    cost_terms: bool  # state_loads, control_loads and constants
    quantities: bool
    bounds: bool
    control_bounds: bool
