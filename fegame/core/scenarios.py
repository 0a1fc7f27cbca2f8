"""The finer protocol of a game whose shared constraints bound linear quantities, node by node, in each of many samples.

Second-order methods need more than `Game` offers: single rows of the constraint, and single samples. Strategies are
stacked NumPy arrays here. The equilibrium x and its multipliers λ solve

    0 ∈ P(x) + ∂φ(x) + Rᵀλ,      0 ≤ λ ⟂ limits − R x ≥ 0,      P(x) = cost ∘ (mass x) + T x + gradient_offset,

where φ holds a box and a weighted L¹ norm. The coupling T is mostly compact, and takes a sweep to apply.
Each row of R is an inequality: one side of the bounds, at one node, in one sample. A constraint's nodes are those of a
function space, or some points, or a single one for a functional. The nodes of all constraints are numbered together.

`Scenarios` holds the data, and four small protocols do the work: three here, and that of `core.equations`. Their
methods are collective, and give every rank the same value unless they say otherwise. A variant of a game is made with
`dataclasses.replace`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py.PETSc import Vec

from fegame.core.equations import Equations
from fegame.core.game import VIOLATION_THRESHOLD
from fegame.core.risk import CVaR, Risk

Subsample = Mapping[int, float | np.ndarray]
"""Samples that stand in for all, each with one weight, or with one for each player's cost."""


