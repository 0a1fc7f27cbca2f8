"""What the solver's loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from fegame.core import checks
from fegame.core.game import Game, Point
from fegame.core.progress import Progress


class Stalled(Exception):
    """A run cannot get any closer. The message says why, and what to try."""


class Unsuited(Stalled):
    """The game turns out to be beyond this method's limits, though perhaps not beyond another's."""


class Run(ABC):
    """A method at work on one game."""

    state: Any = None
    """A dataclass of the vectors, profiles and numbers that a checkpoint keeps; None if `point()` is enough."""

    @abstractmethod
    def step(self, iteration: int) -> Progress:
        """Do the iteration with this number, counted from 1."""

    @abstractmethod
    def point(self) -> Point:
        """Where the run stands. The next step may overwrite these vectors."""


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings of an algorithm. One object can serve any number of runs."""

    tol: float
    max_iterations: int

    def __post_init__(self) -> None:
        checks.number("tol", self.tol, above=0)
        checks.integer("max_iterations", self.max_iterations, at_least=1)

    @property
    def name(self) -> str:
        return self._algorithm

    @property
    def _algorithm(self) -> str:
        """Names the layout of a run's state in checkpoints, so renaming a method's class breaks old files."""
        return type(self).__name__

    @abstractmethod
    def _start(self, game: Game, initial: Point) -> Run:
        """Begin a run, which takes over the vectors of `initial`."""
