"""Which of very many breached rows a working set takes next."""

import numpy as np


def largest_positive(values: np.ndarray, most: int) -> np.ndarray:
    """The indices of at most so many of the largest positive values, in no order."""
    positive = np.flatnonzero(values > 0)
    return positive if positive.size <= most else positive[np.argpartition(values[positive], -most)[-most:]]


def worst_and_spread(breaches: np.ndarray, most: int) -> np.ndarray:
    """The indices of at most so many positive breaches: half are the largest, and half are drawn from all.

    The largest alone are often near copies of one row. A point that keeps a random draw of the breached rows breaches
    only a small share of them (Clarkson, 1995), so a few rounds do, whatever the number of rows.
    """
    positive = np.flatnonzero(breaches > 0)
    if positive.size <= most:
        return positive
    drawn = np.random.default_rng(0).choice(positive, most // 2, replace=False)
    return np.union1d(largest_positive(breaches, most // 2), drawn)
