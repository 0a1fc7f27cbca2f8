"""How far a point is from an equilibrium, whatever the units of x, P and the shared rows.

For any step t > 0, x and λ are an equilibrium exactly when both of these vanish:

    x − prox_t(x − t (P(x) + Aᵀλ)),        A x − Π_K(A x + t λ).

The error is their joint length as a share of ‖x‖. The step t = ‖x‖ / s is the one at which terms of size s would move x
by its own length if they did not cancel. For s it takes the largest of ‖Aᵀλ‖, of ‖P(x)‖ where no bound holds x, and of
a share of the terms that cancel inside P(x).
"""

import math

from fegame.core import kkt, vectors
from fegame.core.game import Point
from fegame.core.progress import KKTResidual
from fegame.core.vectors import Profile
from fegame.methods.self_tuned.rescaled import Rescaled

NUDGE = 1e-4
"""The relative change of x that measures the terms of P: local, and far above rounding."""

SHARE_OF_TERMS = 0.1
"""The nudge overrates terms that do not cancel. This share leaves the step to the other sizes unless they vanish."""


class Assessor:
    """Judges a point from x and λ alone, so that no fault or tuning of a method can flatter it."""

    def __init__(self, game: Rescaled) -> None:
        self.game = game
        self.gradient, self.descent, self.moved, self.noise = (game.create_strategies() for _ in range(4))
        self.image, self.slack, self.shifted = (game.create_shared() for _ in range(3))
        vectors.fill_with_noise(self.noise, seed=0)
        self._last: Point | None = None  # whose A x and λ₂ are in `image` and `descent`

    def error(self, point: Point, length: float, first_gradient_size: float) -> float:
        """As a share of `length`, which stands for ‖x‖."""
        self._last = None
        game, x = self.game, point.strategies
        game.unscaled.pseudo_gradient(x, self.gradient)
        whole = vectors.norm(self.gradient)
        if not math.isfinite(whole + length):
            # P may be undefined on the edge of the players' sets, which a sound run can touch.
            return 1.0 if math.isfinite(length) else math.inf
        # Far enough out, any gradient is small beside its terms. The cap keeps a runaway x from passing.
        terms = min(self._size_of_terms(x), first_gradient_size)
        unopposed = self._size_where_free(x, length / whole) if whole > 0 else 0.0
        game.apply_adjoint(point.multiplier, self.moved)
        step = length / (max(vectors.norm(self.moved), unopposed, SHARE_OF_TERMS * terms) or whole or 1.0)
        vectors.combine(self.descent, (-1, self.gradient), (-1, self.moved))

        vectors.combine(self.moved, (1, x), (step, self.descent))
        for player, block in enumerate(self.moved):
            game.prox(player, block, step)
        own = vectors.norm(vectors.add(self.moved, (-1, x)))
        game.apply(x, self.image)
        self.shifted.waxpy(step, point.multiplier, self.image)
        game.project(self.shifted)
        self.shifted.axpy(-1, self.image)
        self._last = point
        return math.hypot(own, self.shifted.norm()) / length

    def _size_of_terms(self, x: Profile) -> float:
        """The size of the terms that may cancel in P(x): its change as each entry of x changes by a random share."""
        for nudged, noise, block in zip(self.moved, self.noise, x, strict=True):
            nudged.array_w[:] = block.array_r * (1 + NUDGE * noise.array_r)
        self.game.pseudo_gradient(self.moved, self.descent)
        change = vectors.norm(vectors.add(self.descent, (-1, self.gradient)))
        return change / NUDGE if math.isfinite(change) else 0.0

    def _size_where_free(self, x: Profile, step: float) -> float:
        """‖P(x)‖ without the entries that a bound holds: one steep cost there would hide the errors of all the rest."""
        self.game.admit(vectors.combine(self.moved, (1, x), (-step, self.gradient)))
        for moved, block, gradient in zip(self.moved, x, self.gradient, strict=True):
            moved.array_w[:] = gradient.array_r * (moved.array_r != block.array_r)
        return vectors.norm(self.moved)

    def last_kkt_residual(self) -> KKTResidual:
        """η_KKT in the game's own units, from what the last `error` has left behind. Call it once after that."""
        point, self._last = self._last, None
        if point is None:
            return KKTResidual(*[math.inf] * 4)
        self.image.pointwiseMult(self.image, self.game.units)
        self.shifted.pointwiseDivide(point.multiplier, self.game.units)
        unscaled = Point(point.strategies, self.shifted)
        return kkt.of_image(self.game.unscaled, unscaled, self.image, self.descent, (self.moved, self.slack))
