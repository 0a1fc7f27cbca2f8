"""How far a point is from an equilibrium, whatever the units of x, P and the shared rows."""

import math

from fegame.core import kkt, vectors
from fegame.core.game import Point
from fegame.core.progress import KKTResidual
from fegame.core.vectors import Profile
from fegame.methods.self_tuned.rescaled import Rescaled

_NUDGE = 1e-4


class Assessor:
    """Judges a point from x and λ alone, so that no fault or tuning of a method can flatter it."""

    def __init__(self, game: Rescaled) -> None:
        self.game = game
        self.gradient, self.descent, self.moved, self.noise = (game.create_strategies() for _ in range(4))
        self.image, self.slack, self.shifted = (game.create_shared() for _ in range(3))
        vectors.fill_with_noise(self.noise, seed=0)

    def assess(self, point: Point, length: float, first_force: float) -> tuple[float, KKTResidual]:
        """How far a proximal gradient step moves x and A x, as a share of `length`; and η_KKT in the game's own units.

        The step is as long as lets the forces at work, P and Aᵀλ, move x by about that length if they do not cancel.
        """
        game, x = self.game, point.strategies
        game.unscaled.pseudo_gradient(x, self.gradient)
        whole = vectors.norm(self.gradient)
        if not math.isfinite(whole + length):
            # P may be undefined on the edge of the players' sets, which a sound run can touch.
            return 1.0 if math.isfinite(length) else math.inf, KKTResidual(*[math.inf] * 4)
        # Far enough out, any gradient is small beside its terms. `first_force` keeps a runaway x from passing.
        terms = min(self._size_of_terms(x), first_force)
        unopposed = self._size_where_free(x, length / whole) if whole > 0 else 0.0
        game.apply_adjoint(point.multiplier, self.moved)
        step = length / (max(vectors.norm(self.moved), unopposed, 0.1 * terms) or whole or 1.0)
        vectors.combine(self.descent, (-1, self.gradient), (-1, self.moved))

        vectors.combine(self.moved, (1, x), (step, self.descent))
        for player, block in enumerate(self.moved):
            game.prox(player, block, step)
        own = vectors.norm(vectors.add(self.moved, (-1, x)))
        game.apply(x, self.image)
        self.shifted.waxpy(step, point.multiplier, self.image)
        game.project(self.shifted)
        self.shifted.axpy(-1, self.image)
        return math.hypot(own, self.shifted.norm()) / length, self._kkt(point)

    def _size_of_terms(self, x: Profile) -> float:
        """The size of the terms that may cancel in P(x): its change as each entry of x changes by a random share."""
        for nudged, noise, block in zip(self.moved, self.noise, x, strict=True):
            nudged.array_w[:] = block.array_r * (1 + _NUDGE * noise.array_r)
        self.game.pseudo_gradient(self.moved, self.descent)
        change = vectors.norm(vectors.add(self.descent, (-1, self.gradient)))
        return change / _NUDGE if math.isfinite(change) else 0.0

    def _size_where_free(self, x: Profile, step: float) -> float:
        """‖P(x)‖ without the entries that a bound holds: one steep cost there would hide the errors of all the rest."""
        self.game.admit(vectors.combine(self.moved, (1, x), (-step, self.gradient)))
        for moved, block, gradient in zip(self.moved, x, self.gradient, strict=True):
            moved.array_w[:] = gradient.array_r * (moved.array_r != block.array_r)
        return vectors.norm(self.moved)

    def _kkt(self, point: Point) -> KKTResidual:
        """In the game's own units, from the A x and λ₂ that `assess` has left behind."""
        self.image.pointwiseMult(self.image, self.game.units)
        self.shifted.pointwiseDivide(point.multiplier, self.game.units)
        unscaled = Point(point.strategies, self.shifted)
        return kkt.of_image(self.game.unscaled, unscaled, self.image, self.descent, (self.moved, self.slack))
