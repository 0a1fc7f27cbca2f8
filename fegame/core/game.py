"""The game protocol: all that a method may know about a game."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py.PETSc import Vec

from fegame.core import vectors
from fegame.core.vectors import Profile
from fegame.errors import InputError
from fegame.mpi import runtime


class Known(NamedTuple):
    """The states of some samples, one a row, at the stacked strategies x. Neither is ever written to."""

    x: np.ndarray
    states: np.ndarray


@dataclass
class Point:
    """A candidate equilibrium: the strategies x and the shared multiplier λ."""

    strategies: Profile
    multiplier: Vec
    branch: Known | None = None
    """Where a PDE may have several solutions for one x, those of this rank's samples say which are meant."""


class Game(ABC):
    """A game with a shared linear constraint, on PETSc vectors.

    Player i minimises J_i(x) + φ_i(x_i) subject to A x ∈ K. A method looks for x and λ with
    0 ∈ P(x) + ∂φ(x) + Aᵀλ and λ ∈ N_K(A x), where P stacks the players' own gradients.

    Inner products are Euclidean, so a game with a diagonal metric works in scaled coordinates. Strategies are passed
    as lists with one vector a player. Every method here is collective over `comm`.

    Attributes:
        comm: the MPI communicator of the ranks that solve the game together. A subclass sets it.
    """

    comm: MPI.Comm = MPI.COMM_WORLD

    @abstractmethod
    def create_strategies(self) -> Profile:
        """One new vector a player: either spread over `comm`, or sequential and the same on every rank."""

    @abstractmethod
    def create_shared(self) -> Vec:
        """A new vector of the space that holds A x."""

    @abstractmethod
    def pseudo_gradient(self, x: Profile, out: Profile) -> None:
        """Write P(x) into the strategies `out`, for the strategies `x`."""

    @abstractmethod
    def apply(self, x: Profile, out: Vec) -> None:
        """Write A x into the shared vector `out`, for the strategies `x`."""

    @abstractmethod
    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        """Write Aᵀ y into the strategies `out`, for the shared vector `y`."""

    @abstractmethod
    def project(self, y: Vec) -> None:
        """Replace the shared vector `y` by its projection onto K."""

    def prox(self, player: int, x: Vec, step: float) -> None:
        """Replace `x` by the minimiser of `step` φ(·) + ½‖· − x‖², for the φ of this `player`. The default is φ = 0."""
        return

    def objectives(self, x: Profile) -> np.ndarray | None:
        """Each player's objective at the strategies `x`, for the result. No method needs them."""
        return None

    def gram(self, x: Profile, out: Profile) -> None:
        """Write AᵀA x into `out`, for the strategies `x`. A game overrides this only to be faster."""
        self.apply(x, self._shared_scratch)
        self.apply_adjoint(self._shared_scratch, out)

    @cached_property
    def _shared_scratch(self) -> Vec:
        return self.create_shared()


VIOLATION_THRESHOLD = 1e-6
"""A breach counts towards `violation_probability` when it exceeds this share of the states' size."""

PROJECTING_STEP = 1e-100
"""As the step tends to zero, a proximal map becomes the projection onto the domain of its φ."""


def origin(game: Game) -> Point:
    """x = 0 and λ = 0, in new vectors."""
    return Point(vectors.zeros_like(game.create_strategies()), vectors.zero_like(game.create_shared()))


def checked_game(game: Any) -> Game:
    if not isinstance(game, Game):
        raise InputError(f"game must be a PDEGame, a FiniteGame or another fegame.Game, not a {type(game).__name__}")
    runtime.checked_comm(game.comm)
    return game
