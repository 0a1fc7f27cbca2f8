"""The groups' maps from the controls to the states, S_g = A_g⁻¹ B_g, and their transposes.

A_g is a group's operator and B_g its control matrix, whose rows are zero at the nodes that Dirichlet data fix. Sums
over groups go a batch at a time, and stay in the solvers' layout from one solve to the next. Unless B is random, B x is
formed once for all groups, and Σ_g w_g S_gᵀ f_g = Bᵀ Σ_g w_g A_g⁻ᵀ f_g takes one product with Bᵀ. Nothing here
communicates.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse

from fegame.core.pulse import pulse
from fegame.pde.solvers import lanes
from fegame.pde.solvers.distinct import Operator
from fegame.pde.solvers.operators import Operators
from fegame.pde.solvers.passes import IDLE, Pass
from fegame.pde.solvers.simd import aligned_empty
from fegame.pde.solvers.store import Batch
from fegame.pde.solvers.workspace import SIDES
from fegame.pde.stepping.operators import SteppedOperators
from fegame.pde.sweeps.groups import Group

_WIDTHS = (1, 4, 8, 16)
"""How many right sides one operator takes at once. Each width is compiled, and wider ones outgrow the cache."""


class Observation:
    """Matrices M_q that turn a state y into the loads M_q y of adjoint solves, within the solvers' layout."""

    def __init__(self, operators: Operators | SteppedOperators, matrices: Sequence[scipy.sparse.sparray]) -> None:
        self.count = len(matrices)
        self._operators = operators
        order = operators.ordering.order
        ordered = [scipy.sparse.csr_array(matrix)[order][:, order] for matrix in matrices]
        # For each pass: its range of q, a matrix whose rows run over [row, q], and the numbers of those rows.
        self._parts: list[tuple[slice, scipy.sparse.csr_array, np.ndarray]] = []
        for start in range(0, self.count, SIDES):
            part = ordered[start : start + SIDES]
            rows = np.arange(len(part) * len(order), dtype=np.uint32)
            stacked = scipy.sparse.csr_array(scipy.sparse.vstack(part))[rows.reshape(len(part), -1).T.ravel()]
            self._parts.append((slice(start, start + len(part)), stacked, rows))

    def load(self, states: np.ndarray) -> Iterator[slice]:
        """Fill the operators' right sides with as many loads as one pass takes, and yield their range of q."""
        if len(self._parts) > 1:
            states = states.copy()  # They may be a solution, which the first solve overwrites.
        for sides, matrix, rows in self._parts:
            rhs = self._operators.right_sides(sides.stop - sides.start, states.shape[-1])
            if rhs.shape[-1] == 1:  # SciPy is called faster, which counts on small meshes.
                rhs.reshape(-1)[:] = matrix @ states.reshape(-1)
            else:
                lanes.multiply(matrix, states, rows, rhs)
            yield sides


