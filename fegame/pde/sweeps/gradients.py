"""Weighted sums of the gradients of the samples' costs, with one adjoint solve for each group and player.

A cost has the Hessian blocks H, N and K, and the loads b and d (see `equations/system.py`). At y_m = o_m + s_m r_g,

    ∇Z_m = s_m S_gᵀ (H y_m + N x − b_m) + Nᵀ y_m + K x − d_m.

A group's members share S_g, H, N and K. So for the weights q_m, their states and loads are summed before the solve.
"""

import numpy as np
import scipy.sparse

from fegame.pde.equations.system import Hessian
from fegame.pde.solvers.lanes import copy_rows
from fegame.pde.solvers.passes import IDLE, Pass
from fegame.pde.solvers.workspace import SIDES
from fegame.pde.sweeps.maps import AdjointSum, Maps
from fegame.pde.sweeps.recomputed import Recomputed, Rows, combined
from fegame.pde.sweeps.sample_arrays import SampleArrays


class GradientSum:
    """Σ_m q_mi ∇Z_mi(x) for each player i, added up pass by pass. Nothing here communicates."""

    def __init__(
        self, maps: Maps, arrays: SampleArrays, weights: np.ndarray, x: np.ndarray, *, linear_part: bool = False
    ) -> None:
        """`weights` is local samples × players. The linear part leaves out o, b and d, which gives Hessians times x."""
        self._maps = maps
        self._arrays = arrays
        self._weights = weights
        self._x = x
        self._linear_part = linear_part
        self._through_states = AdjointSum(maps, weights.shape[1])
        self._direct = np.zeros((maps.controls, weights.shape[1]))

    def add(self, current: Pass, responses: np.ndarray | None) -> None:
        """The pass's requests are groups. `responses` is lanes × nodes, or None for x = 0."""
        maps, groups = self._maps, self._maps.groups
        members = [np.array([] if index == IDLE else groups[index].members, dtype=int) for index in current.requests]
        players = np.flatnonzero(self._weights[np.concatenate(members)].any(axis=0))
        for start in range(0, players.size, SIDES):
            some = players[start : start + SIDES]
            # All loads come first, since offsets that are recomputed take the solvers' arrays too.
            loads = [self._adjoint_loads(current, _Members(members, self._weights[:, i]), i, responses) for i in some]
            rhs = maps.operators.right_sides(some.size, current.lanes)
            for side, load in enumerate(loads):
                copy_rows(load, maps.order, rhs[:, side])
            self._through_states.add(current, some)

    def total(self) -> np.ndarray:
        """strategies × players"""
        return self._through_states.total() + self._direct

    def _adjoint_loads(
        self, current: Pass, members: "_Members", player: int, responses: np.ndarray | None
    ) -> np.ndarray:
        """nodes × lanes. The terms that need no solve are added on the way."""
        arrays, x = self._arrays, self._x
        scales = arrays.scales[members.samples]
        loads = np.zeros((arrays.offsets.shape[1], members.lanes))
        if not self._linear_part:
            loads -= members.sum(arrays.state_loads, scales, player).T
            if arrays.control_loads is not None:
                self._direct[:, player] -= members.sum(arrays.control_loads, 1.0, player).sum(axis=0)

        lanes_of: dict[Hessian, list[int]] = {}
        for lane in np.flatnonzero(current.requests != IDLE).tolist():
            lanes_of.setdefault(self._maps.groups[current.requests[lane]].hessians[player], []).append(lane)
        if any(hessian.state.nnz for hessian in lanes_of):  # A nonlinear game's tangent has none.
            states = self._summed_states(members, scales, responses)
            for hessian, lanes in lanes_of.items():
                some = slice(None) if len(lanes) == members.lanes else lanes  # A slice spares three copies.
                loads[:, some] += hessian.state @ states[some].T
        for hessian, lanes in lanes_of.items():
            if hessian.mixed is not None:
                loads[:, lanes] += np.outer(hessian.mixed @ x, members.totals(scales)[lanes])
                self._direct[:, player] += (
                    self._summed_states(members, 1.0, responses)[lanes].sum(axis=0) @ hessian.mixed
                )
            if hessian.control is not None:
                self._direct[:, player] += members.totals(1.0)[lanes].sum() * (hessian.control @ x)
        return loads

    def _summed_states(
        self, members: "_Members", factors: np.ndarray | float, responses: np.ndarray | None
    ) -> np.ndarray:
        """lanes × nodes: Σ q_m factor_m y_m"""
        arrays = self._arrays
        shape = members.lanes, arrays.offsets.shape[1]
        states = np.zeros(shape) if self._linear_part else members.sum(arrays.offsets, factors)
        if responses is not None:
            states += members.totals(factors * arrays.scales[members.samples])[:, None] * responses
        return states


class _Members:
    """The samples in each lane of a pass, with their weights q_m."""

    def __init__(self, by_lane: list[np.ndarray], weights: np.ndarray) -> None:
        counted = [samples[weights[samples] != 0] for samples in by_lane]
        self.lanes, self.samples = len(by_lane), np.concatenate(counted)
        self._weights, self._starts = weights[self.samples], np.cumsum([0, *map(len, counted)])

    def totals(self, factors: np.ndarray | float) -> np.ndarray:
        """For each lane, Σ q_m factor_m."""
        lane_of = np.repeat(np.arange(self.lanes), np.diff(self._starts))
        return np.bincount(lane_of, self._weights * factors, self.lanes)

    def sum(self, array: Rows, factors: np.ndarray | float, player: int | None = None) -> np.ndarray:
        """For each lane, Σ q_m factor_m array[m], or the same of array[m, player]. No row is copied."""
        if isinstance(array, Recomputed):
            arrays = self._weights * factors, self.samples, self._starts
            return combined(scipy.sparse.csr_array(arrays, (self.lanes, len(array))), array, player)
        rows, flat = self.samples % len(array), array.reshape(-1, array.shape[-1])
        if player is not None:
            rows = rows * array.shape[1] + player
        return scipy.sparse.csr_array((self._weights * factors, rows, self._starts), (self.lanes, len(flat))) @ flat
