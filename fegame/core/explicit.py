"""The finer view of a game that holds its constraint as a matrix, and all its strategies on each rank."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fegame.core.game import Game

Matrix = Any
"""A two-dimensional NumPy array, or a CSR array."""


@dataclass(frozen=True, eq=False)
class Explicit:
    """The shared constraint is lower ≤ matrix x ≤ upper, and for each convex set, matrix[rows] x ∈ set."""

    joined: Game
    """The same equilibrium problem with all of x in one vector, which makes a sweep over the players one solve."""
    matrix: Matrix
    lower: np.ndarray
    upper: np.ndarray
    """Both are infinite in the rows of a convex set."""
    convex_sets: list[tuple[slice, Callable[[np.ndarray], np.ndarray]]]
    """The rows of each, and the projection onto it, which is collective."""
    row_units: np.ndarray
    """What to divide each row by to give it unit length. The rows of one convex set share a value."""
    box: tuple[np.ndarray, np.ndarray]
    """Bounds that every admissible x keeps."""
