"""This rank's distinct trajectory operators, and solves with them. The interface is that of `Operators`.

    [  A_1             ] [ y_1 ]   [ b_1 ]
    [ −C_2  A_2        ] [ y_2 ] = [ b_2 ]
    [       −C_3  A_3  ] [ y_3 ]   [ b_3 ]

Only the A_n are factorised, each distinct one once, whichever steps and samples share it. The lanes of a batch are
samples, so that one pass takes eight of them through all steps.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fegame.core.pulse import pulse
from fegame.errors import InputError
from fegame.pde.solvers import costs
from fegame.pde.solvers.distinct import Operator
from fegame.pde.solvers.factors import Factors, lanes_for
from fegame.pde.solvers.operators import Operators
from fegame.pde.solvers.passes import Pass, passes_of
from fegame.pde.solvers.simd import LANES, Packs
from fegame.pde.solvers.store import Batch
from fegame.pde.solvers.workspace import Workspace
from fegame.pde.stepping import marching
from fegame.pde.stepping.distinct import (
    DistinctTrajectories,
    StepMatrices,
    naming_step,
    of_step,
    same_pattern,
    starts,
    stepped,
)
from fegame.pde.stepping.routes import Routes

UNSTABLE_GROWTH = 1e15
"""Once a state can grow by this factor, the first step's rounding errors become as large as its state."""
_FACTOR_BYTES = 32
"""For each entry of a triangle: two triangles, and a copy of them."""


class SteppedOrdering(NamedTuple):
    """The steps stay in their order, and each has its rows in that of the steps' solvers."""

    order: np.ndarray
    position: np.ndarray
    amend: None = None  # as in `Ordering`


