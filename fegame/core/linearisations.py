"""The protocol of a game with samples that is not linear-quadratic: an affine game at each point.

The tangent game at x̄ has the linearised states, costs and constraints of all samples, and no coupling. At x̄ itself its
values and gradients are those of the true game. A curved game adds a model T of the pseudo-gradient's Jacobian,

    P(x) = cost ∘ (mass x) + P_tangent + T (x − x̄),

from the second derivatives of a few samples. An error in T can slow a method, but cannot move its limit.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fegame.core.game import Known
from fegame.core.scenarios import Scenarios
from fegame.errors import InputError


class UnsolvedSampleError(InputError):
    """The state equation of a sample, which the message names, could not be solved."""


class Lagrangian(NamedTuple):
    """Player i's is Σ_m weights[m, i] Z_mi + Σ multipliers × inequalities."""

    weights: np.ndarray
    indices: np.ndarray
    multipliers: np.ndarray


class Linearisations(ABC):
    """Only one linearisation is kept, so callers should not hold on to a `Scenarios`. All methods are collective."""

    has_linear_constraints: bool
    """Whether the state equation and the constraints are linear, so that every tangent game has the true rows."""
    most_curved: int
    """So many samples' second derivatives fit into memory."""
    branch_shape: tuple[int, int] | None
    """That of the states of this rank's samples. None if the PDE is linear in its state, and so has no branches."""

    @property
    @abstractmethod
    def branch(self) -> Known | None:
        """The accepted states, if the PDE has branches. Not collective."""

    @abstractmethod
    def return_to(self, branch: Known | None) -> None:
        """Later solves start from these states, whatever was solved since. None stands for the user's guess."""

    @abstractmethod
    def begin(self, x: np.ndarray) -> np.ndarray:
        """Accept the nearest strategies within the bounds, and return them.

        If the PDE cannot be solved at zero, the values that the user's controls hold are tried instead.
        """

    @abstractmethod
    def at(self, x: np.ndarray | None) -> Scenarios:
        """The tangent game, at any strategies if none are given.

        Newton's method starts from the accepted states, and goes in stages if it has to.
        """

    @abstractmethod
    def trial(self, x: np.ndarray, *, roughly: bool = False) -> Scenarios:
        """The same in one stage. Raises `UnsolvedSampleError` if some sample cannot be solved or evaluated so.

        Rough states serve to find the next step, but not to end a run. Those of `begin` may be rough too.
        """

    @abstractmethod
    def sharpen(self, x: np.ndarray) -> bool:
        """If the latest states are those at x, and rough, solve them fully. Returns whether they were."""

    @abstractmethod
    def accept(self, x: np.ndarray) -> Scenarios:
        """Like `at`. Later solves start from these states, and the constraints get units that suit them."""

    @abstractmethod
    def renew(self, x: np.ndarray) -> None:
        """Accept x in the present units, and solve every sample there again."""

    @abstractmethod
    def restricted(self, **changes: Any) -> "Linearisations":
        """With these fields of every `Scenarios` replaced. It keeps the present units."""

    @abstractmethod
    def trial_responses(self, x: np.ndarray) -> np.ndarray:
        """Trials × samples × a few dozen entries: sketches of the tangent's responses to some trial controls."""

    @abstractmethod
    def curved(self, x: np.ndarray, lagrangian: Lagrangian, *, gauss_newton: bool) -> Scenarios:
        """With the T of a Lagrangian that involves few samples. Gauss and Newton's leaves out the PDE's curvature."""

    @abstractmethod
    def curved_as_before(self, x: np.ndarray) -> Scenarios | None:
        """The tangent game at x, with the T that `curved` gave last. None if that has not been kept."""
