"""A nonlinear game's linearisations behind the protocol that methods see."""

from dataclasses import replace
from typing import Any

import numpy as np

from fegame.core.game import Known
from fegame.core.linearisations import Lagrangian, Linearisations, UnsolvedSampleError
from fegame.core.scenarios import Scenarios
from fegame.errors import InputError
from fegame.pde.nonlinear.linearised import Linearised


class GameLinearisations(Linearisations):
    def __init__(self, linearised: Linearised, *, cooperative: bool, changes: dict[str, Any] | None = None) -> None:
        self._linearised, self._cooperative, self._changes = linearised, cooperative, changes or {}
        self.most_curved = linearised.most_curved
        self.has_linear_constraints = linearised.model.one_step.has_linear_constraints
        self.branch_shape = linearised.branch_shape

    @property
    def branch(self) -> Known | None:
        return self._linearised.branch

    def return_to(self, branch: Known | None) -> None:
        self._linearised.return_to(branch)

    def begin(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self._changes["box"]) if "box" in self._changes else self._linearised.begin(x)

    def at(self, x: np.ndarray | None) -> Scenarios:
        tangent = self._linearised.at(x).scenarios(self._linearised.units, cooperative=self._cooperative)
        return replace(tangent, **self._changes)

    def trial(self, x: np.ndarray, *, roughly: bool = False) -> Scenarios:
        try:
            self._linearised.at(x, in_stages=False, roughly=roughly)
        except InputError as error:  # A cost may be NaN there too, or the Jacobian singular.
            raise UnsolvedSampleError(str(error)) from None
        return self.at(x)

    def accept(self, x: np.ndarray) -> Scenarios:
        self._linearised.accept(x)
        if not self._changes:
            self._linearised.choose_units(self.at(x).breaches(x))
        return self.at(x)

    def sharpen(self, x: np.ndarray) -> bool:
        return self._linearised.sharpen(x)

    def renew(self, x: np.ndarray) -> None:
        self._linearised.renew(x)

    def restricted(self, **changes: Any) -> "GameLinearisations":
        return GameLinearisations(self._linearised, cooperative=self._cooperative, changes=self._changes | changes)

    def trial_responses(self, x: np.ndarray) -> np.ndarray:
        return self._linearised.at(x).trial_responses

    def curved(self, x: np.ndarray, lagrangian: Lagrangian, *, gauss_newton: bool) -> Scenarios:
        curved = self._linearised.curved(x, lagrangian, cooperative=self._cooperative, gauss_newton=gauss_newton)
        return replace(curved, **self._changes)

    def curved_as_before(self, x: np.ndarray) -> Scenarios | None:
        curved = self._linearised.curved_as_before(x, cooperative=self._cooperative)
        return curved and replace(curved, **self._changes)
