"""The game protocol: all that a method may know about a game."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py.PETSc import NormType, Vec

from fegame.core import vectors
from fegame.core.slack import Slack
from fegame.core.vectors import Profile
from fegame.errors import InputError


@dataclass
class Point:
    """A candidate equilibrium: the strategies x and the shared multiplier λ."""

    strategies: Profile
    multiplier: Vec


class Game(ABC):
    """A game with a shared linear constraint, on PETSc vectors.

    Player i minimises J_i(x) + φ_i(x_i) subject to A x ∈ K. A method looks for x and λ with
    0 ∈ P(x) + ∂φ(x) + Aᵀλ and λ ∈ N_K(A x), where P stacks the players' own gradients.

    Inner products are Euclidean, so a game with a diagonal metric works in scaled coordinates. Strategies are passed
    as lists with one vector a player. Every method here is collective over `comm`.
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
        """out ← P(x)"""

    @abstractmethod
    def apply(self, x: Profile, out: Vec) -> None:
        """out ← A x"""

    @abstractmethod
    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        """out ← Aᵀ y"""

    @abstractmethod
    def project(self, y: Vec) -> None:
        """y ← its projection onto K"""

    def prox(self, player: int, x: Vec, step: float) -> None:
        """x ← the minimiser of step φ(·) + ½‖· − x‖², for this player's φ. The default is φ = 0."""
        return

    def objectives(self, x: Profile) -> np.ndarray | None:
        """Each player's objective, for the result. No method needs them."""
        return None

    def gram(self, x: Profile, out: Profile) -> None:
        """out ← AᵀA x. A game overrides this only to be faster."""
        self.apply(x, self._shared_scratch)
        self.apply_adjoint(self._shared_scratch, out)

    @cached_property
    def _shared_scratch(self) -> Vec:
        return self.create_shared()

    # What follows is private to the package. The built-in games refine it.

    def _create_slack(self) -> Slack:
        return Slack(self)

    def _origin(self) -> Point:
        return Point(vectors.zeros_like(self.create_strategies()), vectors.zero_like(self.create_shared()))

    def _export_strategies(self, x: Profile) -> list[Any]:
        return [vectors.gather(block) for block in x]

    def _import_strategies(self, values: Any, out: Profile) -> None:
        sizes = [block.size for block in out]
        try:
            parts = [values] if np.isscalar(values) else list(values)
            stacked = np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])
            stacked = np.broadcast_to(stacked, sum(sizes))
        except (TypeError, ValueError):
            raise InputError(f"initial must be a result, or strategies of the sizes {sizes}") from None
        for block, own in zip(out, vectors.slices(sizes), strict=True):
            vectors.scatter(stacked[own], block)

    def _import_multiplier(self, source: "Game", multiplier: Vec, out: Vec) -> None:
        if multiplier.size == out.size:
            vectors.scatter(vectors.gather(multiplier), out)

    def _export_multiplier(self, multiplier: Vec, sample: int) -> Any:
        _only_sample(sample)
        return vectors.gather(multiplier)

    def _export_state(self, x: Profile, sample: int) -> Any:
        _only_sample(sample)
        self.apply(x, self._shared_scratch)
        return vectors.gather(self._shared_scratch)

    def _violation(self, x: Profile) -> tuple[float, float]:
        """The largest breach of the shared constraint, and the probability of one that counts."""
        image = self._shared_scratch
        self.apply(x, image)
        breach = image.copy()
        self.project(breach)
        breach.axpy(-1, image)
        largest = breach.norm(NormType.INFINITY)
        return largest, float(largest > VIOLATION_THRESHOLD * max(image.norm(NormType.INFINITY), 1))

    def _fingerprint(self) -> np.ndarray:
        """Rows of (value, magnitude) that tell this game from another, up to rounding, on any number of ranks."""
        x, weights, image = self.create_strategies(), self.create_strategies(), self.create_strategies()
        y, shared_weights = self.create_shared(), self.create_shared()
        vectors.fill_with_noise([*weights, shared_weights], seed=0)
        rows = []
        # Far-apart scales, so that the probes meet bounds wherever they lie.
        for scale in (1e-3, 1.0, 1e3, 1e6):
            for sign in (1, -1):
                vectors.combine(x, (sign * scale, weights))
                for player, block in enumerate(x):
                    self.prox(player, block, 1.0)
                rows.append((vectors.dot(x, weights), vectors.norm(x)))
                y.axpby(sign * scale, 0, shared_weights)
                self.project(y)
                rows.append((y.dot(shared_weights), y.norm()))
        self.apply(weights, y)
        rows.append((y.dot(shared_weights), y.norm()))
        # P may be undefined outside the players' own sets.
        for player, block in enumerate(x):
            block.array_w[:] = 2 + weights[player].array_r
            self.prox(player, block, 1.0)
        self.pseudo_gradient(x, image)
        rows.append((vectors.dot(image, weights), vectors.norm(image)))
        return np.array(rows)

    def _require_feasible(self) -> None:
        """Raise `InfeasibleError` if that is cheap to tell from the data alone."""
        return

    def _solve_counts(self) -> tuple[int, int]:
        """The PDE solves spent on set-up, and on everything so far."""
        return 0, 0


VIOLATION_THRESHOLD = 1e-6
"""A breach counts towards `violation_probability` when it exceeds this share of the states' size."""


def _only_sample(sample: int) -> None:
    if sample != 0:
        raise InputError(f"sample must be 0 in a game without samples, not {sample!r}")
