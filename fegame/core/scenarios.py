"""The finer protocol of a game whose shared constraint bounds a state, node by node, in each of many samples.

Second-order methods need more than `Game` offers: single rows of the constraint, and single samples. Strategies are
stacked NumPy arrays here. The pseudo-gradient is affine,

    P(x) = cost ∘ (mass x) + K x + gradient_offset,

with a compact K that takes a sweep over the samples to apply. One inequality of the shared constraint is named by the
integer `(2 sample + side) nodes + node`, where side 0 is the lower bound and side 1 the upper.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py.PETSc import Vec

from fegame.core.game import Game

Panel = dict[int, float]
"""A few samples with weights, standing in for all."""


@dataclass
class Survey:
    """How the states of some samples lie against their bounds. A negative breach is a margin."""

    worst: np.ndarray  # 2 × nodes: the largest breach of each side at each node
    culprit: np.ndarray  # 2 × nodes: the sample that has it
    peaks: np.ndarray  # each sample's largest breach
    breach_norm: float  # the L² norm of all breaches
    state_size: float  # the root mean square of the states
    effect_size: float  # and of what the controls add to them


@dataclass
class SparseRows:
    """The map from strategies to a family's states is `operator`⁻¹ `control`, times each sample's scale."""

    operator: scipy.sparse.csr_array
    control: scipy.sparse.csr_array


class Scenarios(ABC):
    """All methods are collective. Those that return large arrays give them to rank 0 alone."""

    comm: MPI.Comm
    count: int
    neighbours: scipy.sparse.csr_array  # which nodes share a cell
    fill: float  # the entries for each node in a sample's triangular factor
    blocks: list[slice]  # each player's entries of x
    mass: scipy.sparse.csr_array  # close to the identity
    cost: np.ndarray
    gradient_offset: np.ndarray
    box: np.ndarray  # the lower and upper bounds of x
    sparsity: np.ndarray  # the weights of |x|
    margin = 0.0  # widens the state bounds
    coupled = True  # False asks a method to leave K out

    @abstractmethod
    def coupling(self, x: np.ndarray) -> np.ndarray:
        """K x"""

    @abstractmethod
    def survey(self, x: np.ndarray, samples: np.ndarray | None = None) -> Survey:
        """Of the given samples, or of all."""

    @abstractmethod
    def rows(self, inequalities: np.ndarray) -> np.ndarray:
        """R, on rank 0, where the inequalities read R x ≤ limits in the units of the state."""

    @abstractmethod
    def limits(self, inequalities: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def apply_rows(self, inequalities: np.ndarray, x: np.ndarray) -> np.ndarray:
        """R x, without forming R."""

    @abstractmethod
    def pull_rows(self, inequalities: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Rᵀ forces, without forming R."""

    @abstractmethod
    def families(self) -> tuple[np.ndarray, np.ndarray]:
        """For each sample, the first of those whose rows are multiples of its own, and its scale."""

    @abstractmethod
    def sparse_rows(self, family: int) -> SparseRows: ...

    @abstractmethod
    def metric(self, inequalities: np.ndarray) -> np.ndarray:
        """The factors that take these rows from the units of the state to those of the shared space."""

    @abstractmethod
    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's weight, and a rough size of its unweighted part of K."""

    @abstractmethod
    def sensitivity(self, panel: Panel, player: int, directions: np.ndarray) -> np.ndarray:
        """Apply to each row a symmetric operator whose dominant range holds the player's controls that anyone sees."""

    @abstractmethod
    def projected_coupling(self, panel: Panel, bases: list[np.ndarray]) -> np.ndarray:
        """The panel's K between the rows of the players' bases."""

    @abstractmethod
    def describe(self, inequality: int) -> str:
        """Names the bound, the sample and the place, for a message. Not collective."""

    @abstractmethod
    def write_multiplier(self, inequalities: np.ndarray, forces: np.ndarray, out: Vec) -> None:
        """out ← the λ with Aᵀλ = Rᵀ forces"""

    @abstractmethod
    def read_multiplier(self, multiplier: Vec, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The inequalities and forces of at most so many of the largest entries of λ."""

    def name(self, samples: np.ndarray, sides: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index((samples, sides, nodes), (self.count, 2, self.neighbours.shape[0]))

    def locate(self, inequalities: np.ndarray | int) -> tuple[np.ndarray, ...]:
        """The samples, sides and nodes."""
        return np.unravel_index(inequalities, (self.count, 2, self.neighbours.shape[0]))


class ScenarioGame(Game):
    _scenarios: Scenarios


def prox(x: np.ndarray, box: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The proximal map of a box and a weighted L¹ norm."""
    shrunk = np.maximum(x - threshold, np.minimum(x + threshold, 0))
    return np.minimum(np.maximum(shrunk, box[0]), box[1])