class SteppedOperators:
    def __init__(self, step_operators: Operators, count: int) -> None:
        self._steps, self._count = step_operators, count
        self.size = count * step_operators.size
        self.fill = step_operators.fill
        self.store = step_operators.store
        self.symmetric = False
        self._distinct = DistinctTrajectories(step_operators)
        self._workspace = Workspace(self.size)
        self._homes: dict[Operator, Batch] = {}  # Each one's batch, which is empty until its steps are factorised.
        self._step_ordering: object = None
        self._marched = 0  # The solves of single steps that the kernel took, unseen by `step_operators`.

    @property
    def of_steps(self) -> Operators:
        """The operators of single steps."""
        return self._steps

    @property
    def options(self) -> dict[str, Any]:
        return self._steps.options

    @property
    def has_saddle_points(self) -> bool:
        return self._steps.ordering.amend is not None

    @property
    def solves(self) -> int:
        """Each step counts."""
        return self._steps.solves + self._marched

    def for_streaming(self) -> tuple["SteppedOperators", int]:
        """An empty set with the same choice of solver, and how many samples it has room for at a time."""
        fresh, samples = self._steps.for_streaming()
        # A sample may have a factor for each step, so these too are rebuilt beyond the budget.
        fresh.store.budget = max(self.store.room, samples * _FACTOR_BYTES * self.fill * self._steps.size)
        return SteppedOperators(fresh, self._count), min(samples, costs.samples_in(self.store.room, self.size))

    def add(self, matrices: StepMatrices, sample: int) -> tuple[Operator, float]:
        operator, scale = self._distinct.find(matrices, sample)
        self._homes.setdefault(operator, ())
        return operator, scale

    def factorise(self) -> Iterator[Batch]:
        self._steps.factorise(only=[])  # This only settles the order of a step's rows.
        if self._steps.ordering is not self._step_ordering:
            self._step_ordering = ordering = self._steps.ordering
            firsts = self._steps.size * np.arange(self._count, dtype=np.uint32)[:, None]
            self.ordering = SteppedOrdering((firsts + ordering.order).ravel(), (firsts + ordering.position).ravel())
            self._homes = dict.fromkeys(self._homes, ())
        self._routes = Routes(self._steps.ordering.order)
        return self._factorised([operator for operator, home in self._homes.items() if not home])

    def keep_only(self, staying: list[Operator]) -> None:
        """Those that stay count as new, but their steps need not be factorised again."""
        self._homes = dict.fromkeys(staying, ())
        self._distinct.keep_only(staying)
        self._steps.keep_only(list(dict.fromkeys(step for each in stepped(staying) for step in each.steps)))

    def matrix(self, operator: Operator) -> scipy.sparse.csr_array:
        (whole,) = stepped([operator])
        size = self._steps.size
        distinct = {step: self._steps.matrix(step) for step in set(whole.steps)}
        diagonal = [distinct[step] / scale for step, scale in zip(whole.steps, whole.scales, strict=True)]
        first_rows = scipy.sparse.csr_array((size, 0))
        last_columns = scipy.sparse.csr_array((0, size))
        below = scipy.sparse.block_diag([first_rows, *whole.transitions[1:], last_columns])
        return scipy.sparse.csr_array(scipy.sparse.block_diag(diagonal) - whole.weight * below)

    def passes(self, wanted: dict[int, Operator], *, regroup: bool = False) -> list[Pass]:
        """Operators that change from step to step are not regrouped, since all their factors would be copied."""
        queues: dict[Operator, list[int]] = {}
        for request, operator in wanted.items():
            queues.setdefault(operator, []).append(request)
        if regroup and not any(each.changes for each in stepped(list(queues))):
            batches = [batch for chunk in _chunks(list(queues)) for batch in self._batches(chunk)]
        else:
            batches = list(dict.fromkeys(self._homes[each] for each in queues))
        return [each for batch in batches for each in passes_of(batch, queues, costs.FEWEST_IN_PASS)]

    def right_sides(self, sides: int, lanes: int) -> np.ndarray:
        return self._workspace.right_sides(sides, lanes)

    def solve(self, current: Pass, sides: int = 1, *, transposed: bool = False) -> np.ndarray:
        width, step_rhs = sides * current.lanes, self._steps.right_sides(sides, current.lanes)
        solved = self._workspace.solution(sides, current.lanes)
        rhs = Packs(self.right_sides(sides, current.lanes), width)
        solution = Packs(solved, width)
        scratch, by_step = Packs(step_rhs, width), solved.reshape(self._count, *step_rhs.shape)
        for batch, stretch in self._routes.of(current.batch, transposed=transposed):
            pulse("stepping in time")
            if isinstance(factors := self._steps.solver(batch), Factors):
                marching.march(stretch, factors, rhs, solution, scratch, transposed=transposed)
                self._marched += len(stretch.steps) * sides * current.busy
                continue
            one_step = current._replace(batch=batch)
            for step in stretch.steps:
                is_loaded = marching.load_step(stretch, step, rhs, solution, scratch)
                by_step[step] = self._steps.solve(one_step, sides, transposed=transposed) if is_loaded else 0
        return solved

    def _factorised(self, operators: list[Operator]) -> Iterator[Batch]:
        for chunk in _chunks(operators):
            for step in starts(chunk):
                try:
                    for _ in self._steps.factorise(only=of_step(chunk, step)):
                        pass
                except InputError as error:
                    raise naming_step(error, step) if step else error from error.__cause__
            for batch in self._batches(chunk):
                self._homes.update(dict.fromkeys(batch, batch))
                self._require_stable(batch)
                yield batch

    def _batches(self, chunk: Batch) -> list[Batch]:
        """One batch, if in each step one solver serves all its lanes. Otherwise single operators."""

        def fits(step: int) -> bool:
            first, *others = (each.transitions[step] for each in stepped(chunk))
            if not all(other is first or same_pattern(first, other) for other in others):
                return False
            operators = of_step(chunk, step)
            if len(operators) == 1:
                return True
            passes = self._steps.passes(dict(enumerate(operators)), regroup=True)
            return len(operators) == len(chunk) and [each.batch for each in passes] == [operators]

        together = len(chunk) >= costs.FEWEST_IN_PASS and all(map(fits, starts(chunk)))
        return [chunk] if together else [(operator,) for operator in chunk]

    def _require_stable(self, batch: Batch) -> None:
        """Refuses a scheme whose response to a steady, uniform load explodes."""
        lanes = lanes_for(len(batch))
        self.right_sides(1, lanes)[:] = 1
        responses = self.solve(Pass.of(batch, range(len(batch)), lanes)).reshape(self._count, -1, lanes)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.einsum("njl,njl->ln", responses, responses)
        for operator, by_step in zip(batch, squares, strict=False):
            if (exploded := np.flatnonzero(~(by_step <= UNSTABLE_GROWTH**2 * by_step[0]))).size:
                raise InputError(
                    f"in sample {operator.first_sample}, the time steps are unstable: by step {exploded[0] + 1} a "
                    f"state can grow {UNSTABLE_GROWTH:.0e} times; check the signs in the residual, shorten the step, "
                    "or make the scheme implicit"
                )


def _chunks(operators: list[Operator]) -> list[Batch]:
    """Each with as many as a pass has lanes."""
    return [tuple(operators[start : start + LANES]) for start in range(0, len(operators), LANES)]