class Maps:
    """A pass's requests are indices of groups. Arrays in the solvers' layout are valid until the next solve."""

    def __init__(
        self, operators: Operators | SteppedOperators, groups: list[Group], responsive: np.ndarray, controls: int
    ) -> None:
        self.operators, self.groups, self.controls = operators, groups, controls
        self.order, self.position = operators.ordering.order, operators.ordering.position
        self._fixed_rows = self.position[~responsive]
        self._each_control = np.arange(controls, dtype=np.uint32)
        self._groups_by_operator: dict[Operator, list[int]] = defaultdict(list)
        for index, group in enumerate(groups):
            self._groups_by_operator[group.operator].append(index)
        self.shares_control = len(groups) > 0 and all(group.control is groups[0].control for group in groups)
        if self.shares_control:
            self._ordered_control = groups[0].control[self.order]
            self.ordered_control_transposed = scipy.sparse.csr_array(self._ordered_control.T)

    # One group, with any number of right sides

    def forward(self, group: Group, x: np.ndarray) -> np.ndarray:
        """S_g x, for a vector or for each column."""
        if x.ndim == 1:
            self.operators.right_sides(1, 1)[:, 0, 0] = (group.control @ x).take(self.order)
            return self.solve(Pass.single(group.operator)).take(self.position)
        out = np.empty((self.operators.size, x.shape[1]))
        for chunk, current in _chunks(group, x.shape[1]):
            padded = np.ascontiguousarray(x[:, chunk])
            if current.busy < current.lanes:
                padded = np.pad(padded, ((0, 0), (0, current.lanes - current.busy)))
            lanes.multiply(group.control, padded, self.position, self.operators.right_sides(1, current.lanes))
            lanes.copy_rows(self.solve(current)[:, 0], self.position, out[:, chunk])
        return out

    def adjoint(self, group: Group, load: np.ndarray) -> np.ndarray:
        """S_gᵀ load, for a vector or for each column."""
        if load.ndim == 1:
            self.operators.right_sides(1, 1)[:, 0, 0] = load.take(self.order)
            solution = self.solve(Pass.single(group.operator), transposed=True)
            if self.shares_control:
                return self.ordered_control_transposed @ solution.reshape(-1)
            return solution.take(self.position) @ group.control
        out = np.empty((self.controls, load.shape[1]))
        for chunk, current in _chunks(group, load.shape[1]):
            rhs = self.operators.right_sides(1, current.lanes)[:, 0]
            lanes.copy_rows(load[:, chunk], self.order, rhs[:, : current.busy])
            rhs[:, current.busy :] = 0
            out[:, chunk] = self._pulled_back(group, current)[:, : current.busy]
        return out

    def adjoint_of_rows(self, group: Group, rows: scipy.sparse.csr_array, targets: np.ndarray, out: np.ndarray) -> None:
        """out[targets] ← rows S_g. For a row with few entries, the first half of a solve touches little of the tree."""
        row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        for chunk, current in _chunks(group, targets.size):
            entries = slice(rows.indptr[chunk.start], rows.indptr[chunk.stop])
            rhs = self.operators.right_sides(1, current.lanes)[:, 0]
            rhs.fill(0)
            np.add.at(rhs, (self.position[rows.indices[entries]], row_of[entries] - chunk.start), rows.data[entries])
            in_lanes = np.where(current.requests == IDLE, IDLE, targets[chunk][current.requests])
            lanes.deinterleave(self._pulled_back(group, current), in_lanes, self._each_control, out)

    def _pulled_back(self, group: Group, current: Pass) -> np.ndarray:
        """S_gᵀ times the operators' right sides, as controls × lanes."""
        adjoints = self.solve(current, transposed=True)
        if not self.shares_control:
            return lanes.multiply_transposed(group.control, adjoints, self.position)
        images = aligned_empty(self.controls, current.lanes)
        lanes.multiply(self.ordered_control_transposed, adjoints, self._each_control, images)
        return images

    # Many groups

    def groups_of(self, batch: Batch) -> list[int]:
        """The indices of the groups that have these operators."""
        return [index for operator in batch for index in self._groups_by_operator[operator]]

    def passes(self, indices: Iterable[int], *, regroup: bool = False) -> list[Pass]:
        return self.operators.passes({index: self.groups[index].operator for index in indices}, regroup=regroup)

    def solve(self, current: Pass, sides: int = 1, *, transposed: bool = False) -> np.ndarray:
        """Solve for the operators' right sides. What these hold at the fixed nodes does not reach the free ones."""
        if not self.operators.options:
            return self.operators.solve(current, sides, transposed=transposed)
        # An iteration would count the fixed nodes in its residual, and would only come close to zero there.
        self.operators.right_sides(sides, current.lanes)[self._fixed_rows] = 0
        solution = self.operators.solve(current, sides, transposed=transposed)
        solution[self._fixed_rows] = 0
        return solution

    def responses(self, passes: Sequence[Pass], x: np.ndarray) -> Iterator[tuple[Pass, np.ndarray]]:
        """S_g x in each lane. It solves as the caller goes, so that adjoint solves find the factors still at hand."""
        shared_load = self._ordered_control @ x if self.shares_control and passes else None
        for done, current in enumerate(passes):
            pulse("solving the states", done, len(passes))
            rhs = self.operators.right_sides(1, current.lanes)[:, 0]
            if shared_load is not None:
                rhs[:] = shared_load[:, None]
            else:
                for lane, index in enumerate(current.requests):
                    rhs[self.position, lane] = 0 if index == IDLE else self.groups[index].control @ x
            yield current, self.solve(current)


class AdjointSum:
    """Σ_g w_gq S_gᵀ f_gq for each q, added up pass by pass."""

    def __init__(self, maps: Maps, count: int, weights: np.ndarray | None = None) -> None:
        """There are `count` values of q. The weights have a column for each, or one for all. By default they are 1."""
        self._maps = maps
        self._weights = np.ones((len(maps.groups), 1)) if weights is None else weights
        # With a shared B, the sum is of the adjoint states. Otherwise it is of their images.
        self._sum = np.zeros((maps.operators.size if maps.shares_control else maps.controls, count))

    def add(self, current: Pass, sides: slice | np.ndarray = slice(0, 1)) -> None:
        """The loads f_gq of some q stand in the operators' right sides."""
        maps, in_lanes = self._maps, self._weights[current.requests]
        count = sides.stop - sides.start if isinstance(sides, slice) else sides.size
        solution = maps.solve(current, count, transposed=True)
        if current.busy < current.lanes:
            in_lanes[current.requests == IDLE] = 0
        if in_lanes.shape[1] > 1:
            solution, in_lanes = solution * in_lanes[:, sides].T, np.ones((current.lanes, 1))
        if maps.shares_control:
            self._sum[:, sides] += solution.reshape(-1, current.lanes).dot(in_lanes[:, 0]).reshape(-1, count)
            return
        for lane, index in enumerate(current.requests):
            if index != IDLE:
                control = maps.groups[index].control
                adjoint_states = in_lanes[lane, 0] * solution[:, :, lane]
                self._sum[:, sides] += lanes.multiply_transposed(control, adjoint_states, maps.position)

    def total(self) -> np.ndarray:
        """controls × q"""
        return self._maps.ordered_control_transposed @ self._sum if self._maps.shares_control else self._sum


def _chunks(group: Group, count: int) -> Iterator[tuple[slice, Pass]]:
    """The passes in which a group's operator takes so many right sides."""
    for start in range(0, count, _WIDTHS[-1]):
        if start:
            pulse("solving for many loads", start, count)
        busy = min(count - start, _WIDTHS[-1])
        width = next(width for width in _WIDTHS if width >= busy)
        yield slice(start, start + busy), Pass.of((group.operator,), range(busy), width)
