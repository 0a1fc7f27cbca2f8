"""One sample's state equation at given strategies, as Newton's method sees it."""

from collections.abc import Callable

import numpy as np

from fegame.errors import InputError
from fegame.pde.nonlinear.model import NonlinearModel


class SampleEquation:
    """A `newton.Equation`. Samples take turns, so each call begins with `load`, which gives the inputs their values."""

    def __init__(self, model: NonlinearModel, load: Callable[[], None], x: np.ndarray, *, roughly: bool) -> None:
        self.roughly = roughly
        self._residual, self._load, self._x = model.residual, load, x
        self._equation, self._dirichlet = model.equation, model.dirichlet

    def boundary(self) -> np.ndarray:
        self._load()
        return (self._equation.boundary() + self._dirichlet.controlled @ self._x)[self._dirichlet.fixed]

    def residual(self, state: np.ndarray) -> np.ndarray:
        self._load()
        try:
            return np.where(self._dirichlet.free, self._residual(state, self._x), 0)
        except InputError:  # It is NaN or infinite.
            return np.full(state.size, np.nan)

    def jacobian(self, state: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._load()
        self._residual.place(state, self._x)
        try:
            entries = self._equation.entries()
        except InputError:
            return np.array([np.nan]), gap
        return self._dirichlet.operator(entries), -self._dirichlet.load(entries, np.zeros(state.size), gap)
