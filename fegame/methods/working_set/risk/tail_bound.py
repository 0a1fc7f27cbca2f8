"""A CVaR constraint: the cuts of `cuts.py` with θ = 0, on each sample's largest breach.

While the tail has few samples, each sample is a cell, and a cut is one of its inequalities. A larger tail is dealt out
to a fixed number of cells, and a cut is then the mean of one inequality from each of a cell's samples in the tail.
"""

from collections import Counter

import numpy as np
import scipy.sparse

from fegame.core import risk as measures
from fegame.core.risk import CVaR
from fegame.core.scenarios import Breaches
from fegame.methods.working_set.dense.jacobian_model import JacobianModel
from fegame.methods.working_set.dense.rows import IDLE_ROWS, MAX_DROPS, DenseRows
from fegame.methods.working_set.dense.solver import FIRST_ROWS
from fegame.methods.working_set.risk.cuts import Cut, Cuts
from fegame.methods.working_set.risk.term import Term, TermRows, Unknowns

LARGEST_SMALL_TAIL, CELLS = 160, 96
"""A tail of more samples than the first number is dealt out to so many cells."""
SPARE_SHARE, SPARE_SAMPLES = 1.25, 4
"""Rows are made for so many times the samples in the tail, and so many more, since its members change."""
MOST_WARM_CUTS = 1000
"""Of those that a stored multiplier is taken apart into. The rest come back if they are needed."""
SHORTEST = 1e-2
"""No row is scaled up by more, relative to the longest. Even one that no control reaches takes up room in the tail."""


