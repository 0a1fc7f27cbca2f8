"""A low-rank model of K, the part of the Jacobian that takes a sweep to apply, from a few samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fegame.core import vectors
from fegame.core.scenarios import Panel, Scenarios

MAX_RANK = 1024
"""For all players together."""
PANEL_SIZE = 8
BASIS_PANEL_SIZE = 2
CUTOFF = 0.1
"""Modes of K are left out when they are weaker than this share of the player's cost."""


class Basis:
    """Orthonormal rows for each player, acting as one block-diagonal matrix Q."""

    def __init__(self, rows: list[np.ndarray]) -> None:
        self.rows = rows
        self.modes = vectors.slices([len(each) for each in rows])
        self.blocks = vectors.slices([each.shape[1] for each in rows])
        self.rank = self.modes[-1].stop

    def project(self, x: np.ndarray) -> np.ndarray:
        """Q x, of a vector or of columns."""
        return np.concatenate([rows @ x[block] for rows, block in zip(self.rows, self.blocks, strict=True)])

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Qᵀ coefficients"""
        return np.concatenate([coefficients[modes] @ rows for rows, modes in zip(self.rows, self.modes, strict=True)])

    def scaled(self, columns: np.ndarray, scales: np.ndarray) -> "Basis":
        """The marked columns, each times its scale."""
        pairs = zip(self.rows, self.blocks, strict=True)
        return Basis([rows.compress(columns[block], axis=1) * scales[block][columns[block]] for rows, block in pairs])

    def gram(self) -> np.ndarray:
        return scipy.linalg.block_diag(*(rows @ rows.T for rows in self.rows))


@dataclass
class LowRank:
    """K ≈ Qᵀ core Q, in units where each player's cost is 1: x = ξ / `unit`."""

    basis: Basis
    core: np.ndarray
    unit: np.ndarray

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.basis.expand(self.core @ self.basis.project(x))

    @cached_property
    def stiffness(self) -> float:
        """About the norm of the whole Jacobian."""
        return 1 + float(np.abs(self.core).max(initial=0))

    @cached_property
    def strong_part(self) -> "LowRank":
        """Without the modes that are weaker than the cost."""
        strengths = self.core @ self.core.T + self.core.T @ self.core
        spectra = [np.linalg.eigh(strengths[modes, modes]) for modes in self.basis.modes]
        turn = Basis([directions[:, squares > 1].T for squares, directions in spectra])
        rows = [own_turn @ own for own_turn, own in zip(turn.rows, self.basis.rows, strict=True)]
        return LowRank(Basis(rows), turn.project(turn.project(self.core).T).T, self.unit)


def build_model(scenarios: Scenarios) -> LowRank:
    lower, upper = scenarios.box
    moves = [scenarios.coupled and (lower[block] < upper[block]).any() for block in scenarios.blocks]
    weights, sizes = scenarios.influence()
    basis_panel, rng = _panel(weights, sizes, BASIS_PANEL_SIZE), np.random.default_rng(0)
    rows, costs = [], []
    for player, block in enumerate(scenarios.blocks):
        most = min(block.stop - block.start, MAX_RANK // sum(moves)) if moves[player] else 0
        own, cost = _dominant_modes(scenarios, basis_panel, player, most, rng)
        rows.append(own)
        costs.append(cost)
    core = scenarios.projected_coupling(_panel(weights, sizes, PANEL_SIZE), rows)
    units = np.sqrt(costs)
    mode_units = np.repeat(units, [len(own) for own in rows])
    return LowRank(Basis(rows), core / np.outer(mode_units, mode_units), np.repeat(units, [r.shape[1] for r in rows]))


def _panel(weights: np.ndarray, sizes: np.ndarray, most: int) -> Panel:
    """Strata of equal influence, each stood for by its middle sample, so that heavy tails get their say."""
    influence = weights * sizes
    if len(weights) <= most or not influence.any():
        return dict(enumerate(weights[:most].tolist()))
    # Rounded, so that ties between samples break alike on any number of ranks.
    order = np.argsort((sizes / sizes.max()).astype(np.float32), kind="stable")
    stratum = influence.sum() / most
    chosen = order[np.searchsorted(np.cumsum(influence[order]), (np.arange(most) + 0.4999) * stratum)]
    samples, repeats = np.unique(chosen, return_counts=True)
    return dict(zip(samples.tolist(), (repeats * stratum / sizes[samples]).tolist(), strict=True))


def _dominant_modes(
    scenarios: Scenarios, panel: Panel, player: int, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A randomised range finder, which stops once new directions are weak. Also gives a positive cost."""
    block = scenarios.blocks[player]
    rows, cost = np.empty((0, block.stop - block.start)), float(scenarios.cost[block.start])
    while len(rows) < most:
        probes = rng.standard_normal((min(max(8, len(rows) // 2), most - len(rows)), rows.shape[1]))
        images = scenarios.sensitivity(panel, player, probes) / np.sqrt(len(probes))
        cost = max(cost, 1e-11 * float(np.linalg.norm(images)))
        for _ in range(2):
            images -= (images @ rows.T) @ rows
        _, strengths, directions = np.linalg.svd(images, full_matrices=False)
        rows = np.vstack([rows, directions[strengths > 1e-3 * CUTOFF * cost]])
        if strengths[0] <= CUTOFF * cost or strengths[-1] <= 1e-3 * CUTOFF * cost:
            break
    return rows, cost or 1.0


class Secants:
    """Corrects the model to be exact along every step taken, which each sweep makes possible for free."""

    def __init__(self, model: LowRank) -> None:
        self.model = model
        strengths, modes = np.linalg.eigh((model.core + model.core.T) / 2)
        # Errors sit in the strong modes, so steps are compared in the energy that these dominate.
        self.energy = LowRank(model.basis, modes * np.abs(strengths) @ modes.T, model.unit)
        self.steps, self.duals, self.errors = (np.empty((0, model.unit.size)) for _ in range(3))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.model.apply(x) + (self.duals @ x) @ self.errors

    def learn(self, step: np.ndarray, image: np.ndarray) -> None:
        new = step - (self.duals @ step) @ self.steps
        dual = new + self.energy.apply(new)
        if new @ dual > 1e-6 * (step @ (step + self.energy.apply(step))):
            self.errors = np.vstack([self.errors, image - self.apply(step)])
            self.steps, self.duals = np.vstack([self.steps, new]), np.vstack([self.duals, dual / (new @ dual)])
