"""A game given by NumPy functions and SciPy constraints."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py.PETSc import Vec
from scipy.optimize import Bounds, LinearConstraint

from fegame.core import checks, vectors
from fegame.core.exchange import ArrayExchange
from fegame.core.explicit import Explicit
from fegame.core.fingerprint import same_fingerprint
from fegame.core.internals import BuiltInGame, Internals
from fegame.core.slack import Slack
from fegame.core.vectors import Profile
from fegame.errors import InputError
from fegame.finite import identity
from fegame.finite.feasibility import FeasibilityCheck
from fegame.finite.functions import UserFunction
from fegame.finite.inspector import FiniteInspector
from fegame.finite.joined import JoinedGame
from fegame.finite.own import OwnSets
from fegame.finite.shared import ConvexConstraint, SharedSet
from fegame.mpi import parallel, runtime

Constraint: TypeAlias = LinearConstraint | ConvexConstraint


class FiniteGame(BuiltInGame):
    """Player i minimises J_i(x) + φ_i(x_i) within its bounds and the shared constraint. x stacks all the strategies.

    Args:
        sizes: the number of each player's entries of x.
        pseudo_gradient: maps x to the stacked gradients of each J_i in x_i. It must be monotone.
        bounds: on x.
        constraint: one or a list. The result's multiplier has their rows, in order.
        prox: for each player, None or the proximal map `(v, step) -> array` of φ_i; see `fegame.prox`.
        objectives: maps x to all the players' objectives, or is a list of one such function a player.
        comm: the ranks that solve the game together. Each holds all of it.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        pseudo_gradient: Callable[[np.ndarray], Any],
        bounds: Bounds | None = None,
        constraint: Constraint | Sequence[Constraint] | None = None,
        prox: Sequence[Callable[[np.ndarray, float], Any] | None] | None = None,
        objectives: Callable[[np.ndarray], Any] | Sequence[Callable[[np.ndarray], float]] | None = None,
        *,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.comm = runtime.checked_comm(comm)
        with parallel.shared_failure(comm):
            self._sizes = _checked_sizes(sizes)
            self._gradient = UserFunction("pseudo_gradient", pseudo_gradient, sum(self._sizes), comm)
            self._own = OwnSets(vectors.slices(self._sizes), bounds, prox, comm)
            self._shared = SharedSet(constraint, sum(self._sizes), comm)
            self._objectives = _objective_functions(objectives, len(self._sizes), comm)
        self._feasibility = FeasibilityCheck(self._own, self._shared)
        if comm.size > 1:
            self._require_same_on_all_ranks()

    def create_strategies(self) -> Profile:
        return [vectors.sequential(size) for size in self._sizes]

    def create_shared(self) -> Vec:
        return vectors.sequential(self._shared.size)

    def pseudo_gradient(self, x: Profile, out: Profile) -> None:
        vectors.unstack(self._gradient(vectors.stack(x)), out)

    def apply(self, x: Profile, out: Vec) -> None:
        out.array_w[:] = self._shared.matrix @ vectors.stack(x)

    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        vectors.unstack(self._shared.transpose @ y.array_r, out)

    def project(self, y: Vec) -> None:
        y.array_w[:] = self._shared.project(y.array_r)

    def prox(self, player: int, x: Vec, step: float) -> None:
        x.array_w[:] = self._own.prox(player, x.array_r, step)

    def objectives(self, x: Profile) -> np.ndarray | None:
        values = [function(vectors.stack(x)) for function in self._objectives]
        return np.concatenate(values) if values else None

    def _internals(self) -> Internals:
        inspector = FiniteInspector(self, self._gradient, self._own, self._shared, self._feasibility)
        return Internals(ArrayExchange(self), inspector, partial(Slack, self), explicit=self._explicit())

    def _explicit(self) -> Explicit | None:
        """None for a subclass that replaces an operator, since the stored data then describe another game."""
        operators = ("apply", "apply_adjoint", "project", "prox")
        if any(getattr(type(self), name) is not getattr(FiniteGame, name) for name in operators):
            return None
        own, shared = self._own, self._shared
        return Explicit(
            joined=JoinedGame(self, own),
            matrix=shared.matrix,
            lower=shared.lower,
            upper=shared.upper,
            convex_sets=list(shared.projections),
            row_units=shared.row_units,
            box=(own.lower, own.upper),
        )

    def _require_same_on_all_ranks(self) -> None:
        data = identity.data_fingerprint(self._own, self._shared)
        first = self.comm.bcast(data)
        with parallel.shared_failure(self.comm):
            if not same_fingerprint(first, data):
                raise InputError(f"sizes, bounds or constraint differ between ranks 0 and {self.comm.rank} of comm")


def _checked_sizes(sizes: Any) -> list[int]:
    if not isinstance(sizes, Sequence | np.ndarray) or getattr(sizes, "ndim", 1) != 1 or len(sizes) == 0:
        raise InputError(f"sizes must be a list with one positive integer for each player, not {sizes!r:.80}")
    return [checks.integer(f"sizes[{player}]", size, at_least=1) for player, size in enumerate(sizes)]


def _objective_functions(objectives: Any, players: int, comm: MPI.Comm) -> list[UserFunction]:
    if not isinstance(objectives, list | tuple):
        return [] if objectives is None else [UserFunction("objectives", objectives, players, comm)]
    if len(objectives) != players:
        raise InputError(f"objectives must be one callable, or one for each of the {players} players")
    return [UserFunction(f"objectives[{player}]", function, 1, comm) for player, function in enumerate(objectives)]
