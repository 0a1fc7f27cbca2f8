"""What both checks ask of their arguments."""

import math
from typing import Any

from fegame.core import vectors
from fegame.core.game import Game, Point, checked_game
from fegame.errors import InputError
from fegame.mpi import parallel
from fegame.run.result import Result, point_in


def checked_point(game: Game, result: Any) -> Point:
    """The point as the user sees it now: `result.strategies` may have been changed since the solve."""
    with parallel.shared_failure(checked_game(game).comm):
        if not isinstance(result, Result):
            raise InputError(f"result must be what fegame.solve or fegame.load returns, not a {type(result).__name__}")
    point = point_in(game, result)
    if not math.isfinite(vectors.norm(point.strategies)):
        raise InputError("result holds NaN or infinite strategies")
    return point
