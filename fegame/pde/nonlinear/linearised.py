"""A nonlinear game's latest linearisation, and the states from which Newton's method goes on."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from fegame.core.game import Known
from fegame.core.linearisations import Lagrangian, UnsolvedSampleError
from fegame.core.scenarios import Breaches, Coupling, Scenarios
from fegame.errors import InputError
from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples, table_of
from fegame.pde.equations.system import System
from fegame.pde.nonlinear import curvature, start
from fegame.pde.nonlinear.fresh import FreshSamples
from fegame.pde.nonlinear.frozen import Frozen
from fegame.pde.nonlinear.sample_model import SampleModel
from fegame.pde.nonlinear.states import StateSolver
from fegame.pde.nonlinear.tangent import Tangent
from fegame.pde.solvers import memory
from fegame.pde.solvers.simd import LANES
from fegame.pde.sweeps.ensemble import Ensemble

NEWTON_SHARE, CURVATURE_SHARE = 0.2, 0.2
"""Of the free memory: for the factors of one batch's Jacobians, and for the samples in the Jacobian's model."""
CURVED_ENTRY_BYTES = 40
"""For each entry of a sample's operator: its factors, and again for each player's Hessian."""
LEVEL_SHARE = 0.01
"""A constraint's unit counts this share of its quantity's own size, which may be large beside any change of it."""


class Linearised:
    """A game and its cooperative variant share it. Methods are collective."""

    def __init__(
        self, model: SampleModel, samples: Samples, comm: MPI.Comm, options: dict[str, Any], budget: float | None
    ) -> None:
        self.model = model
        self.samples = samples
        self.comm = comm
        self._options = options
        self._budget = budget
        self._own, self._table = parallel.share(len(samples), comm), table_of(samples)
        self.control_bounds = start.control_bounds(model, samples, comm)
        self.box = self.control_bounds * model.controls.root_mass
        self._starts = start.candidates(model, self.box, comm)
        self.units = np.ones(len(model.constraints.sections))
        free = comm.allreduce(memory.available(comm), op=MPI.MIN)
        entries = model.dirichlet.pattern.nnz * model.size / model.one_step.size  # in all steps
        each = CURVED_ENTRY_BYTES * (1 + len(model.players)) * entries
        self.most_curved = max(LANES, int(CURVATURE_SHARE * free / each / 2) * comm.size)
        self._solver = StateSolver(model, options, NEWTON_SHARE * free if budget is None else budget, self._starts)
        self.branch_shape = (len(self._own), model.size) if model.problem.may_have_several_states() else None
        self._accepted: Known | None = None
        self._latest: Known | None = None  # the states of the tangent
        self._tangent: Tangent | None = None
        self._is_rough = False  # whether those were solved roughly
        self._solvable: np.ndarray | None = None  # the strategies of the last tangent that could be built
        self._curved: Ensemble | None = None
        self._lasting_coupling: Coupling | None = None  # of those samples, if they stay when the tangent moves
        self._earlier_solves = 0

    @property
    def own_solves(self) -> int:
        """Not collective."""
        kept = [each.operators.solves for each in (self._tangent and self._tangent.ensemble, self._curved) if each]
        return self._earlier_solves + self._solver.operators.solves + sum(kept)

    @property
    def branch(self) -> Known | None:
        return None if self.branch_shape is None else self._accepted

    def return_to(self, branch: Known | None) -> None:
        if branch is not self.branch:  # The tangent may stand at the same strategies, but on another branch.
            self._drop_curved()
            self._drop_tangent()
        self._accepted = branch

    def at(
        self, x: np.ndarray | None, *, in_stages: bool = True, may_slide: bool = True, roughly: bool = False
    ) -> Tangent:
        """None stands for any strategies. A tangent that has slid still assembles its samples where it was built."""
        if x is None:
            x = self._tangent.x if self._tangent and np.isfinite(self._tangent.x).all() else self._fallback()
        if not self._stands_at(x, may_slide=may_slide):
            if self._lasting_coupling is None:
                self._drop_curved()
            if may_slide and self.model.one_step.has_linear_constraints and self._tangent and self._tangent.can_slide:
                self._latest = None
                self._tangent.slide(self.model, x.copy())
            else:
                self._rebuild(x.copy(), in_stages=in_stages, roughly=roughly)
        assert self._tangent is not None
        return self._tangent

    def begin(self, x: np.ndarray) -> np.ndarray:
        x = np.clip(x, *self.box)
        failures = []
        is_cold = np.array_equal(x, self._starts[0])
        for each in self._starts if is_cold else [x]:
            try:
                self.at(each, roughly=is_cold and self._accepted is None)
                self.accept(each)
            except InputError as error:
                failures.append(error)
            else:
                return each
        advice = "start from other controls with initial="
        if isinstance(failures[0], UnsolvedSampleError):
            advice = f"give the Function `state` values near a solution before the game is built, or {advice}"
        raise InputError(f"at the starting controls, {failures[0]}; {advice}")

    def accept(self, x: np.ndarray) -> None:
        self.at(x)
        self._accepted = self._latest

    def renew(self, x: np.ndarray) -> None:
        """Accept x, but take nothing on trust: every sample is solved again, from its known state."""
        self.accept(x)
        self._drop_curved()
        self._rebuild(x.copy(), in_stages=True)

    def sharpen(self, x: np.ndarray) -> bool:
        if is_rough := self._is_rough and self._stands_at(x, may_slide=True):
            self._drop_curved()
            self._rebuild(x.copy(), in_stages=True)
        return is_rough

    def choose_units(self, breaches: Breaches) -> None:
        """Each constraint's is how far the controls have moved it, or would have to."""
        distances = np.nan_to_num(np.abs(breaches.peaks.max(axis=1)), posinf=0)
        sizes = self.units * (breaches.effect_sizes + LEVEL_SHARE * breaches.state_sizes + distances)
        sizes[sizes == 0] = 1
        if sizes.size > 1:
            self.units = self.comm.bcast(sizes / sizes[0])

    def curved(self, x: np.ndarray, lagrangian: Lagrangian, *, cooperative: bool, gauss_newton: bool) -> Scenarios:
        tangent = self.at(x)
        self._drop_curved()
        room = None if self._budget is None else max(tangent.ensemble.operators.store.room, 0)
        scenarios = tangent.scenarios(self.units, cooperative=cooperative)
        scenarios, self._curved = curvature.curved_game(
            self.model, tangent, scenarios, lagrangian, room, self._solver.operators, gauss_newton=gauss_newton
        )
        # A model of all samples is exact, and as large as a tangent. And the next tangent may need all of a budget.
        if self._curved.samples is not self.samples and self._budget is None:
            self._lasting_coupling = scenarios.coupling
        return scenarios

    def curved_as_before(self, x: np.ndarray, *, cooperative: bool) -> Scenarios | None:
        if self._lasting_coupling is None:
            return None
        tangent = self.at(x).scenarios(self.units, cooperative=cooperative)
        return curvature.with_coupling(tangent, self._lasting_coupling, x)

    def for_fresh_samples(self, x: np.ndarray) -> Frozen:
        """The tangent's model, for samples other than the game's own."""
        fresh = FreshSamples(self.model, self._solver, self.comm, x)
        if self.branch_shape is not None:
            self.at(x)
            assert self._latest is not None
            fresh = fresh.on_branch_of(self.samples, self._latest.states)
        return Frozen(self.model, fresh.tangent)

    def _stands_at(self, x: np.ndarray, *, may_slide: bool) -> bool:
        tangent = self._tangent
        return tangent is not None and np.array_equal(tangent.x, x) and (may_slide or not tangent.has_slid)

    def _fallback(self) -> np.ndarray:
        if self._accepted is not None:
            return self._accepted.x
        return self.begin(self._starts[0]) if self._solvable is None else self._solvable

    def _drop_curved(self) -> None:
        if self._curved is not None:
            self._earlier_solves += self._curved.operators.solves
        self._curved = self._lasting_coupling = None

    def _drop_tangent(self) -> None:
        if self._tangent is not None:
            self._earlier_solves += self._tangent.ensemble.operators.solves
        self._tangent = self._latest = None

    def _rebuild(self, x: np.ndarray, *, in_stages: bool, roughly: bool = False) -> None:
        """The old linearisation goes before the new one is made, even if a sample cannot be solved."""
        roughly &= self.branch_shape is not None  # An equation that is linear in its state takes one step anyway.
        try:
            with parallel.shared_failure(self.comm), self.model.borrowed_inputs():
                known = Known(x, self._states_at(x, in_stages=in_stages, roughly=roughly))
        finally:
            self._drop_tangent()
        model = Frozen(self.model, self._assembler(known))
        ensemble = Ensemble(model, self.samples, self.comm, self._options, self._budget, like=self._solver.operators)
        self._tangent, self._latest, self._solvable = Tangent(ensemble, x), known, x
        self._is_rough = roughly

    def _states_at(self, x: np.ndarray, *, in_stages: bool, roughly: bool) -> np.ndarray:
        accepted = self._accepted
        if not in_stages and self._tangent and accepted and accepted is self._latest and self._own:
            return self._solver.follow(self._table, x, accepted, self._tangent.ensemble, roughly=roughly)
        return self._solver.solve(self._table, self._own, x, accepted, in_stages=in_stages, roughly=roughly)

    def _assembler(self, known: Known) -> Callable[[Samples, int], System]:
        """It must not refer to this object: in a cycle, a linearisation would stay until a full collection."""
        model, table, own = self.model, self._table, self._own
        first = self.comm.bcast(known.states[0] if self.comm.rank == 0 else None)

        def assemble(_: Samples, sample: int) -> System:
            if sample not in own:  # Every rank looks at the first two, for their sizes.
                sample = own[min(sample, len(own) - 1)] if own else 0
            return model.tangent(table, sample, known.states[sample - own.start] if own else first, known.x)

        return assemble
