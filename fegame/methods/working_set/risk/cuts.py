"""CVaR as a set of linear inequalities, whose number does not grow with that of the samples.

CVaR(Z) ≤ θ holds if Σ_m cap_m max(Z_m − t, 0) ≤ θ − t for some threshold t. The samples are divided into cells. Cell g
has the mass M_g = Σ cap_m and an excess e_g ≥ 0, so that t = θ − Σ M_g e_g. Each subset A of a cell gives a cut,

    Σ_A cap_m Z_m / M_A  ≤  t + e_g M_g / M_A.

All cuts together are exact. Few are needed: one for each cell in the tail, and another for each tie. A cell of one
sample has the familiar Z_m ≤ t + e_m. A cut's multiplier λ gives its samples the weights λ cap_m / M_A.

A constraint's Z_m is the largest of many linear functions, so there a cut also names one of these for each sample.
"""

from typing import NamedTuple

import numpy as np

SLIVER = 1e-10
"""When weights are taken apart into cuts, such a share of their sum is rounding error."""


class Cut(NamedTuple):
    samples: np.ndarray  # ascending, and all in one cell
    indices: np.ndarray  # the linear function of each

    def key(self) -> bytes:
        return self.indices.astype(np.int64).tobytes()


class Cuts:
    def __init__(self, caps: np.ndarray, cells: np.ndarray) -> None:
        """`cells` numbers each sample's cell from zero."""
        self.caps = caps
        self.cells = cells
        self.masses = np.bincount(cells, caps)
        self.excesses, self.bound = np.zeros(self.masses.size), 0.0  # e and θ
        self.held: list[Cut] = []

    @property
    def threshold(self) -> float:
        return float(self.bound - self.masses @ self.excesses)

    @property
    def used_cells(self) -> np.ndarray:
        """Those with a cut. No other has an excess."""
        return np.unique(self.cells_of(self.held))

    def cells_of(self, cuts: list[Cut]) -> np.ndarray:
        return np.array([self.cells[cut.samples[0]] for cut in cuts], dtype=int)

    def masses_of(self, cuts: list[Cut]) -> np.ndarray:
        return np.array([self.caps[cut.samples].sum() for cut in cuts])

    def shares(self, cut: Cut) -> np.ndarray:
        return self.caps[cut.samples] / self.caps[cut.samples].sum()

    def incidence(self) -> np.ndarray:
        """cuts × used cells: how the excesses raise the right sides."""
        used, cells = self.used_cells, self.cells_of(self.held)
        return self.masses[used] * ((cells[:, None] == used) / self.masses_of(self.held)[:, None] - 1)

    def new(self, cuts: list[Cut]) -> list[Cut]:
        """Those that are not held, each once."""
        held = {cut.key() for cut in self.held}
        return [cut for key, cut in {cut.key(): cut for cut in cuts}.items() if key not in held]

    def set_excesses(self, values: np.ndarray) -> None:
        """Of the used cells."""
        self.excesses[:] = 0
        self.excesses[self.used_cells] = values

    def fit_excesses(self, values: np.ndarray, threshold: float) -> None:
        """The least ones that these values of Z need."""
        used = self.used_cells
        self.set_excesses(self._sums(np.maximum(values - threshold, 0))[used] / self.masses[used])

    def drop_excesses_of_ties(self, multipliers: np.ndarray, size: float) -> None:
        """A cell with less than its full weight lies at the threshold, and what it has above that is only error.

        Left as an excess, however small, it would call for the full weight. `size` is that of Z's changes.
        """
        self.excesses[self.excesses < size * (1 - self._fills(multipliers))] = 0

    def violations(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """For each cell, by how much the cut of its chosen samples is violated."""
        masses = self._sums(chosen)
        sums = self._sums(np.where(chosen, values - self.threshold, 0))
        return np.divide(
            sums - self.masses * self.excesses, masses, out=np.full(masses.size, -np.inf), where=masses > 0
        )

    def subsets(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The chosen samples, by cell."""
        samples = np.flatnonzero(chosen)
        samples = samples[np.argsort(self.cells[samples], kind="stable")]
        return np.split(samples, np.flatnonzero(np.diff(self.cells[samples])) + 1) if samples.size else []

    def taken_apart(
        self, samples: np.ndarray, indices: np.ndarray, weights: np.ndarray
    ) -> tuple[list[Cut], np.ndarray]:
        """Cuts and multipliers that give these linear functions these weights.

        Each sample's weights, over its cap, are stacked into a column. Every layer of a cell's columns is a cut.
        """
        order = np.lexsort((indices, samples, self.cells[samples]))
        samples, indices, heights = samples[order], indices[order], (weights / self.caps[samples])[order]
        cuts, multipliers, sliver = [], [], SLIVER * weights.sum()
        for entries in np.split(np.arange(samples.size), np.flatnonzero(np.diff(self.cells[samples])) + 1):
            tops = np.cumsum(heights[entries])
            is_first = np.diff(samples[entries], prepend=-1) != 0
            tops -= np.maximum.accumulate(np.where(is_first, tops - heights[entries], 0))
            levels = np.unique(tops)
            levels = levels[np.diff(levels, append=np.inf) > sliver]
            for thickness, level in zip(np.diff(levels, prepend=0), levels, strict=True):
                middle = level - thickness / 2
                layer = entries[(tops - heights[entries] < middle) & (middle <= tops)]
                if thickness > sliver and layer.size:
                    cuts.append(Cut(samples[layer], indices[layer]))
                    multipliers.append(thickness * self.caps[samples[layer]].sum())
        return cuts, np.array(multipliers)

    def within_caps(self, multipliers: np.ndarray) -> np.ndarray:
        """Multipliers near these under which no cell weighs more than its cap allows, or zeros if there are none."""
        cells, total = self.cells_of(self.held), multipliers.sum()
        if not total > 0:
            return np.zeros(multipliers.size)
        weights, fills = np.bincount(cells, multipliers, self.masses.size) / total, self._fills(multipliers)
        most = np.divide(weights, fills, out=np.zeros(weights.size), where=fills > 0)
        if most.sum() < 1 - SLIVER:
            return np.zeros(multipliers.size)
        allowed = np.minimum(weights, most)
        allowed += (most - allowed) * min((1 - allowed.sum()) / ((most - allowed).sum() or 1), 1)
        return multipliers * np.divide(allowed, weights, out=np.zeros(weights.size), where=weights > 0)[cells]

    def _fills(self, multipliers: np.ndarray) -> np.ndarray:
        """The share of its cap that the heaviest sample of each cell may get from these multipliers."""
        heights = multipliers / self.masses_of(self.held)
        return np.bincount(self.cells_of(self.held), heights, self.masses.size) / multipliers.sum()

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, self.caps * values, self.masses.size)
