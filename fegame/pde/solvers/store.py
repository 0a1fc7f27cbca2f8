"""Keeps solvers within the memory budget."""

from fegame.pde.solvers import costs
from fegame.pde.solvers.distinct import Operator
from fegame.pde.solvers.factors import Factors
from fegame.pde.solvers.workspace import Solver

Batch = tuple[Operator, ...]
"""Operators that are solved at once, in the order of their lanes. A single operator is a batch too."""

COPIED_SHARE = 0.5
"""Copies may take this share of the bytes of the kept solvers. The two together then take what PETSc's would."""


class SolverStore:
    """Each operator has a home batch, whose solver is kept for good if it fits.

    Reading one lane takes as long as reading its whole batch, so operators that are used apart from their homes get
    copies. Those make way for newer ones. A solver that finds no room stays only until the next is made.
    """

    def __init__(self, budget: float) -> None:
        self.budget, self.kept_bytes, self.copied_bytes = budget, 0.0, 0.0
        self.kept: dict[Batch, Solver] = {}
        self.has_overflowed = False
        """Whether some solver has found no room, and so is built again for each use."""
        self._copies: dict[Batch, Solver] = {}  # The least recently used comes first.
        self._passing: dict[Batch, Solver] = {}

    @property
    def room(self) -> float:
        """The bytes of the budget that are left."""
        return self.budget - self.kept_bytes - self.copied_bytes

    def find(self, batch: Batch) -> Solver | None:
        """If there is none, the caller will make one, so the passing solver is dropped to make room."""
        solver = self.kept.get(batch) or self._passing.get(batch)
        if solver is None and batch in self._copies:
            solver = self._copies[batch] = self._copies.pop(batch)
        if solver is None:
            self._passing.clear()
        return solver

    def add_home(self, batch: Batch, solver: Solver) -> None:
        if solver.bytes <= self.room and (isinstance(solver, Factors) or solver.may_be_kept):
            self.kept[batch] = solver
            self.kept_bytes += solver.bytes
        else:
            self._passing, self.has_overflowed = {batch: solver}, True

    def add_copy(self, batch: Batch, solver: Solver) -> None:
        allowed = min(self.budget - self.kept_bytes, max(COPIED_SHARE * self.kept_bytes, costs.ALWAYS_AFFORDABLE / 2))
        if solver.bytes > allowed:
            self._passing, self.has_overflowed = {batch: solver}, True
            return
        while self.copied_bytes + solver.bytes > allowed:
            self.copied_bytes -= self._copies.pop(next(iter(self._copies))).bytes
        self._copies[batch] = solver
        self.copied_bytes += solver.bytes

    def drop(self, batch: Batch) -> None:
        """A home batch's solver, wherever it is."""
        self._passing.pop(batch, None)
        if batch in self.kept:
            self.kept_bytes -= self.kept.pop(batch).bytes

    def keep_only(self, batches: list[Batch]) -> None:
        for batch in [*self.kept, *self._passing]:
            if batch not in batches:
                self.drop(batch)
        self._copies.clear()
        self.copied_bytes = 0.0
