"""All samples of a nonlinear game, linearised at one point and swept like those of a linear game."""

from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fegame.core.scenarios import Coupling, Scenarios, Subsample
from fegame.mpi import parallel
from fegame.pde.declared.samples import table_of
from fegame.pde.nonlinear.sample_model import SampleModel
from fegame.pde.sweeps.constrained import constrained_of
from fegame.pde.sweeps.ensemble import Ensemble
from fegame.pde.sweeps.recomputed import in_batches
from fegame.pde.sweeps.scenarios import scenarios_of
from fegame.pde.sweeps.sparse_form import OpaqueEquations

TRIALS, SKETCH_ENTRIES = 3, 32
"""Enough to tell how samples differ in their smooth responses, which are all that matter for the coupling."""


class NoCoupling(Coupling):
    """T = 0"""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights

    def apply(self, x: np.ndarray, subsample: Subsample | None = None) -> np.ndarray:
        return np.zeros(x.size)

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        return self._weights, np.ones(self._weights.size)

    def direct(self) -> None:
        return None

    def sensitivity(self, subsample: Subsample, player: int, directions: np.ndarray) -> np.ndarray:
        return np.zeros(directions.shape)

    def projected(self, subsample: Subsample, bases: list[np.ndarray]) -> np.ndarray:
        return np.zeros((sum(map(len, bases)),) * 2)


class Tangent:
    """Collective, but for `state`."""

    def __init__(self, ensemble: Ensemble, x: np.ndarray) -> None:
        self.ensemble, self.x = ensemble, x
        with parallel.shared_failure(ensemble.comm):
            self.constrained = constrained_of(ensemble)
        self.can_slide = ensemble.comm.allreduce(isinstance(ensemble.arrays.state_loads, np.ndarray), op=MPI.LAND)
        self.has_slid = False
        self._made: tuple[bool, np.ndarray, Scenarios] | None = None

    def scenarios(self, units: np.ndarray, *, cooperative: bool) -> Scenarios:
        if self._made is None or self._made[0] != cooperative or self._made[1] is not units:
            ensemble = self.ensemble
            own = scenarios_of(self.constrained, cooperative=cooperative, units=units)
            equations = OpaqueEquations(ensemble.comm, ensemble.model.size, ensemble.operators.fill)
            if self.has_slid:
                weights = np.tile(own.weights, (len(own.blocks), 1)).T
                own = replace(own, gradient_offset=own.costs.gradient(self.x, weights))
            self._made = cooperative, units, replace(own, coupling=NoCoupling(own.weights), equations=equations)
        return self._made[2]

    @cached_property
    def trial_responses(self) -> np.ndarray:
        """Each node is added to one entry of a sketch, with a random sign. That roughly keeps inner products."""
        ensemble, arrays, random = self.ensemble, self.ensemble.arrays, np.random.default_rng(0)
        nodes, root_mass = ensemble.model.size, ensemble.model.controls.root_mass
        places = np.arange(nodes), random.integers(SKETCH_ENTRIES, size=nodes)
        sketching = scipy.sparse.csr_array((random.choice([-1.0, 1.0], nodes), places), (nodes, SKETCH_ENTRIES))
        trials = random.standard_normal((TRIALS, root_mass.size))
        trials[0] = np.abs(trials[0])  # Of one sign, so that it stirs the smoothest mode.
        with parallel.summed(ensemble.comm, TRIALS * len(ensemble.samples) * SKETCH_ENTRIES) as sums:
            sketches = sums.reshape(TRIALS, -1, SKETCH_ENTRIES)
            for trial, by_sample in zip(trials, sketches, strict=True):
                responses = ensemble.responses.to(root_mass * trial)
                by_group = np.empty((len(ensemble.groups), SKETCH_ENTRIES))
                for groups in in_batches(np.arange(len(by_group))):
                    by_group[groups] = responses[groups] @ sketching
                by_sample[ensemble.own.start : ensemble.own.stop] = arrays.scales[:, None] * by_group[arrays.groups]
        return sketches

    def slide(self, model: SampleModel, x: np.ndarray) -> None:
        """To other strategies, if the states and the constraints are linear. Then only the costs' terms change."""
        ensemble = self.ensemble
        arrays = self.ensemble.arrays
        table = table_of(self.ensemble.samples)
        self.x, self._made, self.has_slid = np.full(x.size, np.nan), None, True  # It is nowhere until it has arrived.
        with parallel.shared_failure(ensemble.comm), model.borrowed_inputs():
            for chunk, states in ensemble.own_states(ensemble.responses.to(x)):
                for local, state in enumerate(states, start=chunk.start):
                    arrays.store_costs(local, *model.cost_terms(table, ensemble.own[local], state, x))
        self.x = x

    def state(self, local: int) -> np.ndarray:
        ensemble = self.ensemble
        return ensemble.state(ensemble.responses.to(self.x, ensemble.arrays.groups[[local]]), local)
