"""Solves samples from their forms, a batch at a time, keeping nothing. It shares no stored data with the ensemble.

Each state is y = boundary + A⁻¹ (load + B x), and each pull-back of a load f is Bᵀ A⁻ᵀ f.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fegame.core.pulse import pulse
from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples
from fegame.pde.equations.model import Model
from fegame.pde.equations.system import System
from fegame.pde.solvers import lanes
from fegame.pde.solvers.distinct import Operator
from fegame.pde.solvers.operators import Operators
from fegame.pde.solvers.passes import Pass
from fegame.pde.stepping.operators import SteppedOperators
from fegame.pde.sweeps.ensemble import Ensemble


@dataclass
class SolvedSample:
    index: int
    system: System
    state: np.ndarray
    constrained: np.ndarray
    """The values that the constraints bound."""
    pull_back: Callable[[np.ndarray], np.ndarray]
    """From a load on the state to its gradient in the stacked strategies."""

    @property
    def breach(self) -> np.ndarray:
        """At each node of the constraints; negative where the bounds hold."""
        lower, upper = self.system.bounds
        return np.maximum(lower - self.constrained, self.constrained - upper)

    def pull_back_constrained(self, load: np.ndarray) -> np.ndarray:
        """From a load on the constrained values to its gradient in the stacked strategies."""
        quantities = self.system.quantities
        if quantities is None:
            return self.pull_back(load)
        direct = np.zeros(self.system.control.shape[1]) if quantities.control is None else load @ quantities.control
        return direct if quantities.state is None else direct + self.pull_back(load @ quantities.state)


def stream(
    model: Model, ensemble: Ensemble, samples: Samples, x: np.ndarray, visit: Callable[[SolvedSample], None]
) -> None:
    """Call `visit` for each of this rank's samples, in order. It must not communicate. Collective."""
    own = parallel.share(len(samples), ensemble.comm)
    responsive = model.dirichlet.responsive
    with parallel.shared_failure(ensemble.comm), model.borrowed_inputs():
        operators, step = ensemble.operators.for_streaming()
        for start in range(0, len(own), step):
            pulse("solving each sample afresh", start, len(own))
            indices = own[start : start + step]
            systems = [model.assemble(samples, sample) for sample in indices]
            found = [operators.add(system.operator, sample) for sample, system in zip(indices, systems, strict=True)]
            operators.keep_only([operator for operator, _ in found])
            loads = np.array([system.load + system.control @ x for system in systems])
            solutions = _solve(operators, [operator for operator, _ in found], loads)
            for sample, system, (operator, scale), solution in zip(indices, systems, found, solutions, strict=True):
                pull_back = partial(_pull_back, operators, operator, scale * responsive, system)
                state = system.boundary + scale * responsive * solution
                visit(SolvedSample(sample, system, state, system.constrained(state, x), pull_back))


def _solve(operators: Operators | SteppedOperators, wanted: list[Operator], loads: np.ndarray) -> np.ndarray:
    """For each operator, with its row of the loads."""
    for _ in operators.factorise():
        pass
    solutions, position = np.empty_like(loads), operators.ordering.position
    for current in operators.passes(dict(enumerate(wanted))):
        rhs = operators.right_sides(1, current.lanes).reshape(-1, current.lanes)
        lanes.interleave(loads, current.requests, position, rhs)
        lanes.deinterleave(operators.solve(current).reshape(rhs.shape), current.requests, position, solutions)
    return solutions


def _pull_back(
    operators: Operators | SteppedOperators, operator: Operator, factors: np.ndarray, system: System, load: np.ndarray
) -> np.ndarray:
    """`factors` is the sample's scale, but 0 at the nodes that Dirichlet data fix."""
    operators.right_sides(1, 1)[:, 0, 0] = (factors * load)[operators.ordering.order]
    solution = operators.solve(Pass.single(operator), transposed=True)
    return lanes.multiply_transposed(system.control, solution, operators.ordering.position)[:, 0]
