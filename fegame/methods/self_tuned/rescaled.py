"""A game seen with shared rows of unit length, so that one penalty suits them all.

With D = diag(units), A x ∈ K becomes D⁻¹A x ∈ D⁻¹K, and its multiplier is D λ. The units are constant on each convex
set that is no box, so the projection onto D⁻¹K is D⁻¹ Π_K(D ·).
"""

import math

from petsc4py.PETSc import Vec

from fegame.core import vectors
from fegame.core.game import PROJECTING_STEP, Game, Point, origin
from fegame.core.internals import internals
from fegame.core.vectors import Profile

POWER_STEPS = 10
"""The penalty is tuned later, so ‖A‖ need only be right to a small factor."""


class Rescaled(Game):
    """`unscaled` with A and K divided by `units`. An operator that is only applied is divided by its norm."""

    def __init__(self, game: Game) -> None:
        self.comm, self.units = game.comm, game.create_shared()
        explicit = internals(game).explicit
        self.unscaled = game if explicit is None else explicit.joined
        self.units.array_w[:] = _operator_norm(game) if explicit is None else explicit.row_units
        self.scratch, self.nearest = game.create_shared(), self.create_strategies()

    def enter(self, point: Point) -> Point:
        """A point of the original game, as new vectors of this one."""
        own = origin(self)
        vectors.unstack(vectors.stack(point.strategies), own.strategies)
        own.multiplier.pointwiseMult(point.multiplier, self.units)
        return own

    def leave(self, point: Point, out: Point) -> Point:
        vectors.unstack(vectors.stack(point.strategies), out.strategies)
        out.multiplier.pointwiseDivide(point.multiplier, self.units)
        return out

    def admit(self, x: Profile) -> Profile:
        """x ← its projection onto the players' own sets."""
        for player, block in enumerate(x):
            self.prox(player, block, PROJECTING_STEP)
        return x

    def create_strategies(self) -> Profile:
        return self.unscaled.create_strategies()

    def create_shared(self) -> Vec:
        return self.unscaled.create_shared()

    def pseudo_gradient(self, x: Profile, out: Profile) -> None:
        self.unscaled.pseudo_gradient(x, out)
        # The iterates leave the players' own sets, where P need not exist. Extending it adds no equilibrium.
        if not math.isfinite(vectors.norm(out)):
            self.unscaled.pseudo_gradient(self.admit(vectors.combine(self.nearest, (1, x))), out)

    def apply(self, x: Profile, out: Vec) -> None:
        self.unscaled.apply(x, out)
        out.pointwiseDivide(out, self.units)

    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        self.scratch.pointwiseDivide(y, self.units)
        self.unscaled.apply_adjoint(self.scratch, out)

    def project(self, y: Vec) -> None:
        y.pointwiseMult(y, self.units)
        self.unscaled.project(y)
        y.pointwiseDivide(y, self.units)

    def prox(self, player: int, x: Vec, step: float) -> None:
        self.unscaled.prox(player, x, step)


def _operator_norm(game: Game) -> float:
    """‖A‖ by a few steps of the power method, or 1 if A is zero."""
    x, image = game.create_strategies(), game.create_strategies()
    vectors.fill_with_noise(x, seed=0)
    for _ in range(POWER_STEPS):
        game.gram(x, image)
        squared = vectors.norm(image)
        if squared == 0:
            return 1.0
        vectors.combine(x, (1 / squared, image))
    return math.sqrt(squared)
