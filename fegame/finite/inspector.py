"""What the solver's loop asks about a finite game, answered from its data."""

from collections.abc import Callable

import numpy as np

from fegame.core.game import Game
from fegame.core.inspector import Inspector
from fegame.finite import identity
from fegame.finite.feasibility import FeasibilityCheck
from fegame.finite.own import OwnSets
from fegame.finite.shared import SharedSet


class FiniteInspector(Inspector):
    def __init__(
        self,
        game: Game,
        gradient: Callable[[np.ndarray], np.ndarray],
        own: OwnSets,
        shared: SharedSet,
        feasibility: FeasibilityCheck,
    ) -> None:
        super().__init__(game)
        self._gradient, self._own, self._shared, self._feasibility = gradient, own, shared, feasibility

    def fingerprint(self) -> np.ndarray:
        data = identity.data_fingerprint(self._own, self._shared)
        return np.vstack([data, identity.function_fingerprint(self._gradient, self._own, self._shared)])

    def require_feasible(self) -> None:
        self._feasibility.run(self._game.comm)
