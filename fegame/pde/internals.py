"""A PDE game's side of `core.internals`: Functions in and out, and what the solver's loop asks about the game."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py.PETSc import Vec

from fegame.core import vectors
from fegame.core.game import VIOLATION_THRESHOLD, Game
from fegame.core.inspector import Inspector, SolveCounts, Violation
from fegame.core.internals import internals
from fegame.core.scenarios import Scenarios
from fegame.core.vectors import Profile
from fegame.errors import InputError
from fegame.mpi import parallel
from fegame.pde.declared.naming import describe
from fegame.pde.equations.identity import Fingerprint
from fegame.pde.equations.model import Model
from fegame.pde.sweeps.ensemble import Ensemble

MOST_INHERITED = 10**6
"""A warm start takes at most so many entries of a multiplier, since every rank holds them all."""


class Discretisation(NamedTuple):
    """The parts of a built game, for the package's plots, files and certificates."""

    model: Model
    ensemble: Ensemble
    scenarios: Scenarios


class FunctionExchange:
    """A `core.exchange.Exchange`. The vectors hold values scaled by the root of the lumped mass; Functions do not."""

    def __init__(self, parts: Discretisation) -> None:
        self._model, self._ensemble, self._scenarios = parts
        self._comm = parts.scenarios.comm

    def export_strategies(self, x: Profile) -> list[fem.Function]:
        values = vectors.stack(x) / self._model.controls.root_mass
        # Undoing the scaling must not carry a control past its bound.
        lower, upper = self._ensemble.control_bounds
        at_lower, at_upper = vectors.stack(x) == self._scenarios.box
        return self._model.controls.functions(np.select([at_lower, at_upper], [lower, upper], values))

    def export_state(self, x: Profile, sample: int) -> fem.Function:
        ensemble, own = self._ensemble, self._ensemble.own
        sample = self._checked_sample(sample)
        wanted = [sample - own.start] if sample in own else []
        responses = ensemble.respond(vectors.stack(x), ensemble.states.groups[wanted])
        return self._function("state", sample, lambda local: ensemble.state(responses, local))

    def export_multiplier(self, multiplier: Vec, sample: int) -> fem.Function:
        states = self._ensemble.states
        values = multiplier.array_r.reshape(states.offsets.shape)
        sample = self._checked_sample(sample)
        return self._function("multiplier", sample, lambda m: values[m] / (states.root_weights[m] * states.root_mass))

    def import_strategies(self, values: Any, out: Profile) -> None:
        controls = self._model.controls
        if not isinstance(values, list | tuple) or len(values) != len(out):
            raise InputError(f"initial must be a result, or one control for each of the {len(out)} players")
        for value, block, own in zip(values, out, controls.blocks, strict=True):
            block.array_w[:] = self._model.nodal_values("initial", value)[controls.nodes[own]] * controls.root_mass[own]

    def import_multiplier(self, source: Game, multiplier: Vec, out: Vec) -> None:
        """Sample m inherits the multiplier of the earlier game's sample m, whatever its weight was."""
        earlier = internals(source).scenarios
        if earlier is not None and earlier.neighbours.shape == self._scenarios.neighbours.shape:
            inequalities, values = earlier.inequalities.read_multiplier(multiplier, most=MOST_INHERITED)
            known = earlier.numbering.locate(inequalities)[0] < self._scenarios.count
            self._scenarios.inequalities.write_multiplier(inequalities[known], values[known], out)

    def _function(self, name: str, sample: int, values_of_own_sample: Callable[[int], np.ndarray]) -> fem.Function:
        function = fem.Function(self._model.space, name=name)
        function.x.array[:] = parallel.from_owner(self._comm, self._scenarios.count, sample, values_of_own_sample)
        return function

    def _checked_sample(self, sample: int) -> int:
        count = self._scenarios.count
        with parallel.shared_failure(self._comm):
            if isinstance(sample, bool) or not isinstance(sample, Integral) or not 0 <= sample < count:
                raise InputError(f"sample must be an index from 0 to {count - 1}, not {describe(sample)}")
        parallel.require_same(self._comm, sample=int(sample))
        return int(sample)


class PDEInspector(Inspector):
    def __init__(self, game: Game, parts: Discretisation, identity: Fingerprint, setup_solves: int) -> None:
        super().__init__(game)
        self._parts, self._identity, self._setup_solves = parts, identity, setup_solves

    def violation(self, x: Profile) -> Violation:
        breaches = self._parts.scenarios.breaches(vectors.stack(x))
        breaching = breaches.by_sample > VIOLATION_THRESHOLD * breaches.state_size
        probability = float(self._parts.ensemble.samples.weights[breaching].sum())
        return Violation(max(float(breaches.by_sample.max()), 0.0), probability)

    def fingerprint(self) -> np.ndarray:
        return self._identity.table()

    def solve_counts(self) -> SolveCounts:
        return SolveCounts(self._setup_solves, self._game.comm.allreduce(self._parts.ensemble.operators.solves))
