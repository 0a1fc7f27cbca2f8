"""The paper's η_KKT."""

import math

from fegame.core import vectors
from fegame.core.game import Game, Point
from fegame.core.progress import KKTResidual
from fegame.core.vectors import Profile


def own_complementarity(game: Game, x: Profile, own_multiplier: Profile, scratch: Profile) -> float:
    """‖x − prox(x + λ₂)‖"""
    vectors.combine(scratch, (1, x), (1, own_multiplier))
    for player, block in enumerate(scratch):
        game.prox(player, block, 1.0)
    return vectors.norm(vectors.add(scratch, (-1, x)))


def kkt_residual(game: Game, point: Point) -> KKTResidual:
    """η_KKT from x and λ₁ alone, with z₁ = Π_K(A x), z₂ = x and the λ₂ that makes η_d zero."""
    x, slack = point.strategies, game._create_slack()
    gradient, pulled, own_multiplier = (game.create_strategies() for _ in range(3))
    game.pseudo_gradient(x, gradient)
    slack.update(x, point.multiplier, math.inf, pulled)
    primal, shared = slack.move_multiplier(x, 0.0, point.multiplier, pulled)
    vectors.combine(own_multiplier, (-1, gradient), (-1, pulled))
    return KKTResidual(primal, 0.0, shared, own_complementarity(game, x, own_multiplier, pulled))
