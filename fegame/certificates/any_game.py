"""Examines a point through the game protocol alone."""

import math
from contextlib import suppress

import numpy as np
from petsc4py.PETSc import Vec

from fegame.certificates.findings import Findings
from fegame.core import vectors
from fegame.core.game import Game, Point
from fegame.core.vectors import Profile
from fegame.methods.method import Stalled
from fegame.methods.self_tuned.method import SelfTuned
from fegame.methods.self_tuned.relative_error import Assessor
from fegame.methods.self_tuned.rescaled import Rescaled

DIRECTIONS = 100
"""The monotonicity is searched for in at most so many."""


def examine(game: Game, point: Point) -> Findings:
    rescaled, x = Rescaled(game), point.strategies
    length = vectors.norm(x) or 1.0
    error, kkt = Assessor(rescaled).assess(rescaled.enter(point), length, math.inf)
    gradient = game.create_strategies()
    game.pseudo_gradient(x, gradient)
    jacobian = _projected_jacobian(rescaled, rescaled.enter(point).strategies, 1e-5 * length)
    slope = float(np.linalg.norm(jacobian, 2))
    return Findings(
        error=error,
        kkt=kkt,
        max_violation=game._violation(x)[0],
        gains=np.array([_gain(_Response(game, x, player), point.multiplier) for player in range(len(x))]),
        stakes=np.full(len(x), length * (vectors.norm(gradient) + slope * length)),
        monotonicity=float(np.linalg.eigvalsh((jacobian + jacobian.T) / 2)[0]),
        monotonicity_noise=1e-6 * slope + 1e-9 * vectors.norm(gradient) / length,
    )


class _Response(Game):
    """One player's problem with the others held at x. The shared set is shifted so that x itself lies in it."""

    def __init__(self, game: Game, x: Profile, player: int) -> None:
        self.game, self.comm, self.player, self.start = game, game.comm, player, x[player]
        self.joint, self.alone, self.image = vectors.copy(x), vectors.zeros_like(x), vectors.zeros_like(x)
        self.shift, own_part = game.create_shared(), game.create_shared()
        game.apply(x, self.shift)
        game.project(self.shift)
        self.apply([self.start], own_part)
        self.shift.axpy(-1, own_part)

    def create_strategies(self) -> Profile:
        return [vectors.zero_like(self.start)]

    def create_shared(self) -> Vec:
        return self.game.create_shared()

    def pseudo_gradient(self, x: Profile, out: Profile) -> None:
        x[0].copy(self.joint[self.player])
        self.game.pseudo_gradient(self.joint, self.image)
        self.image[self.player].copy(out[0])

    def apply(self, x: Profile, out: Vec) -> None:
        x[0].copy(self.alone[self.player])
        self.game.apply(self.alone, out)

    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        self.game.apply_adjoint(y, self.image)
        self.image[self.player].copy(out[0])

    def project(self, y: Vec) -> None:
        y.axpy(1, self.shift)
        self.game.project(y)
        y.axpy(-1, self.shift)

    def prox(self, player: int, x: Vec, step: float) -> None:
        self.game.prox(self.player, x, step)


def _gain(response: _Response, multiplier: Vec) -> float:
    method = SelfTuned(tol=1e-8)
    run = method._start(response, Point([response.start.copy()], multiplier.copy()))
    with suppress(Stalled):
        if any(run.step(iteration).error <= method.tol for iteration in range(1, 1001)):
            return max(_descent(response, run.point().strategies), 0.0)
    return math.nan


def _descent(response: _Response, best: Profile) -> float:
    """The integral of the slope of J + φ from `best` back to the start, since a game need not give its objectives."""
    way, x, gradient, pulled = (response.create_strategies() for _ in range(4))
    vectors.combine(way, (1, [response.start]), (-1, best))
    total, (positions, weights) = 0.0, np.polynomial.legendre.leggauss(32)
    for position, weight in zip(positions, weights, strict=True):
        response.pseudo_gradient(vectors.combine(x, (1, best), ((position + 1) / 2, way)), gradient)
        # A short proximal step follows the slope of φ.
        step = 1e-6 * vectors.norm(x) / (vectors.norm(gradient) or 1.0) or 1e-12
        response.prox(0, vectors.combine(pulled, (1, x))[0], step)
        vectors.add(gradient, (1 / step, vectors.add(x, (-1, pulled))))
        total += weight / 2 * vectors.dot(gradient, way)
    return total


def _projected_jacobian(game: Game, x: Profile, distance: float) -> np.ndarray:
    """Arnoldi's method on central differences of P: the whole Jacobian if the game is small."""
    count = min(sum(block.size for block in x), DIRECTIONS)
    basis: list[Profile] = []
    images: list[Profile] = []
    shifted, behind = game.create_strategies(), game.create_strategies()
    for seed in range(count):
        direction = game.create_strategies()
        vectors.fill_with_noise(direction, seed)
        if images and (size := vectors.norm(images[-1])) > 0:
            # The noise carries on where the Krylov space ends.
            vectors.add(direction, (1e4 * vectors.norm(direction) / size, images[-1]))
        for earlier in 2 * basis:
            vectors.add(direction, (-vectors.dot(direction, earlier), earlier))
        basis.append(vectors.combine(game.create_strategies(), (1 / vectors.norm(direction), direction)))
        game.pseudo_gradient(vectors.combine(shifted, (1, x), (distance, basis[-1])), direction)
        game.pseudo_gradient(vectors.combine(shifted, (1, x), (-distance, basis[-1])), behind)
        images.append(vectors.combine(game.create_strategies(), (0.5 / distance, direction), (-0.5 / distance, behind)))
    return np.nan_to_num([[vectors.dot(direction, image) for image in images] for direction in basis])
