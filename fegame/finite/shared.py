"""The constraints that the players share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint

from fegame.core import vectors
from fegame.core.explicit import Matrix
from fegame.errors import InputError
from fegame.finite import arrays
from fegame.finite.functions import UserMap


@dataclass(frozen=True, eq=False)
class ConvexConstraint:
    """The shared constraint `matrix @ x ∈ K` of a `FiniteGame`, for a closed convex set K.

    Attributes:
        projection: maps an array to the nearest point of K, in the Euclidean norm.
        matrix: dense or sparse; the identity by default.
    """

    projection: Callable[[np.ndarray], np.ndarray]
    matrix: Any = None


class SharedSet:
    """A x ∈ K, with the rows of all the constraints in the order given."""

    def __init__(self, constraint: Any, columns: int, comm: MPI.Comm) -> None:
        if isinstance(constraint, list | tuple):
            parts = {f"constraint[{number}]": part for number, part in enumerate(constraint)}
        else:
            parts = {} if constraint is None else {"constraint": constraint}
        matrices = [_matrix_of(name, part, columns) for name, part in parts.items()]
        self.matrix = _stacked(matrices, columns)
        self.transpose = self.matrix.T
        self.size = self.matrix.shape[0]
        self.rows = dict(zip(parts, vectors.slices([matrix.shape[0] for matrix in matrices]), strict=True))
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.projections: list[tuple[slice, UserMap]] = []
        for name, part in parts.items():
            rows = self.rows[name]
            count = rows.stop - rows.start
            if isinstance(part, LinearConstraint):
                self.lower[rows], self.upper[rows] = arrays.interval(f"the bounds of {name}", part.lb, part.ub, count)
            else:
                self.projections.append((rows, UserMap(f"{name}.projection", part.projection, count, comm)))

    def project(self, y: np.ndarray) -> np.ndarray:
        y = y.clip(self.lower, self.upper)
        for rows, projection in self.projections:
            y[rows] = projection(y[rows])
        return y

    @cached_property
    def row_units(self) -> np.ndarray:
        """The rows' lengths. Those of one convex set get one value, because any other scaling would distort it."""
        units = arrays.row_norms(self.matrix)
        for rows, _ in self.projections:
            units[rows] = np.sqrt((self.matrix[rows] ** 2).sum(axis=1).max(initial=0)) or 1.0
        return units

    def describe(self, row: int) -> str:
        name = next(name for name, rows in self.rows.items() if row < rows.stop)
        return f"row {row - self.rows[name].start} of {name}"


def _matrix_of(name: str, part: Any, columns: int) -> Matrix:
    if not isinstance(part, LinearConstraint | ConvexConstraint):
        raise InputError(
            f"{name} must be a scipy.optimize.LinearConstraint or a fegame.ConvexConstraint, not {part!r:.80}"
        )
    matrix = part.A if isinstance(part, LinearConstraint) else part.matrix
    return arrays.matrix(
        f"the matrix of {name}", scipy.sparse.eye_array(columns) if matrix is None else matrix, columns
    )


def _stacked(matrices: list[Matrix], columns: int) -> Matrix:
    if any(scipy.sparse.issparse(matrix) for matrix in matrices):
        return scipy.sparse.vstack([scipy.sparse.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack([np.empty((0, columns)), *matrices])
