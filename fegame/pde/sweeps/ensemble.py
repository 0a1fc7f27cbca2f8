"""This rank's share of the samples, and the sweeps over them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples
from fegame.pde.equations.model import Model, System
from fegame.pde.solvers import memory
from fegame.pde.solvers.operators import Operator, Operators
from fegame.pde.sweeps import kernels

_CHUNK = 2**18  # Nodal values of states in memory at a time.


@dataclass(eq=False)
class Group:
    """Samples whose states respond to the controls alike, up to a factor. One solve serves them all."""

    operator: Operator
    control: scipy.sparse.csr_array
    control_transposed: scipy.sparse.csc_array
    members: list[int] = field(default_factory=list)
    weight: float = 0.0  # Σ p_m scale_m²


class Ensemble:
    """Methods are collective, except those that take a group or start with `own`."""

    def __init__(
        self, model: Model, samples: Samples, comm: MPI.Comm, options: dict[str, Any], memory_budget: float | None
    ) -> None:
        self.model, self.samples, self.comm, self.options = model, samples, comm, options
        self.own = parallel.share(len(samples), comm)
        # For each observed region, its mass matrix and the entries of x whose players observe it.
        self.observers = [
            (mass, np.repeat([other is mass for other in model.observed_masses], model.controls.sizes))
            for mass in {id(mass): mass for mass in model.observed_masses}.values()
        ]
        free = memory.available(comm)
        with parallel.shared_failure(comm), model.borrowed_inputs():
            needed = self._estimate_bytes()
            memory.require(needed, free, f"{len(samples):,} samples of {model.size:,} nodes")
            budget = 0.7 * (free - needed) if memory_budget is None else memory_budget
            self.operators = Operators(model.dirichlet.pattern, model.space.mesh.topology.dim, options, budget)
            self._assemble()
            self.gradient_offset = self._own_gradient_offset()
        parallel.total(comm, self.gradient_offset)
        # A random bound on a control has to hold in every sample.
        parallel.total(comm, self.control_bounds[0], MPI.MAX)
        parallel.total(comm, self.control_bounds[1], MPI.MIN)
        self._responses = np.zeros((len(self.groups), model.size))
        self._responded_to = np.zeros((model.controls.nodes.size,))
        self._up_to_date = np.ones(len(self.groups), dtype=bool)

    def respond(self, x: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
        """Each group's response to x, valid until the next call. Only the given groups need be right."""
        with parallel.shared_failure(self.comm):
            return self.own_responses(x, groups)

    def own_responses(self, x: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
        for _ in self._responding(x, groups):
            pass
        return self._responses

    def own_pull_back(self, loads: np.ndarray, out: np.ndarray) -> None:
        """out += Σ Bᵀ A⁻ᵀ load, over this rank's groups."""
        for group, load in zip(self.groups, loads, strict=True):
            if load.any():
                out += self.adjoint(group, load)

    def coupling(self, x: np.ndarray) -> np.ndarray:
        """The linear part of the tracking terms' pseudo-gradient: one adjoint solve for each observed region."""
        with parallel.summed(self.comm, x.size) as out:
            for group, response in self._responding(x) if x.any() else ():
                for mass, entries in self.observers:
                    np.add(out, self.adjoint(group, group.weight * (mass @ response)), out=out, where=entries)
        return out

    def gram(self, x: np.ndarray) -> np.ndarray:
        """E[S*S] x, which needs no pass over the samples' arrays."""
        with parallel.summed(self.comm, x.size) as out:
            for group, response in self._responding(x) if x.any() else ():
                out += self.adjoint(group, group.weight * self.model.root_mass**2 * response)
        return out

    def tracking_costs(self, x: np.ndarray) -> np.ndarray:
        """½ E ∫ (y − target)², for each player."""
        costs = np.zeros(len(self.model.players))
        for chunk, states in self.own_states(self.respond(x)):
            targets = chunk if self.model.targets.random else slice(None)
            each = self.model.tracking_costs(states, self.target_loads[targets], self.target_norms[targets])
            costs += self.weights[chunk] @ each
        return parallel.total(self.comm, costs)

    def own_states(self, responses: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """This rank's samples and their states, a few at a time."""
        step = max(1, _CHUNK // self.model.size)
        for start in range(0, len(self.own), step):
            chunk = slice(start, start + step)
            yield chunk, self.state(responses, chunk)

    def state(self, responses: np.ndarray, local: int | slice) -> np.ndarray:
        states = self.states
        return states.offsets[local] + states.scales[local, None] * responses[states.groups[local]]

    def forward(self, group: Group, x: np.ndarray) -> np.ndarray:
        return self.operators.solve(group.operator, group.control @ x) * self.model.dirichlet.free

    def adjoint(self, group: Group, load: np.ndarray) -> np.ndarray:
        load = load * self.model.dirichlet.free
        return group.control_transposed @ self.operators.solve(group.operator, load, transposed=True)

    def _responding(self, x: np.ndarray, groups: np.ndarray | None = None) -> Iterator[tuple[Group, np.ndarray]]:
        """Solve as the caller goes, so that its adjoint solves find the factors in cache, and still set up."""
        if not np.array_equal(x, self._responded_to):
            self._responded_to[:] = x
            self._up_to_date[:] = False
        for index in range(len(self.groups)) if groups is None else groups:
            if not self._up_to_date[index]:
                self._responses[index] = self.forward(self.groups[index], x)
                self._up_to_date[index] = True
            yield self.groups[index], self._responses[index]

    def _estimate_bytes(self) -> float:
        """All but the factors, for the rank with the most samples. A method needs up to three more arrays of states."""
        model, players = self.model, len(self.model.players)
        arrays = 4 + 2 * model.state_bounds.random + players * model.targets.random
        each = 8 * arrays * model.size + 200
        first, second = (model.assemble(self.samples, m) for m in (0, min(1, len(self.samples) - 1)))
        directions = [system.operator / max(np.abs(system.operator).max(), 1e-300) for system in (first, second)]
        if not np.allclose(directions[0], directions[1], rtol=0, atol=1e-12):
            each += 8 * (first.operator.size + 2 * model.size)
        if model.control.random:
            each += 12 * first.control.nnz + 20 * model.size
        return each * -(-len(self.samples) // self.comm.size)

    def _assemble(self) -> None:
        model, count = self.model, len(self.own)
        self.weights = np.array(self.samples.weights[self.own.start : self.own.stop])
        self.states = kernels.States(
            offsets=np.empty((count, model.size)),
            groups=np.empty(count, dtype=np.intp),
            scales=np.empty(count),
            bounds=np.empty((count if model.state_bounds.random else 1, 2, model.size)),
            root_weights=np.sqrt(self.weights),
            root_mass=model.root_mass,
        )
        self.target_norms = np.empty((count if model.targets.random else 1, len(model.players)))
        self.target_loads = np.empty((*self.target_norms.shape, model.size))
        self.control_bounds = np.repeat([[-np.inf], [np.inf]], model.controls.nodes.size, axis=1)
        self.groups: list[Group] = []
        latest_group: dict[Operator, int] = {}
        for local, sample in enumerate(self.own):
            system = model.assemble(self.samples, sample)
            operator, scale = self.operators.add(system.operator, sample)
            if operator not in latest_group or self.groups[latest_group[operator]].control is not system.control:
                latest_group[operator] = len(self.groups)
                self.groups.append(Group(operator, system.control, system.control.T))
            self._store(local, system, latest_group[operator], scale)

    def _store(self, local: int, system: System, group_index: int, scale: float) -> None:
        states, group = self.states, self.groups[group_index]
        group.members.append(local)
        group.weight += self.weights[local] * scale**2
        states.groups[local], states.scales[local] = group_index, scale
        states.offsets[local] = system.boundary
        if system.load.any():
            solution = self.operators.solve(group.operator, system.load)
            states.offsets[local] += scale * solution * self.model.dirichlet.free
        if local < len(states.bounds):
            states.bounds[local] = system.state_bounds
        if local < len(self.target_norms):
            self.target_loads[local], self.target_norms[local] = system.target_loads, system.target_norms
        if local == 0 or self.model.control_bounds.random:
            np.maximum(self.control_bounds[0], system.control_bounds[0], out=self.control_bounds[0])
            np.minimum(self.control_bounds[1], system.control_bounds[1], out=self.control_bounds[1])

    def _own_gradient_offset(self) -> np.ndarray:
        """This rank's part of P(0)."""
        out = np.zeros(self.model.controls.nodes.size)
        for group in self.groups:
            factors = self.weights[group.members] * self.states.scales[group.members]
            offset = sum(factor * self.states.offsets[m] for factor, m in zip(factors, group.members, strict=True))
            if len(self.target_loads) == 1:
                targets = factors.sum() * self.target_loads[0]
            else:
                targets = sum(factor * self.target_loads[m] for factor, m in zip(factors, group.members, strict=True))
            for block, mass, target in zip(
                self.model.controls.blocks, self.model.observed_masses, targets, strict=True
            ):
                out[block] += self.adjoint(group, mass @ offset - target)[block]
        return out
