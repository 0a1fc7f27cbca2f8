"""Small games with known equilibria, seeded random ones, and a KKT check that shares no code with the package.

The data of the games A.11 to A.17 is that of the Facchinei–Kanzow collection, as given by the R package GNE and the
GNEProblems repository. Rosen's data and Harker's bounds were not checked against a source. Every solution was
recomputed from the KKT system.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import fegame


@dataclass
class Problem:
    sizes: list
    gradient: Any
    bounds: tuple
    matrix: Any
    limits: tuple
    x: Any = None
    multiplier: Any = None
    initial: Any = None

    def game(self, **options):
        constraint = LinearConstraint(self.matrix, *self.limits)
        return fegame.FiniteGame(self.sizes, self.gradient, Bounds(*self.bounds), constraint, **options)

    def in_units(self, length=1.0, force=1.0, rows=1.0):
        """The same game, with x, the gradient and the rows multiplied by these."""
        return replace(
            self,
            gradient=lambda x: force * self.gradient(x / length),
            bounds=tuple(length * np.asarray(side) for side in self.bounds),
            matrix=np.reshape(rows, (-1, 1)) * np.asarray(self.matrix) / length,
            limits=tuple(rows * np.asarray(side) for side in self.limits),
            initial=None if self.initial is None else length * self.initial,
        )

    def kkt_error(self, x, multiplier):
        """Zero exactly at an equilibrium."""
        matrix = np.asarray(self.matrix)
        own = x - np.clip(x - self.gradient(x) - matrix.T @ multiplier, *self.bounds)
        shared = matrix @ x - np.clip(matrix @ x + multiplier, *self.limits)
        return np.abs(np.concatenate([own, shared])).max()


def stacked(result):
    return np.concatenate(result.strategies)


def affine(matrix, offset):
    return lambda x: np.asarray(matrix) @ x + offset


def river_basin(x):
    return np.array([0.10, 0.12, 0.15]) + 2 * np.array([0.01, 0.05, 0.01]) * x - 3 + 0.01 * (x.sum() + x)


def cournot(x):
    """Undefined below zero, and at zero."""
    price = (5000 / x.sum()) ** (1 / 1.1)
    marginal_cost = np.array([10, 8, 6, 4, 2]) + (x / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return marginal_cost - price * (1 - x / (1.1 * x.sum()))


FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)
PUBLISHED = {
    "A.11": Problem([1, 1], affine(2 * np.eye(2), [-2, -1]), FREE, [[1, 1]], (-np.inf, 1), [0.75, 0.25], [0.5]),
    "A.13": Problem(
        [1, 1, 1],
        river_basin,
        POSITIVE,
        [[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]],
        (-np.inf, 100),
        x=[21.144796, 16.027853, 2.725963],
        multiplier=[0.57436, 0],
    ),
    "A.16": Problem(
        [1] * 5,
        lambda x: cournot(np.maximum(x, 1e-9)),
        POSITIVE,
        [[1] * 5],
        (-np.inf, 75),
        x=[10.403848, 13.035883, 15.407391, 17.381550, 18.771328],
        multiplier=[27.928565],
        initial=10.0,
    ),
    "A.17": Problem(
        [2, 1],
        affine(np.eye(3) + 1, [-25, -38, -25]),
        POSITIVE,
        [[1, 2, -1], [3, 2, 1]],
        (-np.inf, [14, 30]),
        x=[0, 11, 8],
        multiplier=[3, 1],
    ),
    "Harker": Problem(
        [1, 1], affine([[2, 8 / 3], [1.25, 2]], [-34, -24.25]), (0, 10), [[1, 1]], (-np.inf, 15), [5, 9], [0]
    ),
    "Rosen": Problem([1, 1], affine([[1, -1], [1, 2]], 0), POSITIVE, [[1, 1]], (1, np.inf), [1, 0], [-1]),
}
"""Rosen's multiplier is published as 1. Its row is a lower bound, so here it is negative."""

KINDS = ("strong", "skew", "rank-deficient", "redundant", "nonlinear", "linear")


def random_problem(kind, seed, sizes=(3, 4, 2, 3)):
    """A monotone game on a box, with an equality, a range and inequalities that a random point satisfies."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    root, twist = rng.standard_normal((2, n, n)) / np.sqrt(n)
    thin = root[:, : n // 4]
    jacobian = {
        "strong": root @ root.T + twist - twist.T + 0.1 * np.eye(n),
        "skew": twist - twist.T,
        "rank-deficient": thin @ thin.T,
        "linear": np.zeros((n, n)),
    }.get(kind, thin @ thin.T + twist - twist.T)
    offset = rng.standard_normal(n)
    matrix = rng.standard_normal((n // 2, n))
    inside = matrix @ rng.uniform(-0.5, 0.5, n)
    lower, upper = np.full(n // 2, -np.inf), inside + rng.uniform(0, 1, n // 2)
    lower[:2], upper[0] = inside[:2], inside[0]
    if kind == "redundant":
        mix = np.vstack([np.eye(n // 2), 2 * np.eye(n // 2), np.eye(n // 2)[1:] + np.eye(n // 2)[:-1]])
        matrix, upper, lower = mix @ matrix, mix @ upper, np.r_[lower, 2 * lower, lower[1:] + lower[:-1]]
    cubic = float(kind == "nonlinear")
    return Problem(list(sizes), lambda x: jacobian @ x + offset + cubic * x**3, (-2, 2), matrix, (lower, upper))
