"""The quantities that the constraints bound, in each of this rank's samples:

    q_m = C_g y_m + E_g x = C_g o_m + (s_m C_g r_g + E_g x)

for the response r_g of the sample's group. The kernels take them as an offset plus a scale times a response. Where the
quantities are the state's own values, those are the states' arrays. Otherwise the bracket is the sample's own response.
Nothing here communicates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fegame.pde.equations.system import Quantities
from fegame.pde.solvers.simd import LANES
from fegame.pde.sweeps.ensemble import VALUES_AT_A_TIME, Ensemble
from fegame.pde.sweeps.groups import Group
from fegame.pde.sweeps.kernels import Bounded
from fegame.pde.sweeps.maps import AdjointSum, Observation
from fegame.pde.sweeps.recomputed import Recomputed, Rows, in_batches


class Window(NamedTuple):
    """A range of local samples, as the kernels take them."""

    span: slice
    bounded: Bounded
    responses: np.ndarray

    def rows(self, local: np.ndarray) -> np.ndarray:
        """The window's rows for those of these ascending local samples that it holds."""
        return local[slice(*np.searchsorted(local, [self.span.start, self.span.stop]))] - self.span.start


class Constrained(ABC):
    """Responses and loads have a row for each of `bounded.groups`, and a column for each of the constraints' nodes."""

    def __init__(self, ensemble: Ensemble, offsets: Rows, groups: np.ndarray, scales: np.ndarray) -> None:
        arrays, self.ensemble = ensemble.arrays, ensemble
        root_mass = ensemble.model.constraints.root_mass
        self.bounded = Bounded(offsets, groups, scales, arrays.bounds, np.sqrt(arrays.weights), root_mass)
        self.shape = int(groups.max(initial=-1)) + 1, root_mass.size
        self.gram_weights = np.bincount(groups, arrays.weights * scales**2, self.shape[0])[:, None]
        self.stand_in = int(np.argmax(ensemble.samples.weights))
        """The sample that has the rows of the constraints which are the same in all."""

    @abstractmethod
    def responses(self, x: np.ndarray, local: np.ndarray | None = None) -> Rows:
        """Valid until the next call. Only those of the given samples need be right."""

    @abstractmethod
    def pull_back(self, loads: np.ndarray, out: np.ndarray) -> None:
        """out += the transpose of `responses`, applied to the loads."""

    @abstractmethod
    def rows(self, group: Group, nodes: np.ndarray) -> Quantities:
        """C_g and E_g at these nodes."""

    def at_nodes(self, by_constraint: Sequence[bool] | np.ndarray) -> np.ndarray:
        """Each constraint's value, at each of its nodes."""
        sections = self.ensemble.model.constraints.sections
        return np.repeat(by_constraint, [nodes.stop - nodes.start for nodes in sections])

    def windows(self, x: np.ndarray, local: np.ndarray) -> Iterator[Window]:
        """Those that hold these ascending samples: one for all, unless the states are recomputed."""
        bounded, responses = self.bounded, self.responses(x, local)
        if isinstance(responses, np.ndarray):
            yield Window(slice(0, len(bounded.groups)), bounded, responses)
            return
        for some in in_batches(local):
            span = slice(some[0], some[-1] + 1)
            # Samples in between are not looked at, so they may repeat any other's rows.
            rows = some[np.searchsorted(some, np.arange(span.start, span.stop))]
            groups, positions = np.unique(bounded.groups[rows], return_inverse=True)
            in_span = bounded._replace(
                offsets=bounded.offsets[rows],
                groups=positions,
                scales=bounded.scales[span],
                bounds=bounded.bounds[rows] if len(bounded.bounds) > 1 else bounded.bounds[:],
                root_weights=bounded.root_weights[span],
            )
            yield Window(span, in_span, responses[groups])

    @cached_property
    def whole(self) -> Bounded:
        """For the methods whose own vectors are of samples × nodes. Then nothing is gained by recomputing."""
        return self.bounded._replace(offsets=np.asarray(self.bounded.offsets), bounds=np.asarray(self.bounded.bounds))

    def gram(self, x: np.ndarray, out: np.ndarray) -> None:
        """out += AᵀA x"""
        self.pull_back(np.asarray(self.responses(x)) * self.gram_weights * self.bounded.root_mass**2, out)

    def terms(self, x: np.ndarray, local: np.ndarray) -> np.ndarray:
        """For each node, Σ p_m (|C| |y_m| + |E| |x|)² over these samples; zero if nothing can cancel in a quantity."""
        return np.zeros(self.shape[1])

    def values(self, responses: Rows, local: slice | np.ndarray) -> np.ndarray:
        bounded = self.bounded
        return bounded.offsets[local] + bounded.scales[local, None] * responses[bounded.groups[local]]


def constrained_of(ensemble: Ensemble) -> Constrained:
    is_general = len(ensemble.groups) > 0 and ensemble.groups[0].quantities is not None
    return LinearQuantities(ensemble) if is_general else StateValues(ensemble)


