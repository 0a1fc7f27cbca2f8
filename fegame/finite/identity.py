"""The numbers in the fingerprint of a finite game. `core.fingerprint` says what that is."""

from collections.abc import Callable, Iterator

import numpy as np

from fegame.core.fingerprint import signed_probe
from fegame.core.game import PROJECTING_STEP
from fegame.finite.own import OwnSets
from fegame.finite.shared import SharedSet

_OVERFLOW = 1e150
"""Larger values, and NaN, count as zero, so that the sums stay finite."""


def data_fingerprint(own: OwnSets, shared: SharedSet) -> np.ndarray:
    """Rows of (value, magnitude) for the sizes, each bound and each row of the matrix."""
    stops = [len(own.blocks), *(block.stop for block in own.blocks)]
    exact = np.concatenate([stops, own.lower, own.upper, shared.lower, shared.upper])
    weights = 2 + signed_probe(len(own.lower))
    values = np.append(exact, shared.matrix @ weights)
    return np.column_stack([values, np.append(np.where(np.isinf(exact), 0, abs(exact)), abs(shared.matrix) @ weights)])


def function_fingerprint(gradient: Callable[[np.ndarray], np.ndarray], own: OwnSets, shared: SharedSet) -> np.ndarray:
    """The same for the functions, from their values at probes of far-apart sizes."""
    probe = signed_probe(max(len(own.lower), shared.size))
    weights = 2 + probe

    def row(function: Callable[[np.ndarray], np.ndarray], argument: np.ndarray) -> tuple[float, float]:
        image = _where_defined(function, argument)
        image = np.where(abs(image) < _OVERFLOW, image, 0)
        return image @ weights[: len(image)], 3 * abs(image).sum()

    rows = [row(gradient, own.joint_prox(x, PROJECTING_STEP)) for x in _interior_points(own)]
    for scale in np.outer((1, -1), np.logspace(-12, 12, 9)).ravel():
        rows.append(row(lambda x: own.joint_prox(x, 1.0), scale * probe[: len(own.lower)]))
        rows.append(row(shared.project, scale * probe[: shared.size]))
    return np.array(rows)


def _interior_points(own: OwnSets) -> Iterator[np.ndarray]:
    """Points strictly inside the bounds, and positive where they allow it: a gradient may be undefined elsewhere."""
    share = 0.5 + 0.4 * signed_probe(len(own.lower))
    for scale in np.logspace(-6, 6, 5):
        lower = np.where(np.isinf(own.lower), np.where(own.upper > 0, 0, own.upper - scale), own.lower)
        yield lower + share * np.minimum(own.upper - lower, scale)


def _where_defined(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    try:
        return function(x)
    except (ArithmeticError, ValueError):  # Python's own functions raise where NumPy's return NaN.
        return np.full_like(x, np.nan)
