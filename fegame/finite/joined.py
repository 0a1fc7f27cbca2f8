"""A finite game seen with all the players' strategies in one vector."""

from petsc4py.PETSc import Vec

from fegame.core import vectors
from fegame.core.game import Game
from fegame.core.vectors import Profile
from fegame.finite.own import OwnSets


class JoinedGame(Game):
    """The same equilibrium problem as a `FiniteGame`, whose operators stack their argument however it is split."""

    def __init__(self, game: Game, own: OwnSets) -> None:
        self.comm, self._game, self._own = game.comm, game, own

    def create_strategies(self) -> Profile:
        return [vectors.sequential(len(self._own.lower))]

    def create_shared(self) -> Vec:
        return self._game.create_shared()

    def pseudo_gradient(self, x: Profile, out: Profile) -> None:
        self._game.pseudo_gradient(x, out)

    def apply(self, x: Profile, out: Vec) -> None:
        self._game.apply(x, out)

    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        self._game.apply_adjoint(y, out)

    def project(self, y: Vec) -> None:
        self._game.project(y)

    def prox(self, player: int, x: Vec, step: float) -> None:
        x.array_w[:] = self._own.joint_prox(x.array_r, step)
