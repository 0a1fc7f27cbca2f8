"""The state bounds, row by row. In sample m of group g, at node j and with the sign ± of its side, a row reads

± scale_m (A_g⁻¹ B_g x)_j ≤ ± (bound_mj − offset_mj).
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from petsc4py.PETSc import Vec

from fegame.core.pulse import pulse
from fegame.core.scenarios import Breaches, Inequalities, Numbering
from fegame.mpi import parallel
from fegame.pde.sweeps import kernels
from fegame.pde.sweeps.ensemble import Ensemble, Group


class StateBounds(Inequalities):
    def __init__(self, ensemble: Ensemble, numbering: Numbering) -> None:
        self.ensemble, self.model, self.comm, self.numbering = ensemble, ensemble.model, ensemble.comm, numbering

    def breaches(self, x: np.ndarray, samples: np.ndarray | None = None) -> Breaches:
        states, own, count = self.ensemble.states, self.ensemble.own, self.numbering.samples
        local = np.arange(len(own)) if samples is None else self._mine(np.sort(samples))[1]
        responses = self.ensemble.respond(x, np.unique(states.groups[local]))
        own_by_node, by_sample = np.full((2, self.model.size), -np.inf), np.full(count, -np.inf)
        worst_sample = np.zeros(own_by_node.shape, dtype=np.int64)
        squares = kernels.find_breaches(
            states, responses, local, own_by_node, worst_sample, by_sample[own.start : own.stop]
        )
        by_node = parallel.total(self.comm, own_by_node.copy(), MPI.MAX)
        worst_sample = np.where(own_by_node == by_node, worst_sample + own.start, count)
        breach_norm, state_norm, effect_norm = np.sqrt(parallel.total(self.comm, np.array(squares))).tolist()
        root_volume = float(np.linalg.norm(self.model.root_mass))
        return Breaches(
            by_node=by_node,
            worst_sample=parallel.total(self.comm, worst_sample, MPI.MIN),
            by_sample=parallel.total(self.comm, by_sample, MPI.MAX),
            norm=breach_norm,
            state_size=state_norm / root_volume,
            effect_size=effect_norm / root_volume,
        )

    def limits(self, indices: np.ndarray) -> np.ndarray:
        samples, sides, nodes = self.numbering.locate(indices)
        (positions, local), states = self._mine(samples), self.ensemble.states
        sides, nodes, limits = sides[positions], nodes[positions], np.zeros(indices.size)
        bounds = states.bounds[local % max(len(states.bounds), 1), sides, nodes]
        limits[positions] = (2 * sides - 1) * (bounds - states.offsets[local, nodes])
        return parallel.total(self.comm, limits)

    def own_rows(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions, groups, nodes, factors = self._own_terms(indices)
        rows = np.empty((positions.size, self.model.controls.nodes.size))
        with parallel.shared_failure(self.comm):
            for group, members in self._by_group(groups):
                rows[members] = self.ensemble.adjoint_of_nodes(group, nodes[members])
        rows *= factors[:, None]
        return positions, rows

    def apply(self, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        positions, groups, nodes, factors = self._own_terms(indices)
        values = np.zeros(indices.size)
        values[positions] = factors * self.ensemble.respond(x, np.unique(groups))[groups, nodes]
        return parallel.total(self.comm, values)

    def apply_transpose(self, indices: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        positions, groups, nodes, factors = self._own_terms(indices)
        loads = factors * multipliers[positions]
        with parallel.summed(self.comm, self.model.controls.nodes.size) as out:
            for group, members in self._by_group(groups):
                out += self.ensemble.adjoint(group, np.bincount(nodes[members], loads[members], self.model.size))
        return out

    def metric(self, indices: np.ndarray) -> np.ndarray:
        samples, _, nodes = self.numbering.locate(indices)
        return np.sqrt(self.ensemble.samples.weights[samples]) * self.model.root_mass[nodes]

    def describe(self, index: int) -> str:
        sample, side, node = map(int, self.numbering.locate(index))
        reason = ", where the Dirichlet data fix the state" if node in self.model.dirichlet.fixed else ""
        return f"the {('lower', 'upper')[side]} state bound of sample {sample} at {self.model.place(node)}{reason}"

    def write_multiplier(self, indices: np.ndarray, multipliers: np.ndarray, out: Vec) -> None:
        samples, sides, nodes = self.numbering.locate(indices)
        positions, local = self._mine(samples)
        values = (2 * sides - 1) * multipliers / self.metric(indices)
        out.zeroEntries()
        np.add.at(out.array, local * self.model.size + nodes[positions], values[positions])

    def read_multiplier(self, shared: Vec, most: int) -> tuple[np.ndarray, np.ndarray]:
        values = shared.array_r
        entries = np.flatnonzero(values)
        local, nodes = np.divmod(entries, self.model.size)
        indices = self.numbering.index(local + self.ensemble.own.start, (values[entries] > 0).astype(int), nodes)
        multipliers = np.abs(values[entries]) * self.metric(indices)
        largest = np.argsort(-multipliers, kind="stable")[:most]
        parts = self.comm.allgather((indices[largest], multipliers[largest]))
        indices, multipliers = (np.concatenate(column) for column in zip(*parts, strict=True))
        largest = np.argsort(-multipliers, kind="stable")[:most]
        return indices[largest], multipliers[largest]

    def _mine(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where this rank's samples stand in the list, and their local indices."""
        own = self.ensemble.own
        positions = np.flatnonzero((samples >= own.start) & (samples < own.stop))
        return positions, samples[positions] - own.start

    def _own_terms(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Where this rank's rows stand in the list. Each is a group's response at a node, times a factor."""
        samples, sides, nodes = self.numbering.locate(indices)
        (positions, local), states = self._mine(samples), self.ensemble.states
        return positions, states.groups[local], nodes[positions], (2 * sides[positions] - 1) * states.scales[local]

    def _by_group(self, groups: np.ndarray) -> Iterator[tuple[Group, np.ndarray]]:
        for index in np.unique(groups):
            pulse("solving for the constraint's rows")
            yield self.ensemble.groups[index], np.flatnonzero(groups == index)
