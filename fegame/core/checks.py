"""Checks of scalar arguments. Each returns the value in its plain type or raises `InputError` naming it."""

import math
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fegame.errors import InputError

LONGEST_REPR = 60
"""Anything longer is named by its type. The `repr` of a UFL object runs to hundreds of characters."""


def describe(value: Any) -> str:
    """Names what the user gave, for a message."""
    if len(text := repr(value)) <= LONGEST_REPR and "\n" not in text and " at 0x" not in text:
        return text
    if isinstance(value, str | PathLike):
        return text if len(text) <= LONGEST_REPR else f"{text[: LONGEST_REPR // 2]} ... {text[-LONGEST_REPR // 2 :]}"
    if isinstance(value, np.ndarray):
        return f"an array of the shape {value.shape}"
    if type(value).__module__.startswith("ufl."):
        return f"a UFL {type(value).__name__}"
    return f"a {type(value).__name__}" + (f" of {len(value)} items" if isinstance(value, list | tuple) else "")


def number(name: str, value: Any, *, above: float = -math.inf, below: float = math.inf) -> float:
    """A finite number in the open interval (above, below)."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {describe(value)}")
    if not above < float(value) < below:
        wanted = f"greater than {above:g}" if below == math.inf else f"strictly between {above:g} and {below:g}"
        raise InputError(f"{name} must be {wanted}, not {value}")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise InputError(f"{name} must not be negative, but is {value}")
    return float(value)


def integer(name: str, value: Any, *, at_least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InputError(f"{name} must be an integer of at least {at_least}, not {describe(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {describe(value)}")
    return bool(value)


def optional_flag(name: str, value: Any) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be None, True or False, not {describe(value)}")
    return None if value is None else bool(value)


def path(name: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike) or Path(value).name in ("", "..") or "\0" in str(value):
        raise InputError(f"{name} must be the path of a file, not {describe(value)}")
    return Path(value)


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or getattr(value, "ndim", 1) == 0 or len(value) != 2:
        raise InputError(f"{name} must be a pair, not {describe(value)}")
    return value[0], value[1]


def penalties(name: str, value: Any) -> tuple[float, float]:
    """Two positive numbers, or one that stands for both."""
    first, second = (value, value) if isinstance(value, Real) else pair(name, value)
    return number(name, first, above=0), number(name, second, above=0)


def finite_gradient(norm: float) -> None:
    if not math.isfinite(norm):
        raise InputError("pseudo_gradient is not finite at the starting point; pass `initial=` to start elsewhere")
