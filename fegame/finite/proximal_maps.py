"""The proximal maps of `fegame.prox`: v ↦ the minimiser of step φ(·) + ½‖· − v‖², in closed form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np


class ProximalMap(ABC):
    """A proximal map that knows more of its φ than a plain function can tell."""

    separable = False
    """Whether φ is a sum over the entries. Only then may bounds be imposed by clipping the map's value."""

    @abstractmethod
    def __call__(self, v: np.ndarray, step: float) -> np.ndarray:
        """The minimiser of step φ(·) + ½‖· − v‖²."""

    def enclosure(self) -> tuple[Any, Any]:
        """The smallest box around the points where φ is finite."""
        return -np.inf, np.inf


@dataclass(frozen=True, eq=False)
class Box(ProximalMap):
    lower: np.ndarray
    upper: np.ndarray
    separable = True

    def __call__(self, v: np.ndarray, step: float) -> np.ndarray:
        return np.clip(v, self.lower, self.upper)

    def enclosure(self) -> tuple[Any, Any]:
        return self.lower, self.upper


@dataclass(frozen=True, eq=False)
class L1(ProximalMap):
    weight: np.ndarray
    separable = True

    def __call__(self, v: np.ndarray, step: float) -> np.ndarray:
        return v - np.clip(v, -step * self.weight, step * self.weight)


@dataclass(frozen=True, eq=False)
class Ball(ProximalMap):
    radius: float
    center: np.ndarray

    def __call__(self, v: np.ndarray, step: float) -> np.ndarray:
        distance = np.linalg.norm(v - self.center)
        if distance <= self.radius:
            return np.array(v, dtype=float)
        return self.center + self.radius / distance * (v - self.center)

    def enclosure(self) -> tuple[Any, Any]:
        return self.center - self.radius, self.center + self.radius


@dataclass(frozen=True, eq=False)
class Simplex(ProximalMap):
    total: float

    def __call__(self, v: np.ndarray, step: float) -> np.ndarray:
        shifted = v - np.max(v)  # Large entries would otherwise swallow the total.
        levels = (np.cumsum(np.sort(shifted)[::-1]) - self.total) / np.arange(1, len(v) + 1)
        return np.maximum(shifted - levels.max(), 0)

    def enclosure(self) -> tuple[Any, Any]:
        return 0.0, self.total
