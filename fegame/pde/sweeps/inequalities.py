"""The constraints, row by row. In sample m of group g, at node j and with the sign ± of its side, a row reads

    ± (s_m C_g S_g x + E_g x)_j / unit ≤ ± (bound_mj − (C_g o_m)_j) / unit

for the unit of its constraint (see `units.py`). A constraint that is the same in every sample, such as a budget, has
its rows in one sample alone. That stand-in counts with the weight 1, and its multiplier is spread over all samples.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py.PETSc import Vec

from fegame.core import vectors
from fegame.core.pulse import pulse
from fegame.core.scenarios import Breaches, Inequalities, Numbering
from fegame.mpi import parallel
from fegame.pde.declared.samples import table_of
from fegame.pde.sweeps.breaches import BreachSearch
from fegame.pde.sweeps.constrained import Constrained

SOLVE_SLOWNESS, CALL_WORK = 3, 200_000
"""In entries of a dense product: the work for each entry of a factor in a single solve, and that of the calls to it."""


class ConstraintRows(Inequalities):
    def __init__(self, constrained: Constrained, numbering: Numbering, units: np.ndarray) -> None:
        self.constrained, self.numbering, self.units = constrained, numbering, units
        self.ensemble, self.comm = constrained.ensemble, constrained.ensemble.comm
        self.constraints = self.ensemble.model.constraints
        self.weights = self.ensemble.samples.weights
        self._node_units = constrained.at_nodes(units)
        self._is_deterministic = constrained.at_nodes(self.constraints.deterministic)

    def breaches(
        self, x: np.ndarray, samples: np.ndarray | None = None, allowances: np.ndarray | None = None
    ) -> Breaches:
        return BreachSearch(self.constrained, self.units, allowances).run(x, samples)

    def peak_indices(self, x: np.ndarray, constraint: int, samples: np.ndarray) -> np.ndarray:
        nodes = self.constraints.sections[constraint]
        positions, local = self.ensemble.own_among(samples)
        with parallel.summed(self.comm, 2 * samples.size) as sums:
            places = sums.reshape(2, -1)  # The side and the node, from the one rank that has the sample.
            for span, bounded, responses in self.constrained.windows(x, local):
                inside = (local >= span.start) & (local < span.stop)
                for position, m in zip(positions[inside], local[inside] - span.start, strict=True):
                    values = bounded.offsets[m, nodes] + bounded.scales[m] * responses[bounded.groups[m], nodes]
                    lower, upper = bounded.bounds[m % len(bounded.bounds), :, nodes]
                    places[:, position] = divmod(np.argmax([lower - values, values - upper]), values.size)
        sides, within = places.astype(np.int64)
        return self.numbering.index(samples, sides, nodes.start + within)

    def limits(self, indices: np.ndarray) -> np.ndarray:
        bounded = self.constrained.bounded
        positions, local, nodes, factors = self._locate_own(indices)
        with parallel.summed(self.comm, indices.size) as limits:
            bounds = bounded.bounds[local % max(len(bounded.bounds), 1), (factors > 0).astype(int), nodes]
            limits[positions] = factors * (bounds - bounded.offsets[local, nodes])
        return limits

    def own_rows(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ensemble = self.ensemble
        positions, local, nodes, factors = self._locate_own(indices)
        rows = np.zeros((positions.size, ensemble.model.controls.size))
        with parallel.shared_failure(self.comm):
            for group, members in ensemble.own_by_group(local):
                pulse("solving for the constraint's rows")
                quantities = self.constrained.rows(group, nodes[members])
                if quantities.state is not None:
                    with_state = np.flatnonzero(np.diff(quantities.state.indptr))
                    targets, loads = members[with_state], quantities.state[with_state]
                    scales = np.repeat((factors * ensemble.arrays.scales[local])[targets], np.diff(loads.indptr))
                    loads.data = scales * loads.data
                    ensemble.maps.adjoint_of_rows(group, loads, targets, rows)
                if quantities.control is not None:
                    direct = quantities.control.tocoo()
                    np.add.at(rows, (members[direct.row], direct.col), factors[members[direct.row]] * direct.data)
        return positions, rows

    def stateless_rows(self, indices: np.ndarray) -> scipy.sparse.csr_array:
        positions, local, nodes, factors = self._locate_own(indices)
        rows = scipy.sparse.csr_array((indices.size, self.ensemble.model.controls.size))
        with parallel.shared_failure(self.comm):
            for group, members in self.ensemble.own_by_group(local):
                if (slopes := self.constrained.rows(group, nodes[members]).control) is not None:
                    places = positions[members], np.arange(members.size)
                    rows += scipy.sparse.csr_array((factors[members], places), (indices.size, members.size)) @ slopes
        return self.comm.allreduce(rows)

    def apply(self, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        bounded = self.constrained.bounded
        positions, local, nodes, factors = self._locate_own(indices)
        with parallel.summed(self.comm, indices.size) as values:
            responses = self.constrained.responses(x, local)
            values[positions] = factors * bounded.scales[local] * responses[bounded.groups[local], nodes]
        return values

    def apply_transpose(self, indices: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        ensemble = self.ensemble
        positions, local, nodes, factors = self._locate_own(indices)
        loads = factors * multipliers[positions]
        with parallel.summed(self.comm, ensemble.model.controls.size) as out:
            for group, members in ensemble.own_by_group(local):
                pulse("solving for the constraint's rows")
                quantities = self.constrained.rows(group, nodes[members])
                if quantities.state is not None:
                    scaled = loads[members] * ensemble.arrays.scales[local[members]]
                    out += ensemble.maps.adjoint(group, scaled @ quantities.state)
                if quantities.control is not None:
                    out += loads[members] @ quantities.control
        return out

    def work_of_product(self, indices: np.ndarray) -> float:
        ensemble, operators = self.ensemble, self.ensemble.operators
        is_kept = isinstance(ensemble.arrays.offsets, np.ndarray) and not operators.store.has_overflowed
        groups = np.unique(ensemble.arrays.groups[self._locate_own(indices)[1]]).size
        work = (1 + groups) * CALL_WORK + groups * SOLVE_SLOWNESS * operators.fill * operators.size
        return self.comm.allreduce(work if is_kept and not operators.options else np.inf, op=MPI.MAX)

    def metric(self, indices: np.ndarray) -> np.ndarray:
        samples, _, nodes = self.numbering.locate(indices)
        weights = np.where(self._is_deterministic[nodes], 1, self.weights[samples])
        return np.sqrt(weights) * self.constraints.root_mass[nodes] * self._node_units[nodes]

    def describe(self, index: int) -> str:
        sample, side, node = map(int, self.numbering.locate(index))
        return self.constraints.describe(node, side, sample)

    def write_multiplier(self, indices: np.ndarray, multipliers: np.ndarray, out: Vec) -> None:
        samples, sides, nodes = self.numbering.locate(indices)
        values = (2 * sides - 1) * multipliers / self.metric(indices)
        is_common = self._is_deterministic[nodes]
        vectors.clear(out)
        by_sample = out.array.reshape(-1, self.numbering.nodes)
        positions, local = self.ensemble.own_among(np.where(is_common, -1, samples))  # No rank has the sample −1.
        np.add.at(by_sample, (local, nodes[positions]), values[positions])
        np.add.at(by_sample.T, nodes[is_common], np.outer(values[is_common], self._spread()))

    def read_multiplier(self, shared: Vec, most: int) -> tuple[np.ndarray, np.ndarray]:
        by_sample = shared.array_r.reshape(-1, self.numbering.nodes)
        local, nodes = np.nonzero(by_sample)
        is_random = ~self._is_deterministic[nodes]
        local, nodes = local[is_random], nodes[is_random]
        own = self._largest(local + self.ensemble.own.start, nodes, by_sample[local, nodes], most)

        # What was spread over all samples is gathered in the stand-in, alike on every rank.
        common_nodes = np.flatnonzero(self._is_deterministic)
        gathered = parallel.total(self.comm, self._spread() @ by_sample[:, common_nodes])
        stand_ins = np.full(common_nodes.size, self.constrained.stand_in)
        common = self._largest(stand_ins, common_nodes, gathered, min(most, int(np.count_nonzero(gathered))))

        indices, multipliers = (
            np.concatenate(column) for column in zip(*self.comm.allgather(own), common, strict=True)
        )
        largest = np.argsort(-multipliers, kind="stable")[:most]
        return indices[largest], multipliers[largest]

    def _largest(
        self, samples: np.ndarray, nodes: np.ndarray, values: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inequalities and multipliers that stand for the largest of these entries of the shared space."""
        indices = self.numbering.index(samples, (values > 0).astype(int), nodes)
        multipliers = np.abs(values) * self.metric(indices)
        largest = np.argsort(-multipliers, kind="stable")[:most]
        return indices[largest], multipliers[largest]

    def _spread(self) -> np.ndarray:
        """Each local sample's share in the multiplier of a deterministic constraint."""
        spread = self.constrained.bounded.root_weights.copy()
        weightless = table_of(self.ensemble.samples).weightless
        spread[self.ensemble.own_among(np.array(sorted(weightless), dtype=int))[1]] = 0
        return spread

    def _locate_own(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Where this rank's rows stand in the list, their local samples and nodes, and ± 1 / unit."""
        samples, sides, nodes = self.numbering.locate(indices)
        positions, local = self.ensemble.own_among(samples)
        return positions, local, nodes[positions], ((2 * sides - 1) / self._node_units[nodes])[positions]