class Costs(ABC):
    """Z_mi(x), what player i loses in sample m. It is quadratic, and leaves out what it pays for its own control."""

    @abstractmethod
    def values(self, x: np.ndarray) -> np.ndarray:
        """samples × players"""

    @abstractmethod
    def gradient(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weights[m, i] ∇Z_mi, each in the entries of x that heed it. Samples without weight take no solve."""

    @abstractmethod
    def own_gradients(self, x: np.ndarray, samples: np.ndarray, players: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these pairs belong to this rank's samples, and their whole gradients ∇Z_mi as rows."""


class Coupling(ABC):
    """T = Σ_m p_m T_m."""

    @abstractmethod
    def apply(self, x: np.ndarray, subsample: Subsample | None = None) -> np.ndarray:
        """T x, from all samples or from these."""

    def apply_for(self, decider: int, x: np.ndarray) -> np.ndarray:
        """T x, of which only one player's entries need be right. A planner counts as player 0."""
        return self.apply(x)

    @abstractmethod
    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's weight p_m, and a rough size of its T_m."""

    @abstractmethod
    def direct(self) -> scipy.sparse.csr_array | None:
        """The part of T that passes through no PDE, if it has too many rows to be of low rank.

        The next two methods then leave it out.
        """

    def direct_norms(self) -> np.ndarray | float:
        """For each player, that of its own block of the part that passes through no PDE, however few its rows.

        The rest of T may cancel it, as in ∫ (y − u)² where y follows u. It then tells the size of rounding errors.
        """
        return 0.0

    @abstractmethod
    def sensitivity(self, subsample: Subsample, player: int, directions: np.ndarray) -> np.ndarray:
        """Apply to each row a symmetric operator whose dominant range holds the player's controls that anyone sees."""

    @abstractmethod
    def projected(self, subsample: Subsample, bases: list[np.ndarray]) -> np.ndarray:
        """The subsample's T between the rows of the players' bases."""


@dataclass
class Breaches:
    """How some samples lie against their bounds. A negative breach is a margin."""

    by_node: np.ndarray  # 2 × nodes: the largest breach of each side at each node
    worst_sample: np.ndarray  # 2 × nodes: the sample that has it
    peaks: np.ndarray  # constraints × samples: the largest breach
    norm: float  # the L² norm of all breaches, in `Game`'s shared space
    state_sizes: np.ndarray  # for each constraint, the root mean square of its quantities, or of the terms in them
    effect_sizes: np.ndarray  # and of what the controls add to them

    @property
    def by_sample(self) -> np.ndarray:
        return self.peaks.max(axis=0)

    @property
    def state_size(self) -> float:
        return float(self.state_sizes.max())

    @property
    def effect_size(self) -> float:
        return float(self.effect_sizes.max())

    @property
    def largest(self) -> float:
        return float(self.by_node.max())


class Inequalities(ABC):
    """R x ≤ limits, with each constraint in its own unit. Inequalities are given by their indices."""

    @abstractmethod
    def breaches(
        self, x: np.ndarray, samples: np.ndarray | None = None, allowances: np.ndarray | None = None
    ) -> Breaches:
        """Of the given samples, or of all. The allowances, constraints × samples, widen the bounds.

        A constraint that is the same in every sample shows in only one of them, whichever are given.
        """

    @abstractmethod
    def peak_indices(self, x: np.ndarray, constraint: int, samples: np.ndarray) -> np.ndarray:
        """For each of the samples, the inequality of this constraint that has the largest breach."""

    @abstractmethod
    def limits(self, indices: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def own_rows(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the inequalities belong to this rank's samples, and their rows of R."""

    def stateless_rows(self, indices: np.ndarray) -> scipy.sparse.csr_array:
        """Rows of R that hold no state. A game without `stateless_constraints` is never asked."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        """R x, without forming R."""

    @abstractmethod
    def apply_transpose(self, indices: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Rᵀ multipliers, without forming R."""

    def work_of_product(self, indices: np.ndarray) -> float:
        """Either of those two takes about as long as a product with so many stored entries on each rank.

        It is infinite if they are less accurate than such a product.
        """
        return np.inf

    @abstractmethod
    def metric(self, indices: np.ndarray) -> np.ndarray:
        """The factors that take these rows to `Game`'s shared space."""

    @abstractmethod
    def describe(self, index: int) -> str:
        """Names the bound, the sample and the place, for a message."""

    @abstractmethod
    def write_multiplier(self, indices: np.ndarray, multipliers: np.ndarray, out: Vec) -> None:
        """out ← the vector y of `Game`'s shared space with Aᵀy = Rᵀ multipliers"""

    @abstractmethod
    def read_multiplier(self, shared: Vec, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of that, for at most so many of the largest multipliers."""


@dataclass(frozen=True)
class Numbering:
    """An inequality's index is (2 sample + side) nodes + node, where side 0 is the lower bound and side 1 the upper."""

    samples: int
    nodes: int

    def index(self, samples: np.ndarray, sides: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index((samples, sides, nodes), (self.samples, 2, self.nodes))

    def locate(self, indices: np.ndarray | int) -> tuple[np.ndarray, ...]:
        """The samples, sides and nodes."""
        return np.unravel_index(indices, (self.samples, 2, self.nodes))

    def site(self, indices: np.ndarray) -> np.ndarray:
        """The side and the node as one number, whatever the sample."""
        return indices % (2 * self.nodes)

    def opposite(self, indices: np.ndarray) -> np.ndarray:
        samples, sides, nodes = self.locate(indices)
        return self.index(samples, 1 - sides, nodes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenarios:
    comm: MPI.Comm
    blocks: list[slice]  # each player's entries of x
    mass: scipy.sparse.csr_array  # close to the identity
    cost: np.ndarray
    gradient_offset: np.ndarray
    box: np.ndarray  # the lower and upper bounds of x
    sparsity: np.ndarray  # the weights of |x|
    weights: np.ndarray  # the samples' p_m
    risks: list[Risk | None]  # each player's risk measure; None is the mean
    cooperative: bool  # whether all entries of x heed every cost, and not only their owner's
    numbering: Numbering
    sections: list[slice]  # each constraint's nodes
    units: np.ndarray  # each constraint's unit, in the user's: breaches, limits and rows are multiples of it
    constraint_risks: list[CVaR | None]  # None where a constraint holds in every sample
    neighbours: scipy.sparse.csr_array  # which nodes share a cell
    costs: Costs
    coupling: Coupling
    inequalities: Inequalities
    equations: Equations
    stateless_constraints: tuple[int, ...] = ()  # those that bound the controls alone, node by node
    coupled: bool = True  # False stands for T = 0
    margin: float = 0.0  # widens the bounds of the constraints

    @property
    def count(self) -> int:
        return self.numbering.samples

    def heeding(self, player: int) -> slice:
        """The entries of x that are chosen to lower this player's cost."""
        return slice(None) if self.cooperative else self.blocks[player]

    def constraint_of(self, indices: np.ndarray) -> np.ndarray:
        """To which constraint each inequality belongs."""
        return np.searchsorted([nodes.stop for nodes in self.sections], indices % self.numbering.nodes, side="right")

    def is_stateless(self, indices: np.ndarray) -> np.ndarray:
        return np.isin(self.constraint_of(indices), self.stateless_constraints)

    def cost_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.cost * (self.mass @ x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The linear part of P."""
        own = self.cost_gradient(x)
        return own + self.coupling.apply(x) if self.coupled else own

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """P(x)"""
        return self.jacobian(x) + self.gradient_offset

    def breaches(
        self, x: np.ndarray, samples: np.ndarray | None = None, allowances: np.ndarray | None = None
    ) -> Breaches:
        found = self.inequalities.breaches(x, samples, allowances)
        return replace(found, by_node=found.by_node - self.margin, peaks=found.peaks - self.margin)

    def violation_thresholds(self, breaches: Breaches) -> np.ndarray:
        """For each constraint, the breach above which a sample counts as violating it, in the user's units."""
        return VIOLATION_THRESHOLD * breaches.state_sizes * self.units

    def limits(self, indices: np.ndarray) -> np.ndarray:
        return self.inequalities.limits(indices) + self.margin

    def rows_on_root(self, indices: np.ndarray) -> np.ndarray:
        """R on rank 0, and no rows elsewhere."""
        parts = self.comm.gather(self.inequalities.own_rows(indices)) or []
        rows = np.empty((indices.size if parts else 0, self.cost.size))
        for positions, part in parts:
            rows[positions] = part
        return rows


def prox(x: np.ndarray, box: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The proximal map of a box and a weighted L¹ norm."""
    shrunk = np.maximum(x - threshold, np.minimum(x + threshold, 0))
    return np.minimum(np.maximum(shrunk, box[0]), box[1])
