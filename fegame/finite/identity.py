"""Tells one finite game from another, for checkpoints."""

from collections.abc import Callable, Iterator

import numpy as np

from fegame.core import vectors
from fegame.finite.own import OwnTerms
from fegame.finite.shared import SharedSet


def data_fingerprint(own: OwnTerms, shared: SharedSet) -> np.ndarray:
    """Rows of (value, magnitude) for the sizes, each bound and each row of the matrix."""
    stops = [len(own.blocks), *(block.stop for block in own.blocks)]
    exact = np.concatenate([stops, own.lower, own.upper, shared.lower, shared.upper])
    weights = 2 + _noise(len(own.lower))
    values = np.append(exact, shared.matrix @ weights)
    return np.column_stack([values, np.append(np.where(np.isinf(exact), 0, abs(exact)), abs(shared.matrix) @ weights)])


def function_fingerprint(gradient: Callable[[np.ndarray], np.ndarray], own: OwnTerms, shared: SharedSet) -> np.ndarray:
    """The same for the functions, from their values at probes of far-apart sizes."""
    images = [_where_defined(gradient, own.joint_prox(x, 1e-100)) for x in _interior_points(own)]
    for scale in np.outer((1, -1), np.logspace(-12, 12, 9)).ravel():
        images.append(_where_defined(lambda x: own.joint_prox(x, 1.0), scale * _noise(len(own.lower))))
        images.append(_where_defined(shared.project, scale * _noise(shared.size)))
    defined = [np.where(abs(image) < 1e150, image, 0) for image in images]
    return np.array([(image @ (2 + _noise(len(image))), 3 * abs(image).sum()) for image in defined])


def _interior_points(own: OwnTerms) -> Iterator[np.ndarray]:
    """Points strictly inside the bounds, and positive where they allow it: a gradient may be undefined elsewhere."""
    share = 0.5 + 0.4 * _noise(len(own.lower))
    for scale in np.logspace(-6, 6, 5):
        lower = np.where(np.isinf(own.lower), np.where(own.upper > 0, 0, own.upper - scale), own.lower)
        yield lower + share * np.minimum(own.upper - lower, scale)


def _where_defined(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    try:
        return function(x)
    except (ArithmeticError, ValueError):  # Python's own functions raise where NumPy's return NaN.
        return np.full_like(x, np.nan)


def _noise(size: int) -> np.ndarray:
    vector = vectors.sequential(size)
    vectors.fill_with_noise([vector], seed=0)
    return vectors.gather(vector)
