"""The steps on z₂ and λ₂, the players' own side of the paper's splitting (Q), that its methods share:

z₂ ← prox(x + λ₂ / σ₂, 1 / σ₂),      λ₂ ← λ₂ + step (x − z₂).
"""

from fegame.core import checks, vectors
from fegame.core.game import Game, Point
from fegame.core.vectors import Profile


def first_terms(game: Game, initial: Point) -> tuple[Profile, Profile, Profile]:
    """P(x), Aᵀλ₁ and λ₂ at the start."""
    x, multiplier = initial.strategies, initial.multiplier
    gradient, pulled_multiplier, own_multiplier = (vectors.zeros_like(x) for _ in range(3))
    game.pseudo_gradient(x, gradient)
    checks.finite_gradient(vectors.norm(gradient))
    game.apply_adjoint(multiplier, pulled_multiplier)
    # From zero, λ₂ = 0 as in the paper. Otherwise this λ₂ makes an equilibrium a fixed point.
    if vectors.norm(x) > 0 or multiplier.norm() > 0:
        vectors.add(own_multiplier, (-1, gradient), (-1, pulled_multiplier))
    return gradient, pulled_multiplier, own_multiplier


def update_admissible(game: Game, x: Profile, own_multiplier: Profile, penalty: float, admissible: Profile) -> None:
    """z₂ ← prox(x + λ₂ / σ₂)"""
    vectors.combine(admissible, (1, x), (1 / penalty, own_multiplier))
    for player, block in enumerate(admissible):
        game.prox(player, block, 1 / penalty)


def move_own_multiplier(
    x: Profile, admissible: Profile, step: float, own_multiplier: Profile, scratch: Profile
) -> float:
    """λ₂ += step (x − z₂). Returns ‖x − z₂‖."""
    vectors.add(own_multiplier, (step, vectors.combine(scratch, (1, x), (-1, admissible))))
    return vectors.norm(scratch)
