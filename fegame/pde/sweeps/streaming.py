"""Solves samples one at a time from their forms, keeping nothing. It shares no stored data with the ensemble."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples
from fegame.pde.equations.model import System
from fegame.pde.solvers.operators import Operators
from fegame.pde.sweeps.ensemble import Ensemble


@dataclass
class SolvedSample:
    index: int
    system: System
    state: np.ndarray
    pull_back: Callable[[np.ndarray], np.ndarray]
    """From a load on the state to its gradient in the stacked strategies."""

    @property
    def breach(self) -> np.ndarray:
        """At each node; negative where the bounds hold."""
        lower, upper = self.system.state_bounds
        return np.maximum(lower - self.state, self.state - upper)


def stream(ensemble: Ensemble, samples: Samples, x: np.ndarray, visit: Callable[[SolvedSample], None]) -> None:
    """Call `visit` for each of this rank's samples. It must not communicate. Collective."""
    model = ensemble.model
    free = model.dirichlet.free
    with parallel.shared_failure(ensemble.comm), model.borrowed_inputs():
        operators = Operators(
            model.dirichlet.pattern, model.space.mesh.topology.dim, ensemble.operators.options, math.inf
        )

        def solved(sample: int) -> SolvedSample:
            system = model.assemble(samples, sample)
            operator, scale = operators.add(system.operator, sample)
            operators.keep_only(operator)
            return SolvedSample(
                sample,
                system,
                state=system.boundary + scale * free * operators.solve(operator, system.load + system.control @ x),
                pull_back=lambda load: scale * operators.solve(operator, free * load, transposed=True) @ system.control,
            )

        for sample in parallel.share(len(samples), ensemble.comm):
            visit(solved(sample))