class StateValues(Constrained):
    """C = I and E = 0. It also serves a rank without samples."""

    def __init__(self, ensemble: Ensemble) -> None:
        arrays = ensemble.arrays
        offsets = arrays.offsets if ensemble.groups else np.empty((0, ensemble.model.constraints.size))
        super().__init__(ensemble, offsets, arrays.groups, arrays.scales)

    def responses(self, x: np.ndarray, local: np.ndarray | None = None) -> Rows:
        if not self.ensemble.groups:
            return np.empty(self.shape)
        return self.ensemble.responses.to(x, None if local is None else self.bounded.groups[local])

    def pull_back(self, loads: np.ndarray, out: np.ndarray) -> None:
        self.ensemble.own_pull_back(loads, out)

    def rows(self, group: Group, nodes: np.ndarray) -> Quantities:
        arrays = np.ones(nodes.size), nodes, np.arange(nodes.size + 1)
        return Quantities(scipy.sparse.csr_array(arrays, (nodes.size, self.shape[1])))

    def gram(self, x: np.ndarray, out: np.ndarray) -> None:
        """Without leaving the solvers' layout."""
        pulled = AdjointSum(self.ensemble.maps, 1, self.gram_weights)
        for current, states in self.ensemble.responses.by_pass(x):
            for sides in self._lumped_mass.load(states):
                pulled.add(current, sides)
        out += pulled.total()[:, 0]

    @cached_property
    def _lumped_mass(self) -> Observation:
        return Observation(self.ensemble.operators, [scipy.sparse.diags_array(self.bounded.root_mass**2)])


class LinearQuantities(Constrained):
    """Any C and E. Each sample has a response of its own, s_m C_g r_g + E_g x, and the scale 1."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, everyone = ensemble, np.arange(len(ensemble.own))
        shape = everyone.size, ensemble.model.constraints.size
        is_kept = isinstance(ensemble.arrays.offsets, np.ndarray)
        self._responses = np.zeros(shape) if is_kept else None
        offsets = self._offsets(everyone) if is_kept else Recomputed(shape, self._offsets)
        super().__init__(ensemble, offsets, everyone, np.ones(everyone.size))

    def responses(self, x: np.ndarray, local: np.ndarray | None = None) -> Rows:
        if self._responses is None:
            return Recomputed(self.shape, partial(self._fresh_responses, x.copy()))
        for samples, values in self._responses_by_chunk(x, self.bounded.groups if local is None else np.unique(local)):
            self._responses[samples] = values
        return self._responses

    def pull_back(self, loads: np.ndarray, out: np.ndarray) -> None:
        ensemble, arrays = self.ensemble, self.ensemble.arrays
        on_states = np.zeros((len(ensemble.groups), ensemble.model.size))
        for quantities, samples in self._alike(np.flatnonzero(loads.any(axis=1))):
            if quantities.control is not None:
                out += loads[samples].sum(axis=0) @ quantities.control
            if quantities.state is not None:
                groups, positions = np.unique(arrays.groups[samples], return_inverse=True)
                summing = scipy.sparse.csr_array((arrays.scales[samples], (positions, np.arange(samples.size))))
                on_states[groups] += (summing @ loads[samples]) @ quantities.state
        ensemble.own_pull_back(on_states, out)

    def rows(self, group: Group, nodes: np.ndarray) -> Quantities:
        quantities = group.quantities
        assert quantities is not None
        state, control = quantities.state, quantities.control
        return Quantities(None if state is None else state[nodes], None if control is None else control[nodes])

    def terms(self, x: np.ndarray, local: np.ndarray) -> np.ndarray:
        ensemble = self.ensemble
        squares = np.zeros(self.shape[1])
        responses = self._state_responses(x, local)
        for quantities, samples in self._alike(local):
            terms = np.zeros((self.shape[1], samples.size))
            if quantities.state is not None:
                terms += abs(quantities.state) @ np.abs(ensemble.state(responses, samples).T)
            if quantities.control is not None:
                terms += (abs(quantities.control) @ np.abs(x))[:, None]
            squares += terms**2 @ ensemble.arrays.weights[samples]
        return squares

    def _offsets(self, local: np.ndarray) -> np.ndarray:
        """C_g o_m, for ascending samples."""
        offsets = np.zeros((local.size, self.ensemble.model.constraints.size))
        states = self.ensemble.arrays.offsets
        for quantities, samples in self._alike(local):
            if quantities.state is not None:
                offsets[np.searchsorted(local, samples)] = (quantities.state @ states[samples].T).T
        return offsets

    def _fresh_responses(self, x: np.ndarray, local: np.ndarray) -> np.ndarray:
        """A new array of the responses of ascending samples."""
        responses = np.empty((local.size, self.shape[1]))
        for samples, values in self._responses_by_chunk(x, local):
            responses[np.searchsorted(local, samples)] = values
        return responses

    def _responses_by_chunk(self, x: np.ndarray, local: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | float]]:
        arrays, states = self.ensemble.arrays, self._state_responses(x, local)
        for quantities, samples in self._alike(local):
            values = 0.0 if quantities.control is None else quantities.control @ x
            if quantities.state is not None:
                groups, positions = np.unique(arrays.groups[samples], return_inverse=True)
                values = values + arrays.scales[samples, None] * (quantities.state @ states[groups].T).T[positions]
            yield samples, values

    def _state_responses(self, x: np.ndarray, local: np.ndarray) -> Rows:
        ensemble = self.ensemble
        return ensemble.responses.to(x, ensemble.arrays.groups[local]) if self._needs_states else np.empty(0)

    @cached_property
    def _needs_states(self) -> bool:
        """Constraints on the controls alone need no solve. Reading a group's quantities may assemble them."""
        each = (quantities for quantities, _ in self._alike(np.arange(self.shape[0])))
        return any(quantities.state is not None for quantities in each)

    def _alike(self, local: np.ndarray) -> Iterator[tuple[Quantities, np.ndarray]]:
        """The samples in chunks, each with one C and E."""
        ensemble, shared = self.ensemble, [(self.ensemble.groups[0], np.arange(local.size))]
        step = max(LANES, VALUES_AT_A_TIME // max(ensemble.model.size, ensemble.model.constraints.size))
        for group, members in ensemble.own_by_group(local) if ensemble.model.random.quantities else shared:
            quantities = group.quantities
            assert quantities is not None
            for start in range(0, members.size, step):
                yield quantities, local[members[start : start + step]]
