"""The values that a model's random inputs take."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from fegame.core import checks
from fegame.errors import InputError

Input = Any
"""A `fem.Constant` or a `fem.Function`."""


class Samples:
    """The value of each random input in each sample.

    Args:
        values: maps each `fem.Constant` or `fem.Function` to an array with one row a sample, or to a function of the
            sample's index. A Function's row holds its degrees of freedom.
        weights: positive numbers, which are scaled to sum to 1. Equal by default.
        count: the number of samples. Needed when no array tells it.
    """

    def __init__(self, values: Mapping[Input, Any], weights: Any = None, count: int | None = None) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"values must map each random input to its samples, but is a {type(values).__name__}")
        self._values = [(key, _rows(label(key, i), key, rows)) for i, (key, rows) in enumerate(values.items())]
        counts = {} if count is None else {"count": checks.integer("count", count, at_least=1)}
        counts |= {label(key, i): len(rows) for i, (key, rows) in enumerate(self._values) if not callable(rows)}
        self._weights = None if weights is None else _normalised(weights)
        if self._weights is not None:
            counts["weights"] = len(self._weights)
        self._count = _common_count(counts)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"Samples({len(self)} samples of {len(self._values)} random inputs)"

    @property
    def weights(self) -> np.ndarray:
        """The probability of each sample."""
        return np.broadcast_to(1 / len(self) if self._weights is None else self._weights, len(self))

    @property
    def _inputs(self) -> list[Input]:
        return [key for key, _ in self._values]

    def _load(self, sample: int) -> None:
        """Write one sample into the random inputs."""
        for position, (key, rows) in enumerate(self._values):
            row, target = self._row(position, sample) if callable(rows) else rows[sample], storage(key)
            if not np.isfinite(row).all():
                raise InputError(f"sample {sample} of {label(key, position)} is NaN or infinite")
            target[...] = row.reshape(target.shape)

    def _require_repeatable(self) -> None:
        """A function that ignores its index would give other samples on another number of ranks."""
        for position, (key, rows) in enumerate(self._values):
            if callable(rows):
                first, again = self._row(position, 0).copy(), self._row(position, 0)
                if np.isfinite(first).all() and np.abs(first - again).max() > 1e-12 * np.abs(first).max():
                    raise InputError(
                        f"the function of {label(key, position)} gave two values for sample 0; it must depend on the "
                        "index alone, as numpy.random.default_rng([seed, index]) does"
                    )

    def _row(self, position: int, sample: int) -> np.ndarray:
        key, function = self._values[position]
        name = f"sample {sample} of {label(key, position)}"
        row = _real_array(name, cast(Callable[[int], Any], function)(sample))
        if not _fits(row.shape, key):
            raise InputError(f"{name} has the shape {row.shape}, but needs {_needs(key)}")
        return row.astype(float, copy=False).ravel()


def storage(value: Input) -> np.ndarray:
    """The numbers behind a Constant or a Function, for reading and writing."""
    return value.x.array if isinstance(value, fem.Function) else value.value


def label(key: Input, position: int) -> str:
    """Names a random input in a message."""
    named = isinstance(key, fem.Function) and key.name != "f"
    return f"random input {position} ({type(key).__name__}{f' {key.name!r}' if named else ''})"


def _rows(name: str, key: Input, rows: Any) -> np.ndarray | Callable[[int], Any]:
    if not isinstance(key, fem.Constant | fem.Function):
        raise InputError(f"the keys of values must be fem.Constant or fem.Function objects, not {key!r}")
    if callable(rows) and not isinstance(rows, ufl.core.expr.Expr):
        return rows
    array = _real_array(name, rows)
    if array.ndim == 0 or not _fits(array.shape[1:], key):
        raise InputError(f"{name} has the shape {array.shape}, but needs one row for each sample, of {_needs(key)}")
    return array


def _shape(key: Input) -> tuple[int, ...]:
    """A Function's values run node by node."""
    if isinstance(key, fem.Constant):
        return key.ufl_shape
    components = key.function_space.dofmap.index_map_bs
    return (
        key.x.array.size // components,
        *(key.ufl_shape if math.prod(key.ufl_shape) == components else [components]),
    )


def _fits(shape: tuple[int, ...], key: Input) -> bool:
    """A transposed array has the right size too, and would be scrambled."""
    lengths = [length for length in shape if length != 1]
    if math.prod(shape) != storage(key).size:
        return False
    return len(lengths) <= 1 or lengths == [length for length in _shape(key) if length != 1]


def _needs(key: Input) -> str:
    size, shape = storage(key).size, _shape(key)
    return f"{size} values" + (f", flat or in the shape {shape}" if max(shape, default=1) < size else "")


def _real_array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, list | tuple) and values and all(isinstance(each, fem.Function) for each in values):
        values = [storage(each) for each in values]
    elif isinstance(values, ufl.core.expr.Expr):
        if not isinstance(values, fem.Constant | fem.Function):
            raise InputError(f"{name} must hold numbers, not a UFL expression")
        values = storage(values)
    elif np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{name} is not an array of one shape: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _normalised(weights: Any) -> np.ndarray:
    array = _real_array("weights", weights).astype(float)
    if array.ndim != 1:
        raise InputError(f"weights must hold one number for each sample, but has the shape {array.shape}")
    bad = np.flatnonzero(~(np.isfinite(array) & (array > 0)))
    if bad.size:
        raise InputError(f"weights must be positive and finite, but sample {bad[0]} has {array[bad[0]]}")
    array /= array.max(initial=0) or 1  # The sum could overflow.
    return array / array.sum()


def _common_count(counts: dict[str, int]) -> int:
    if not counts:
        raise InputError("count is needed when no array gives the number of samples")
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name}: {count}" for name, count in counts.items())
        raise InputError(f"the sample counts differ ({listed})")
    if 0 in counts.values():
        raise InputError("values must hold at least one sample")
    if max(counts.values()) > sys.maxsize:
        raise InputError(f"count must be at most {sys.maxsize}; more samples fit in no memory")
    return next(iter(counts.values()))
