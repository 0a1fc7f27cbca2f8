"""The errors that fegame raises, on every rank alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fegame.run.result import Result


class FegameError(Exception):
    """Base of every error that fegame raises."""


class InputError(FegameError, ValueError):
    """An argument, a model or a file cannot be used. The message names the cause."""


class InfeasibleError(FegameError):
    """No admissible strategies satisfy the shared constraint."""


class NotConvergedError(FegameError):
    """The method stopped short of its tolerance. `result` is where it got to."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(KeyboardInterrupt):
    """SIGTERM or Ctrl-C ended a run after its checkpoint was written. `result` is where it got to."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result
