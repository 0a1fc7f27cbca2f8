"""The values that a model's random inputs take."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from fegame import checks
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
            target = storage(key)
            row = rows(sample) if callable(rows) else rows[sample]
            if callable(rows):
                row = _real_array(f"sample {sample} of {label(key, position)}", row)
                if row.size != target.size:
                    raise InputError(
                        f"sample {sample} of {label(key, position)} has the shape {row.shape}, "
                        f"but needs {target.size} values"
                    )
            if not np.isfinite(row).all():
                raise InputError(f"sample {sample} of {label(key, position)} is NaN or infinite")
            target[...] = row.reshape(target.shape)

    def _digest(self) -> int:
        """A checksum of all that is known without calling the user's functions."""
        digest = zlib.crc32(str(len(self)).encode())
        for array in [self._weights, *(rows for _, rows in self._values)]:
            if isinstance(array, np.ndarray):
                digest = zlib.crc32(np.ascontiguousarray(array).data, digest)
        return digest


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
    if callable(rows) and not isinstance(rows, fem.Function):
        return rows
    array, size = _real_array(name, rows), storage(key).size
    if array.ndim == 0 or np.prod(array.shape[1:]) != size:
        raise InputError(f"{name} has the shape {array.shape}, but needs one row of {size} values for each sample")
    return array


def _real_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(storage(values) if isinstance(values, fem.Function) else values)
    except (TypeError, ValueError) as error:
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
    return array / array.sum()


def _common_count(counts: dict[str, int]) -> int:
    if not counts:
        raise InputError("count is needed when no array gives the number of samples")
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name}: {count}" for name, count in counts.items())
        raise InputError(f"the sample counts differ ({listed})")
    if 0 in counts.values():
        raise InputError("values must hold at least one sample")
    return next(iter(counts.values()))
