"""The ensemble, seen row by row and sample by sample."""

from collections import defaultdict
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from petsc4py.PETSc import Vec

from fegame.core.scenarios import Panel, Scenarios, SparseRows, Survey
from fegame.mpi import parallel
from fegame.pde.sweeps import kernels
from fegame.pde.sweeps.ensemble import Ensemble, Group


class PDEScenarios(Scenarios):
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, self.model, self.comm = ensemble, ensemble.model, ensemble.comm
        controls = self.model.controls
        self.count, self.neighbours = len(ensemble.samples), self.model.dirichlet.pattern
        self.fill = ensemble.operators.fill
        self.blocks, self.mass, self.cost = controls.blocks, controls.mass, controls.cost
        self.gradient_offset, self.sparsity = ensemble.gradient_offset, controls.sparsity
        self.box = ensemble.control_bounds * controls.root_mass

    def coupling(self, x: np.ndarray) -> np.ndarray:
        return self.ensemble.coupling(x)

    def survey(self, x: np.ndarray, samples: np.ndarray | None = None) -> Survey:
        states, own = self.ensemble.states, self.ensemble.own
        local = np.arange(len(own)) if samples is None else self._mine(np.sort(samples))[1]
        responses = self.ensemble.respond(x, np.unique(states.groups[local]))
        own_worst, peaks = np.full((2, self.model.size), -np.inf), np.full(self.count, -np.inf)
        culprit = np.zeros(own_worst.shape, dtype=np.int64)
        squares = kernels.survey(states, responses, local, own_worst, culprit, peaks[own.start : own.stop])
        worst = parallel.total(self.comm, own_worst.copy(), MPI.MAX)
        culprit = np.where(own_worst == worst, culprit + own.start, self.count)
        breach_norm, state_norm, effect_norm = np.sqrt(parallel.total(self.comm, np.array(squares))).tolist()
        root_volume = float(np.linalg.norm(self.model.root_mass))
        return Survey(
            worst=worst - self.margin,
            culprit=parallel.total(self.comm, culprit, MPI.MIN),
            peaks=parallel.total(self.comm, peaks, MPI.MAX) - self.margin,
            breach_norm=breach_norm,
            state_size=state_norm / root_volume,
            effect_size=effect_norm / root_volume,
        )

    def rows(self, inequalities: np.ndarray) -> np.ndarray:
        positions, groups, nodes, factors = self._own_rows(inequalities)
        own_rows = np.empty((positions.size, self.cost.size))
        with parallel.shared_failure(self.comm):
            for i in np.argsort(groups):  # By group, in case its factors have to be rebuilt.
                load = np.zeros(self.model.size)
                load[nodes[i]] = factors[i]
                own_rows[i] = self.ensemble.adjoint(self.ensemble.groups[groups[i]], load)
        if self.comm.size == 1:
            return own_rows
        parts = self.comm.gather((positions, own_rows)) or []
        rows = np.empty((inequalities.size if parts else 0, self.cost.size))
        for where, part in parts:
            rows[where] = part
        return rows

    def limits(self, inequalities: np.ndarray) -> np.ndarray:
        samples, sides, nodes = self.locate(inequalities)
        (positions, local), states = self._mine(samples), self.ensemble.states
        sides, nodes, limits = sides[positions], nodes[positions], np.zeros(inequalities.size)
        bounds = states.bounds[local % max(len(states.bounds), 1), sides, nodes]
        limits[positions] = (2 * sides - 1) * (bounds - states.offsets[local, nodes])
        return parallel.total(self.comm, limits) + self.margin

    def apply_rows(self, inequalities: np.ndarray, x: np.ndarray) -> np.ndarray:
        positions, groups, nodes, factors = self._own_rows(inequalities)
        values = np.zeros(inequalities.size)
        values[positions] = factors * self.ensemble.respond(x, np.unique(groups))[groups, nodes]
        return parallel.total(self.comm, values)

    def pull_rows(self, inequalities: np.ndarray, forces: np.ndarray) -> np.ndarray:
        positions, groups, nodes, factors = self._own_rows(inequalities)
        loads = factors * forces[positions]
        with parallel.summed(self.comm, self.cost.size) as pulled:
            for group in np.unique(groups):
                load = np.bincount(nodes[groups == group], loads[groups == group], self.model.size)
                pulled += self.ensemble.adjoint(self.ensemble.groups[group], load)
        return pulled

    def families(self) -> tuple[np.ndarray, np.ndarray]:
        ensemble = self.ensemble
        firsts = np.array([ensemble.own[group.members[0]] for group in ensemble.groups], dtype=int)
        return self._of_all_samples(firsts[ensemble.states.groups]), self._of_all_samples(ensemble.states.scales)

    def sparse_rows(self, family: int) -> SparseRows:
        def of_own_sample(local: int) -> SparseRows:
            group, _ = self._group(local)
            return SparseRows(*self.ensemble.equation(group))

        return parallel.from_owner(self.comm, self.count, family, of_own_sample)

    def metric(self, inequalities: np.ndarray) -> np.ndarray:
        samples, _, nodes = self.locate(inequalities)
        return np.sqrt(self.ensemble.samples.weights[samples]) * self.model.root_mass[nodes]

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        ensemble = self.ensemble
        gains = np.array([group.operator.compliance * np.linalg.norm(group.control.data) for group in ensemble.groups])
        sizes = (ensemble.states.scales * gains[ensemble.states.groups]) ** 2
        return ensemble.samples.weights, self._of_all_samples(sizes)

    def sensitivity(self, panel: Panel, player: int, directions: np.ndarray) -> np.ndarray:
        out, observed = np.zeros_like(directions), sum(mass for mass, _ in self.ensemble.observers)
        with parallel.shared_failure(self.comm):
            for group, weight in self._own_groups(panel):
                for image, response in zip(out, self._responses(group, player, directions), strict=True):
                    image += weight * self.ensemble.adjoint(group, observed @ response)[self.blocks[player]]
        return parallel.total(self.comm, out)

    def projected_coupling(self, panel: Panel, bases: list[np.ndarray]) -> np.ndarray:
        owners = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
        out = np.zeros((owners.size, owners.size))
        with parallel.shared_failure(self.comm):
            for group, weight in self._own_groups(panel):
                responses = np.empty((owners.size, self.model.size))
                for player, basis in enumerate(bases):
                    responses[owners == player] = self._responses(group, player, basis)
                for player, mass in enumerate(self.model.observed_masses):
                    out[owners == player] += weight * (responses @ (mass @ responses[owners == player].T)).T
        return parallel.total(self.comm, out)

    def describe(self, inequality: int) -> str:
        sample, side, node = map(int, self.locate(inequality))
        reason = ", where the Dirichlet data fix the state" if node in self.model.dirichlet.fixed else ""
        return f"the {('lower', 'upper')[side]} state bound of sample {sample} at {self.model.place(node)}{reason}"

    def write_multiplier(self, inequalities: np.ndarray, forces: np.ndarray, out: Vec) -> None:
        samples, sides, nodes = self.locate(inequalities)
        positions, local = self._mine(samples)
        values = (2 * sides - 1) * forces / self.metric(inequalities)
        out.zeroEntries()
        np.add.at(out.array, local * self.model.size + nodes[positions], values[positions])

    def read_multiplier(self, multiplier: Vec, most: int) -> tuple[np.ndarray, np.ndarray]:
        values = multiplier.array_r
        entries = np.flatnonzero(values)
        local, nodes = np.divmod(entries, self.model.size)
        inequalities = self.name(local + self.ensemble.own.start, (values[entries] > 0).astype(int), nodes)
        forces = np.abs(values[entries]) * self.metric(inequalities)
        largest = np.argsort(-forces, kind="stable")[:most]
        parts = self.comm.allgather((inequalities[largest], forces[largest]))
        inequalities, forces = (np.concatenate(column) for column in zip(*parts, strict=True))
        largest = np.argsort(-forces, kind="stable")[:most]
        return inequalities[largest], forces[largest]

    def _mine(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where this rank's samples stand in the list, and their local indices."""
        own = self.ensemble.own
        positions = np.flatnonzero((samples >= own.start) & (samples < own.stop))
        return positions, samples[positions] - own.start

    def _own_rows(self, inequalities: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Where this rank's rows stand in the list. Each is a factor times its group's response at a node."""
        samples, sides, nodes = self.locate(inequalities)
        (positions, local), states = self._mine(samples), self.ensemble.states
        return positions, states.groups[local], nodes[positions], (2 * sides[positions] - 1) * states.scales[local]

    def _of_all_samples(self, own_values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(own_values))

    def _group(self, local: int) -> tuple[Group, float]:
        return self.ensemble.groups[self.ensemble.states.groups[local]], self.ensemble.states.scales[local]

    def _own_groups(self, panel: Panel) -> Iterator[tuple[Group, float]]:
        weights: dict[Group, float] = defaultdict(float)
        for sample, weight in panel.items():
            if sample in self.ensemble.own:
                group, scale = self._group(sample - self.ensemble.own.start)
                weights[group] += weight * scale**2
        yield from weights.items()

    def _responses(self, group: Group, player: int, directions: np.ndarray) -> np.ndarray:
        x, responses = np.zeros(self.cost.size), np.empty((len(directions), self.model.size))
        for response, direction in zip(responses, directions, strict=True):
            x[self.blocks[player]] = direction
            response[:] = self.ensemble.forward(group, x)
        return responses
