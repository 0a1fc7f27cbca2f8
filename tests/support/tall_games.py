"""Finite games with few unknowns under very many rows, and a KKT check that shares no code with the package.

python tests/support/tall_games.py FILE   continues the checkpoint of `with_a_ball` there
"""

import sys
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint

import fegame


@dataclass
class Tall:
    """The pseudo-gradient is jacobian x − pull + cubic x³."""

    jacobian: np.ndarray
    pull: np.ndarray
    matrix: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    box: tuple = (-np.inf, np.inf)
    cubic: float = 0
    sparsity: float = 0
    radius: float | None = None  # of a ball around zero, whose rows come first

    def gradient(self, x):
        return self.jacobian @ x - self.pull + self.cubic * x**3

    def ball(self, y):
        return y * min(1, self.radius / (np.linalg.norm(y) or 1))

    def game(self, **options):
        size = len(self.pull)
        ball = [] if self.radius is None else [fegame.ConvexConstraint(self.ball, 3 * np.eye(size))]
        rows = LinearConstraint(self.matrix, self.lower, self.upper)
        prox = [fegame.prox.l1(self.sparsity)] * 2 if self.sparsity else None
        sizes = [size // 2, size - size // 2]
        return fegame.FiniteGame(sizes, self.gradient, Bounds(*self.box), [*ball, rows], prox, **options)

    def kkt_error(self, result):
        """On all rows, for games whose x is of order 1. Zero exactly at an equilibrium."""
        x, step = np.concatenate(result.strategies), 1 / np.abs(self.pull).max()
        of_ball, of_rows = np.split(result.multiplier(), [0 if self.radius is None else x.size])
        pulled, image = of_rows @ self.matrix, self.matrix @ x
        errors = [image - np.clip(image + step * of_rows, self.lower, self.upper)]
        if self.radius is not None:
            pulled += 3 * of_ball
            errors.append(3 * x - self.ball(3 * x + step * of_ball))
        moved = x - step * (self.gradient(x) + pulled)
        shrunk = np.sign(moved) * np.maximum(np.abs(moved) - step * self.sparsity, 0)
        return np.abs(np.concatenate([*errors, x - np.clip(shrunk, *self.box)])).max()


def sinks(rows, seed=0, side=3):
    """Pumps on a grid keep a pollutant below a limit at many places. Neighbouring rows are nearly parallel."""
    places = np.random.default_rng(seed).random((rows, 2))
    centres = (1 + np.indices((side, side)).reshape(2, -1).T) / (side + 1)
    effects = np.exp(-((side + 1) ** 2) / 2 * ((places[:, None] - centres) ** 2).sum(axis=2))
    levels = 2 * np.exp(-10 * ((places - (0.45, 0.4)) ** 2).sum(axis=1))
    scale = 1e3 / rows
    return Tall(
        scale * effects.T @ effects, scale * effects.T @ levels - 900 / side**2, effects, levels - 0.3, box=(0, 1)
    )


def scattered(rows, seed=0, size=12):
    """Rows in all directions around a pull far outside, so that as many bind as there are unknowns."""
    rng = np.random.default_rng(seed)
    return Tall(np.eye(size), 10 * rng.standard_normal(size), rng.standard_normal((rows, size)), upper=4)


def sparse(rows, seed=0, size=12):
    rng = np.random.default_rng(seed)
    entries = rng.standard_normal(3 * rows), (np.repeat(np.arange(rows), 3), rng.integers(size, size=3 * rows))
    return replace(scattered(1, seed, size), matrix=scipy.sparse.csr_array(entries, shape=(rows, size)), lower=-3)


def two_sided(rows, seed=0):
    """A polynomial in a narrow band around a curve."""
    places = np.random.default_rng(seed).uniform(-1, 1, rows)
    curve, matrix = np.abs(places), np.polynomial.chebyshev.chebvander(places, 7)
    return replace(scattered(1, seed, 8), matrix=matrix, lower=curve - 0.06, upper=curve + 0.06)


def equations(rows, seed=0):
    """Half of the rows are equations, which say only three things."""
    game, rng = scattered(rows, seed), np.random.default_rng(seed + 1)
    matrix, is_equation = game.matrix.copy(), np.arange(rows) % 2 == 0
    matrix[is_equation] = matrix[is_equation, :3] @ rng.standard_normal((3, 12))
    values = matrix @ np.full(12, 0.05)
    return replace(game, matrix=matrix, lower=np.where(is_equation, values, -np.inf), upper=values + 4 * ~is_equation)


def all_binding(rows, seed=0):
    """Every row passes through the equilibrium."""
    matrix = np.random.default_rng(seed).random((rows, 6))
    return Tall(np.eye(6), np.full(6, 3.0), matrix, upper=matrix.sum(axis=1))


def none_binding(rows, seed=0):
    return replace(scattered(rows, seed), upper=1e4)


def at_zero(rows, seed=0):
    return replace(all_binding(rows, seed), upper=0)


def linear(rows, seed=0):
    """Without the rows, the game has no solution."""
    return replace(scattered(rows, seed), jacobian=np.zeros((12, 12)))


def rotating(rows, seed=0):
    """No potential game."""
    game, twist = sinks(rows, seed), 30 * np.random.default_rng(seed).standard_normal((9, 9))
    return replace(game, jacobian=game.jacobian + twist - twist.T)


def nonlinear(rows, seed=0):
    return replace(sinks(rows, seed), cubic=2000)


def with_l1(rows, seed=0):
    return replace(sinks(rows, seed), box=(-1, 1), sparsity=40)


def with_a_ball(rows, seed=0):
    return replace(sinks(rows, seed), radius=3.0)


KINDS = [sinks, scattered, sparse, two_sided, equations, all_binding, none_binding, at_zero, linear, rotating]
KINDS += [nonlinear, with_l1, with_a_ball]


if __name__ == "__main__":
    fegame.solve(with_a_ball(3000).game(comm=MPI.COMM_WORLD), checkpoint=sys.argv[1])