class TailBound(Term):
    def __init__(self, lender: DenseRows, model: JacobianModel, constraint: int, risk: CVaR) -> None:
        super().__init__(lender, model)
        self.scenarios, self.constraint, self.risk = self.game.scenarios, constraint, risk
        caps = measures.caps(risk, self.scenarios.weights)
        samples = np.arange(self.scenarios.count)
        self.has_small_tail = bool(np.searchsorted(np.cumsum(np.sort(caps[caps > 0])), 1) <= LARGEST_SMALL_TAIL)
        self.cuts = Cuts(caps, samples if self.has_small_tail else samples % CELLS)
        self.breached_at_nodes: Breaches | None = None
        """With the allowances, where the caller has worked them out."""
        self._longest, self._is_fitted = 0.0, False
        self._times_dropped: Counter[bytes] = Counter()

    @property
    def binds(self) -> bool:
        return bool(self.rows.multipliers.any())

    def start(self, indices: np.ndarray, multipliers: np.ndarray) -> None:
        """From the multipliers of single inequalities."""
        samples = self.scenarios.numbering.locate(indices)[0]
        kept = (self.cuts.caps[samples] > 0) & (self.scenarios.limits(indices) < np.inf) & (multipliers > 0)
        cuts, multipliers = self.cuts.taken_apart(samples[kept], indices[kept], multipliers[kept])
        strongest = np.argsort(-multipliers, kind="stable")[:MOST_WARM_CUTS]
        self._add([cuts[k] for k in strongest], multipliers[strongest])

    def binding(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of that."""
        binding = np.flatnonzero(self.rows.multipliers)
        indices, shares = self._shares([self.cuts.held[k] for k in binding])
        return indices, self.rows.multipliers[binding] @ shares

    def observe(self, x: np.ndarray, breaches: Breaches) -> None:
        """Note each sample's largest breach."""
        self.x, self.peaks = x, np.where(self.cuts.caps > 0, breaches.peaks[self.constraint], -np.inf)
        self.value = measures.value(self.risk, self.peaks, self.scenarios.weights)
        self.quantile = measures.quantile(self.risk, self.peaks, self.scenarios.weights)
        if not (self._is_fitted and self.binds) and self.value > -np.inf:
            self.cuts.fit_excesses(self.peaks, self.quantile)
            if self.binds:
                self.cuts.drop_excesses_of_ties(self.rows.multipliers, breaches.effect_sizes[self.constraint])

    def allowances(self) -> np.ndarray:
        """By how much each sample may breach its bounds. Infinite where it is no use to look at single nodes."""
        if self.has_small_tail and self.binds:
            return self.cuts.threshold + self.cuts.excesses
        return np.full(self.scenarios.count, np.inf)

    def breach(self) -> float:
        """With a multiplier, it is not enough that the CVaR keeps its bound: no cut may be violated."""
        if not self.binds:
            return self.value
        return max(self.value, float(self.cuts.violations(self.peaks, self.peaks > self.cuts.threshold).max()))

    def error(self) -> float:
        return self.game.breach_error(self.breach())

    def error_rates(self) -> tuple[float, float]:
        of_multipliers = float(self.rows.lengths.max() / self.game.gradient_scales(self.x).max())
        return self.game.breach_error(1.0), of_multipliers

    def unknowns(self) -> Unknowns:
        excesses = self.cuts.excesses[self.cuts.used_cells]
        return Unknowns(excesses, np.zeros(excesses.size), self.cuts.incidence())

    def accept(self, multipliers: np.ndarray, unknowns: np.ndarray) -> None:
        self.rows.multipliers, self._is_fitted = multipliers, True
        self.cuts.set_excesses(unknowns)

    def refine(self, tolerance: float) -> bool:
        if self.error() <= tolerance:
            return False
        cuts = self.cuts
        peaks = self.peaks
        allowed = self.game.breach_allowed(tolerance)
        new = []
        for chosen in self._candidates():
            if self.binds:  # Otherwise the whole tail is needed: with less, the threshold could sink without end.
                chosen &= (cuts.violations(peaks, chosen) > allowed)[cuts.cells]
            indices = np.zeros(peaks.size, dtype=np.int64)
            indices[chosen] = self.scenarios.inequalities.peak_indices(
                self.game.strategies(self.x), self.constraint, np.flatnonzero(chosen)
            )
            new += [Cut(samples, indices[samples]) for samples in cuts.subsets(chosen)]
        new = cuts.new(new + self._at_other_nodes(allowed))
        self._add(new, np.zeros(len(new)))
        return bool(new)

    def drop_idle(self, slacks: np.ndarray) -> None:
        """Drop the cuts that are furthest from binding."""
        if not self.binds:
            return
        may_go = np.array([self._times_dropped[cut.key()] < MAX_DROPS for cut in self.cuts.held])
        idle = np.flatnonzero(may_go & (self.rows.multipliers == 0))
        staying = max(IDLE_ROWS, np.count_nonzero(self.rows.multipliers) // 2)
        dropped = idle[np.argsort(slacks[idle], kind="stable")][staying:]
        self._times_dropped.update(self.cuts.held[k].key() for k in dropped)
        kept = ~np.isin(np.arange(len(self.rows)), dropped)
        self._keep(kept)
        self.cuts.held = [cut for cut, stays in zip(self.cuts.held, kept, strict=True) if stays]
        self.cuts.set_excesses(self.cuts.excesses[self.cuts.used_cells])

    def for_proof(self, multipliers: np.ndarray) -> np.ndarray:
        return self.cuts.within_caps(multipliers)

    def describe(self, row: int) -> str:
        place = self.scenarios.inequalities.describe(self.rows.indices[row])
        return f"the CVaR({self.risk.level:g}) of the breaches, whose tail includes {place}"

    def _candidates(self) -> list[np.ndarray]:
        """Sets of samples, whose part in each cell makes a cut."""
        peaks, caps = self.peaks, self.cuts.caps
        if not self.has_small_tail:
            return [peaks >= self.quantile] + [peaks > self.cuts.threshold] * self.binds
        order = np.argsort(-peaks, kind="stable")
        count = int(SPARE_SHARE * np.searchsorted(np.cumsum(caps[order]), 1)) + 1 + SPARE_SAMPLES
        if self.binds:
            order = np.argsort(self.cuts.excesses - peaks, kind="stable")
        return [np.isin(np.arange(peaks.size), order[:count]) & (peaks > -np.inf)]

    def _at_other_nodes(self, allowed: float) -> list[Cut]:
        """Where the bound binds on a whole patch, one node a sample would take too many rounds."""
        breaches, numbering = self.breached_at_nodes, self.scenarios.numbering
        if breaches is None:
            return []
        sides, nodes = np.nonzero(breaches.by_node > allowed)
        indices = numbering.index(breaches.worst_sample[sides, nodes], sides, nodes)
        is_own = self.scenarios.constraint_of(indices) == self.constraint
        indices = indices[is_own & ~np.isin(indices, self.rows.indices)]
        if indices.size:
            most = max(FIRST_ROWS, int(np.count_nonzero(self.rows.multipliers)))
            indices = self.lender.choose(indices, breaches, most)
        return [Cut(*pair) for pair in zip(numbering.locate(indices)[0][:, None], indices[:, None], strict=True)]

    def _shares(self, cuts: list[Cut]) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The inequalities in these cuts, and cuts × inequalities: their shares."""
        entries = np.concatenate([np.empty(0, dtype=np.int64), *(cut.indices for cut in cuts)])
        indices, columns = np.unique(entries, return_inverse=True)
        shares = np.concatenate([np.empty(0), *map(self.cuts.shares, cuts)])
        starts = np.cumsum([0, *(cut.indices.size for cut in cuts)])
        return indices, scipy.sparse.csr_array((shares, columns, starts), shape=(len(cuts), indices.size))

    def _add(self, new: list[Cut], multipliers: np.ndarray) -> None:
        if not new:
            return
        game = self.game
        indices, shares = self._shares(new)
        vectors = self.lender.store.mixed_inequalities(indices, shares) / game.unit
        lengths = np.linalg.norm(vectors, axis=1)
        self._longest = max(self._longest, float(lengths.max()))
        natural_length = game.state_size / (game.natural_length or 1) or 1  # For when no control reaches any row.
        lengths = np.maximum(lengths, SHORTEST * self._longest or natural_length)
        vectors /= lengths[:, None]
        if len(self.rows) == 0:
            self.compliance = self._compliance_of(vectors)
        slots = self.lender.lend(vectors)
        rows = TermRows(
            slots=slots,
            force_slots=slots,
            indices=np.array([cut.indices[0] for cut in new]),
            lengths=lengths,
            limits=shares @ self.scenarios.limits(indices),
            softness=np.zeros(len(new)),
            equations=np.zeros(len(new), dtype=bool),
            multipliers=multipliers,
        )
        self.rows = self.rows.joined(rows)
        self.cuts.held += new
