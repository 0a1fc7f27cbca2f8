"""The paper's η_KKT = max(η_p, η_d, η_I1, η_I2), for x, its admissible copies z₁ ∈ K and z₂, and multipliers λ₁, λ₂:

    η_p  = max(‖A x − z₁‖, ‖x − z₂‖)        η_I1 = ‖z₁ − Π_K(z₁ + λ₁)‖
    η_d  = ‖P(x) + Aᵀλ₁ + λ₂‖               η_I2 = ‖z₂ − prox(z₂ + λ₂)‖

A splitting method has all of these (`of_splitting`). Any other point has x and λ₁ alone. It takes z₁ = Π_K(A x), z₂ = x
and λ₂ = −P(x) − Aᵀλ₁, which makes η_d zero. Its residual comes from the game (`kkt_residual`), from values that the
caller already has (`of_image`), or from the caller's own sums over the samples (`of_sums`).
"""

import math

import numpy as np
from petsc4py.PETSc import Vec

from fegame.core import vectors
from fegame.core.game import Game, Point
from fegame.core.internals import internals
from fegame.core.progress import KKTResidual
from fegame.core.vectors import Profile


def of_splitting(
    game: Game,
    *,
    gaps: tuple[float, float],
    shared_complementarity: float,
    gradient: Profile,
    pulled_multiplier: Profile,
    own_multiplier: Profile,
    admissible: Profile,
    scratch: Profile,
) -> KKTResidual:
    """From the two norms in η_p, η_I1, P(x), Aᵀλ₁, λ₂ and z₂."""
    dual = vectors.norm(vectors.combine(scratch, (1, gradient), (1, pulled_multiplier), (1, own_multiplier)))
    own = _own_complementarity(game, admissible, own_multiplier, scratch)
    return KKTResidual(max(gaps), dual, shared_complementarity, own)


def kkt_residual(game: Game, point: Point) -> KKTResidual:
    x, slack = point.strategies, internals(game).create_slack()
    gradient, pulled, own_multiplier = (game.create_strategies() for _ in range(3))
    game.pseudo_gradient(x, gradient)
    slack.update(x, point.multiplier, math.inf, pulled)
    breach, shared = slack.move_multiplier(x, 0.0, point.multiplier, pulled)
    vectors.combine(own_multiplier, (-1, gradient), (-1, pulled))
    return _of_point(breach, shared, _own_complementarity(game, x, own_multiplier, pulled))


def of_image(
    game: Game, point: Point, image: Vec, own_multiplier: Profile, scratch: tuple[Profile, Vec]
) -> KKTResidual:
    """From `image` = A x, which is overwritten, and λ₂."""
    moved, slack = scratch
    image.copy(slack)
    game.project(slack)
    image.axpy(-1, slack)
    breach = image.norm()
    image.waxpy(1, slack, point.multiplier)
    game.project(image)
    image.axpy(-1, slack)
    return _of_point(breach, image.norm(), _own_complementarity(game, point.strategies, own_multiplier, moved))


def of_sums(squared_breach: float, squared_complementarity: float, x: np.ndarray, stepped: np.ndarray) -> KKTResidual:
    """For a K made of bounds. Not collective.

    Args:
        squared_breach: ‖A x − Π_K(A x)‖².
        squared_complementarity: `squared_complementarity`, summed over all rows with a multiplier.
        x: the stacked strategies.
        stepped: prox(x − P(x) − Aᵀλ₁), with the step 1.
    """
    return _of_point(math.sqrt(squared_breach), math.sqrt(squared_complementarity), float(np.linalg.norm(x - stepped)))


def squared_complementarity(margins: np.ndarray, multipliers: np.ndarray) -> float:
    """These rows' share of η_I1², from each one's distance to the bound on which its multiplier acts."""
    return float(np.sum(np.minimum(np.maximum(margins, 0), np.abs(multipliers)) ** 2))


def _of_point(breach: float, shared_complementarity: float, own_complementarity: float) -> KKTResidual:
    return KKTResidual(breach, 0.0, shared_complementarity, own_complementarity)


def _own_complementarity(game: Game, admissible: Profile, own_multiplier: Profile, scratch: Profile) -> float:
    vectors.combine(scratch, (1, admissible), (1, own_multiplier))
    for player, block in enumerate(scratch):
        game.prox(player, block, 1.0)
    return vectors.norm(vectors.add(scratch, (-1, admissible)))
