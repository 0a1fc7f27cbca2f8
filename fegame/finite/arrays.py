"""Checks of array arguments. Each returns a copy that the user cannot reach, or raises `InputError` naming it."""

from typing import Any

import numpy as np
import scipy.sparse

from fegame.core.explicit import Matrix
from fegame.errors import InputError


def real(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers, not {value!r:.80}")


def finite(name: str, value: Any) -> np.ndarray:
    array = real(name, value)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return array


def spread(name: str, values: np.ndarray, size: int) -> np.ndarray:
    """One value for each of `size` entries, from that many or from one."""
    if values.shape not in ((), (1,), (size,)):
        raise InputError(f"{name} must be one number or {size}, but has the shape {values.shape}")
    return np.broadcast_to(values, size).copy()


def interval(name: str, lower: Any, upper: Any, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that leave room for a number. None is no bound."""
    lower = real(name, -np.inf if lower is None else lower)
    upper = real(name, np.inf if upper is None else upper)
    size = max(lower.size, upper.size) if size is None else size
    lower, upper = spread(name, lower, size), spread(name, upper, size)
    for entry in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"{name}: no number lies between {lower[entry]:g} and {upper[entry]:g}, at index {entry}")
    return lower, upper


def matrix(name: str, value: Any, columns: int) -> Matrix:
    sparse = scipy.sparse.issparse(value)
    result = value if sparse else np.atleast_2d(finite(name, value))
    if result.ndim != 2 or result.shape[1] != columns:
        raise InputError(f"{name} must have {columns} columns, the sum of sizes, but has the shape {result.shape}")
    if sparse:
        result = scipy.sparse.csr_array(result, copy=True)
        result.sum_duplicates()
        result.data = finite(name, result.data)
    return result


def row_norms(matrix: Matrix) -> np.ndarray:
    """Each row's length, and 1 for a row of zeros."""
    squares = (matrix * matrix).sum(axis=1) if scipy.sparse.issparse(matrix) else np.einsum("ij,ij->i", matrix, matrix)
    norms = np.sqrt(squares)
    return np.where(norms > 0, norms, 1.0)
