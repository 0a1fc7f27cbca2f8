"""What the package needs of a game beyond the public protocol.

Users subclass `Game`, so these services are not its methods. `internals(game)` gives them as small objects: generic
ones for a user's game, and its own for a built-in one.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fegame.core.exchange import ArrayExchange, Exchange
from fegame.core.explicit import Explicit
from fegame.core.game import Game, Point
from fegame.core.inspector import Inspector
from fegame.core.linearisations import Linearisations
from fegame.core.scenarios import Scenarios
from fegame.core.slack import Slack


@dataclass(frozen=True, eq=False)
class Internals:
    exchange: Exchange
    inspector: Inspector
    create_slack: Callable[[], Slack]
    scenarios: Scenarios | None = None
    """The finer view of a game with samples."""
    explicit: Explicit | None = None
    """The finer view of a game with a matrix."""
    linearisations: Linearisations | None = None
    """What a game with samples has in place of `scenarios` unless it is linear-quadratic."""


class BuiltInGame(Game):
    @abstractmethod
    def _internals(self) -> Internals:
        """Made anew on each call, which must be cheap. A game that kept them would be a cycle, and be freed late."""


def internals(game: Game) -> Internals:
    """Not collective."""
    if isinstance(game, BuiltInGame):
        return game._internals()  # noqa: SLF001
    return Internals(ArrayExchange(game), Inspector(game), partial(Slack, game))


def return_to(game: Game, point: Point) -> None:
    """Put a nonlinear game on the point's branch, wherever other work has left it. Collective."""
    if (linearisations := internals(game).linearisations) is not None:
        linearisations.return_to(point.branch)


def any_scenarios(game: Game) -> Scenarios | None:
    """Those of a game with samples. If it is nonlinear, only what is linear in it is right. Collective."""
    found = internals(game)
    return found.scenarios if found.linearisations is None else found.linearisations.at(None)
