"""The working set: the few inequalities of the shared constraint that the inner solve sees."""

from collections import Counter

import numpy as np
from petsc4py import PETSc

from fegame.core.scenarios import Scenarios, SparseRows, Survey
from fegame.errors import InfeasibleError
from fegame.methods.method import Unsuited
from fegame.methods.working_set.low_rank import LowRank

DENSE_ENTRIES = 2**26
"""The most entries of all dense rows together."""
SPARSE_ENTRIES = 2**30
SPARSE_FAMILIES = 64


class Rows:
    """Inequalities R ξ ≤ limits, with rows of unit length. Those held dense come first.

    A family is a set of samples whose rows are multiples of each other's. Once a family has many rows, all of them are
    held implicitly, through its PDE.
    """

    def __init__(self, scenarios: Scenarios, model: LowRank) -> None:
        self.scenarios, self.model, self.unit = scenarios, model, model.unit
        self.family, self.scales = scenarios.families()
        self.names = np.empty(0, dtype=np.int64)
        self.lengths, self.limits, self.forces = np.empty(0), np.empty(0), np.empty(0)
        self.equations = np.empty(0, dtype=bool)
        self.dense = np.empty((0, self.unit.size))
        self.sparse: dict[int, SparseRows] = {}
        self.threshold = np.inf  # Smaller breaches do not count, for now.
        self.softness = 0.0  # A row gives way by this much for each unit of force.
        self._times_dropped: Counter[int] = Counter()
        self._rng = np.random.default_rng(0)

    def __len__(self) -> int:
        return self.names.size

    @property
    def implicit(self) -> slice:
        return slice(len(self.dense), len(self))

    def slacks(self, x: np.ndarray, forces: np.ndarray) -> np.ndarray:
        limits = self.limits + self.softness * forces
        if not self.sparse:
            return limits - self.dense @ x
        implicit = self.scenarios.apply_rows(self.names[self.implicit], x / self.unit) / self.lengths[self.implicit]
        return limits - np.concatenate([self.dense @ x, implicit])

    def miss(self, slacks: np.ndarray, forces: np.ndarray) -> float:
        """In the units of the state: no slack may be negative, and a row with a force has to be tight."""
        return (np.where((forces != 0) | self.equations, np.abs(slacks), -slacks) * self.lengths).max(initial=0)

    def pull(self, forces: np.ndarray) -> np.ndarray:
        """Rᵀ forces"""
        pulled, implicit = forces[: len(self.dense)] @ self.dense, self.implicit
        if self.sparse:
            pulled += self.scenarios.pull_rows(self.names[implicit], (forces / self.lengths)[implicit]) / self.unit
        return pulled

    def grow(self, survey: Survey, threshold: float) -> bool:
        """Add some of the inequalities that are breached by more than `threshold`, if there are any."""
        self.threshold = threshold
        sides, nodes = np.nonzero(survey.worst > -survey.worst.max())
        names = self.scenarios.name(survey.culprit[sides, nodes], sides, nodes)
        # Neighbours are nearly the same row. Take the local peaks first, then a scatter that leans to large breaches.
        pattern = self.scenarios.neighbours
        around = np.maximum.reduceat(survey.worst[:, pattern.indices], pattern.indptr[:-1], axis=1)[sides, nodes]
        breach = survey.worst[sides, nodes]
        priority = breach * np.where(breach >= around, 1e9, self._rng.random(survey.worst.shape)[sides, nodes] ** 4)
        breached = np.flatnonzero(self._is_new(names) & (breach > threshold))
        if breached.size:
            self.add(names[breached[np.argsort(-priority[breached])][: max(100, np.count_nonzero(self.forces))]])
            # On the sparse side rows are free, so it takes all that might come to bind.
            self.add(names[self._is_new(names) & self._is_sparse(names)])
        return breached.size > 0

    def add(self, names: np.ndarray, forces: np.ndarray | None = None) -> None:
        """`forces` are for rows in the units of the state."""
        forces = np.zeros(names.size) if forces is None else forces
        self._make_room(names)
        sparse = self._is_sparse(names)
        if not sparse.all():
            rows = self.scenarios.rows(names[~sparse]) / self.unit
            lengths = np.linalg.norm(rows, axis=1)
            kept = self._insert(len(self.dense), names[~sparse], lengths, forces[~sparse])
            self.dense = np.vstack([self.dense, rows[kept] / lengths[kept, None]])
        if sparse.any():
            probes = self._rng.standard_normal((8, self.unit.size)) / self.unit
            lengths = np.sqrt(np.mean([self.scenarios.apply_rows(names[sparse], p) ** 2 for p in probes], axis=0))
            self._insert(len(self), names[sparse], lengths, forces[sparse])

    def shrink(self, slacks: np.ndarray) -> None:
        """Drop the dense rows that are furthest from binding. None goes more than twice, so the set cannot cycle."""
        forces, names = self.forces[: len(self.dense)], self.names[: len(self.dense)]
        times_dropped = np.array([self._times_dropped[name] for name in names.tolist()])
        idle = np.flatnonzero((forces == 0) & (times_dropped < 2))
        dropped = idle[np.argsort(slacks[idle], kind="stable")][max(20, np.count_nonzero(forces) // 2) :]
        self._times_dropped.update(names[dropped].tolist())
        self._rearrange(np.delete(np.arange(len(self)), dropped), len(self.dense) - dropped.size)

    def _is_new(self, names: np.ndarray) -> np.ndarray:
        return ~np.isin(names, np.concatenate([self.names, self._opposite(self.names[self.equations])]))

    def _opposite(self, names: np.ndarray) -> np.ndarray:
        samples, sides, nodes = self.scenarios.locate(names)
        return self.scenarios.name(samples, 1 - sides, nodes)

    def _is_sparse(self, names: np.ndarray) -> np.ndarray:
        return np.isin(self.family[self.scenarios.locate(names)[0]], list(self.sparse))

    def _make_room(self, new: np.ndarray) -> None:
        """Move the families with the most rows to the sparse side, as far as that makes a Newton step cheaper."""
        names = np.concatenate([self.names[: len(self.dense)], new[~self._is_sparse(new)]])
        ranking = Counter(self.family[self.scenarios.locate(names)[0]].tolist()).most_common(SPARSE_FAMILIES)
        ranking = ranking[: SPARSE_FAMILIES - len(self.sparse)]
        dense = names.size - np.cumsum([0, *(count for _, count in ranking)])
        cost = _step_cost(dense, len(self.sparse) + np.arange(dense.size), self.model, self.scenarios.fill)
        if np.isinf(cost).all():
            raise Unsuited(f"{names.size} inequalities in many samples are close to binding")
        if moved := ranking[: np.argmin(cost)]:
            self.sparse |= {family: self.scenarios.sparse_rows(family) for family, _ in moved}
            sparse = self._is_sparse(self.names)
            self._rearrange(np.argsort(sparse, kind="stable"), int(np.sum(~sparse)))

    def _rearrange(self, kept: np.ndarray, dense_count: int) -> None:
        self.dense = self.dense[kept[:dense_count]]
        self.names, self.lengths = self.names[kept], self.lengths[kept]
        self.limits, self.forces, self.equations = self.limits[kept], self.forces[kept], self.equations[kept]

    def _insert(self, position: int, names: np.ndarray, lengths: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Rows that no control reaches are left out, and an equation is held once. Returns which were kept."""
        kept, limits = lengths > 0, self.scenarios.limits(names)
        if (hopeless := names[~kept & (limits < -self.threshold)]).size:
            raise InfeasibleError(
                f"the game is infeasible: no control can mend the breach of {self.scenarios.describe(hopeless[0])}"
            )
        touching = limits + self.scenarios.limits(self._opposite(names)) <= 1e-13 * np.abs(limits)
        kept &= ~(touching & np.isin(self._opposite(names), names) & (self._opposite(names) > names))
        self.equations = np.insert(self.equations, position, touching[kept])
        self.names = np.insert(self.names, position, names[kept])
        self.lengths = np.insert(self.lengths, position, lengths[kept])
        self.limits = np.insert(self.limits, position, limits[kept] / lengths[kept])
        self.forces = np.insert(self.forces, position, (forces * lengths)[kept])
        return kept


def _step_cost(dense: np.ndarray, families: np.ndarray, model: LowRank, fill: float) -> np.ndarray:
    """The work of a Newton step for each control, in dense multiplications. The constants are measured, roughly."""
    controls, border = model.unit.size, dense + np.where(families > 0, model.strong_part.basis.rank, model.basis.rank)
    dense_work = border * (border + 600 + border**2 / controls)
    sparse_work = families**2 * (fill + 10) * (200 * fill * families + 4e4 + 300 * border)
    fits = dense * np.maximum(controls, dense) <= DENSE_ENTRIES
    fits &= 20 * families**2 * fill * controls <= SPARSE_ENTRIES
    fits &= (families == 0) | PETSc.Sys.hasExternalPackage("mumps")
    return np.where(fits, dense_work + sparse_work, np.inf)
