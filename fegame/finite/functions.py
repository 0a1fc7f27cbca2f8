"""Calls of the user's own functions."""

from typing import Any

from mpi4py import MPI

import numpy as np

from fegame.errors import InputError
from fegame.finite import arrays
from fegame.mpi import parallel

_BLOWN_UP = 1e100
"""An argument this large comes from a run that has blown up, which is no fault of the function."""


class UserFunction:
    """Keeps the solver's arrays from a function, checks what it returns, and shares its errors among the ranks."""

    def __init__(self, name: str, function: Any, size: int, comm: MPI.Comm) -> None:
        if not callable(function):
            raise InputError(f"{name} must be callable, not {function!r:.80}")
        self.name, self.function, self.size, self.comm = name, function, size, comm

    def __call__(self, x: np.ndarray, *arguments: float) -> np.ndarray:
        if self.comm.size == 1:
            return self._checked(x, arguments)
        with parallel.shared_failure(self.comm):
            value = self._checked(x, arguments)
        # Ranks that round differently would otherwise part ways, and wait for each other for ever.
        self.comm.Bcast(value)
        return value

    def _checked(self, x: np.ndarray, arguments: tuple[float, ...]) -> np.ndarray:
        # A trial point may lie outside the function's domain. The methods deal with the NaN.
        with np.errstate(all="ignore"):
            value = arrays.real(f"the value of {self.name}", self.function(x.copy(), *arguments))
        if value.shape != (self.size,) and (value.shape, self.size) != ((), 1):
            raise InputError(f"{self.name} must return an array of shape ({self.size},), not {value.shape}")
        return value.reshape(self.size)


class UserMap(UserFunction):
    """A proximal map or a projection, which unlike a gradient exists everywhere."""

    def _checked(self, x: np.ndarray, arguments: tuple[float, ...]) -> np.ndarray:
        value = super()._checked(x, arguments)
        if not np.isfinite(value).all() and abs(x).max() < _BLOWN_UP:
            raise InputError(f"{self.name} returned NaN or infinite values")
        return value
