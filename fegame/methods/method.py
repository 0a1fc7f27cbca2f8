"""What the solver's loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

from fegame.core import checks
from fegame.core.game import Game, Point
from fegame.core.progress import Progress


class Stalled(Exception):
    """A run cannot get any closer. The message says why, and what to try."""


class Unsuited(Stalled):
    """The game turns out to be beyond this method's limits, though perhaps not beyond another's."""


class StoredAs(NamedTuple):
    """Annotates a field of a run's state with its name in checkpoints. The field may be renamed; the string may not."""

    name: str


class Run(ABC):
    """A method at work on one game."""

    state: Any = None
    """A dataclass of `StoredAs` vectors, profiles and numbers for checkpoints; None if `point()` is enough."""

    survives_abandoned_step = False
    """Whether `point()` and `state` are fit for a checkpoint after a pulse has raised in the middle of `step`."""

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
    @abstractmethod
    def name(self) -> str:
        """What results and messages call it."""


@singledispatch
def start_run(method: Method, game: Game, initial: Point) -> Run:
    """Begin a run, which takes over the vectors of `initial`. Each method's file registers how.

    It is no method of `Method`, whose subclasses are public.
    """
    raise NotImplementedError(f"no run is registered for {type(method).__name__}")
