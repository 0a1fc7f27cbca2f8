"""What does not depend on the controls: each sample's state without them, and the pseudo-gradient at x = 0.

    o_m = boundary_m + s_m A_g⁻¹ load_m,        offset of player i's gradient = Σ_g S_gᵀ Σ_m p_m s_m (M_i o_m − b_im)

The inner sum is over the members of group g, and b_im is the load of player i's target. `ensemble.py` has the rest.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from fegame.core.pulse import pulse
from fegame.pde.equations.model import Model
from fegame.pde.solvers import lanes
from fegame.pde.solvers.passes import IDLE, Pass
from fegame.pde.solvers.store import Batch
from fegame.pde.sweeps.kernels import States
from fegame.pde.sweeps.maps import AdjointSum, Maps, Observation


class Offsets:
    """At first each of `states.offsets` holds the load at the free nodes, beside its values at the fixed ones."""

    def __init__(self, model: Model, maps: Maps, states: States, target_loads: np.ndarray) -> None:
        self._model, self._maps, self._states, self._target_loads = model, maps, states, target_loads
        self._masses = Observation(maps.operators, model.observed_masses)
        self._gradients = AdjointSum(maps, len(model.players))

    def solve(self, batches: Iterable[Batch]) -> np.ndarray:
        """Solve for the offsets as each batch is factorised. Returns this rank's part of the gradient's offset."""
        maps, groups_of, factorised = self._maps, defaultdict(list), 0
        for index, group in enumerate(maps.groups):
            groups_of[group.operator].append(index)
        for batch in batches:
            groups = [index for operator in batch for index in groups_of[operator]]
            members = {m: maps.groups[index].operator for index in groups for m in maps.groups[index].members}
            for current in maps.operators.passes(members):
                pulse("factorising", factorised, len(groups_of))
                self._solve_samples(current)
            for current in maps.passes(groups):
                pulse("factorising", factorised, len(groups_of))
                self._add_gradients(current)
            factorised += len(batch)
        by_player = self._gradients.total()
        return np.concatenate([by_player[block, i] for i, block in enumerate(self._model.controls.blocks)])

    def _solve_samples(self, current: Pass) -> None:
        """This pass's requests are samples."""
        offsets, fixed, position = self._states.offsets, self._model.dirichlet.fixed, self._maps.position
        samples = current.requests[current.requests != IDLE]
        boundary_values = offsets[samples[:, None], fixed]
        rhs = self._maps.operators.right_sides(1, current.lanes).reshape(-1, current.lanes)
        lanes.interleave(offsets, current.requests, position, rhs)
        rhs[position[fixed]] = 0
        if rhs.any():
            lanes.deinterleave(self._maps.solve(current).reshape(rhs.shape), current.requests, position, offsets)
            for m in samples:
                offsets[m] *= self._states.scales[m]
            offsets[samples[:, None], fixed] = boundary_values

    def _add_gradients(self, current: Pass) -> None:
        """Each group's members are summed before the solve."""
        maps, states, random_targets = self._maps, self._states, len(self._target_loads) > 1
        offsets, totals = np.zeros((current.lanes, self._model.size)), np.zeros(current.lanes)
        targets = np.zeros((current.lanes if random_targets else 0, *self._target_loads.shape[1:]))
        for lane, index in enumerate(current.requests):
            for m in maps.groups[index].members if index != IDLE else ():
                factor = states.root_weights[m] ** 2 * states.scales[m]
                offsets[lane] += factor * states.offsets[m]
                totals[lane] += factor
                if random_targets:
                    targets[lane] += factor * self._target_loads[m]
        in_lanes = np.empty((self._model.size, current.lanes))
        lanes.interleave(offsets, np.arange(current.lanes), maps.position, in_lanes)
        for players in self._masses.load(in_lanes):
            rhs = maps.operators.right_sides(players.stop - players.start, current.lanes)
            if random_targets:
                rhs -= targets[:, players, maps.order].T
            else:
                rhs -= np.multiply.outer(self._target_loads[0, players].T[maps.order], totals)
            self._gradients.add(current, players)
