"""The players' quadratic subproblems in a Gauss–Seidel sweep.

All of them come from one matrix, H = σ₁AᵀA + σ₂I + βΣ with a block-diagonal Σ: player i solves with its diagonal block.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py.PETSc import KSP, Mat, Vec
from scipy.linalg import blas, lapack

from fegame.core import checks, vectors
from fegame.core.game import Game
from fegame.core.pulse import pulse_together
from fegame.core.vectors import Profile
from fegame.errors import InputError
from fegame.methods.method import Stalled

DENSE_LIMIT = 1500
"""H is held dense up to this many strategy entries in all. Beyond, forming AᵀA column by column costs too much."""

EXACT = 1e-12
"""Conjugate gradients stop at this share of the first residual, which is about what rounding leaves."""

LEAST_REDUCTION = 1e-2
"""And not before this share. The paper's tolerances are absolute, so alone they would do nothing in small units."""

LinearMap = Callable[[Vec, Vec], None]
"""Writes the image of its first argument into its second."""


class Subproblems(ABC):
    def __init__(self, game: Game, sigma: tuple[float, float], proximal: list[LinearMap]) -> None:
        self.game, self.sigma, self.proximal = game, sigma, proximal

    @abstractmethod
    def gram(self, x: Profile, out: Profile) -> None:
        """out ← AᵀA x"""

    @abstractmethod
    def minimise(self, player: int, beta: float, x: Profile, gradient: Profile, tolerance: float) -> None:
        """Move one player of `x` to its minimiser, and bring `gradient` up to date for all the players."""


def create_subproblems(game: Game, sigma: tuple[float, float], proximal: list[LinearMap]) -> Subproblems:
    blocks = game.create_strategies()
    small = sum(block.size for block in blocks) <= DENSE_LIMIT and all(block.comm.size == 1 for block in blocks)
    return (DenseSubproblems if small else MatrixFreeSubproblems)(game, sigma, proximal)


class DenseSubproblems(Subproblems):
    """Exact solves, which never touch the shared space again once AᵀA is known."""

    def __init__(self, game: Game, sigma: tuple[float, float], proximal: list[LinearMap]) -> None:
        super().__init__(game, sigma, proximal)
        x = game.create_strategies()
        self.blocks = vectors.slices([block.size for block in x])
        columns, size = itertools.count(), self.blocks[-1].stop

        def gram(x: Profile, out: Profile) -> None:
            pulse_together(game.comm, "forming the subproblems, column", next(columns), size)
            game.gram(x, out)

        self.gram_matrix = _columns(gram, x)
        self.proximal_matrices = [
            _columns(lambda x, out, operator=operator: operator(x[0], out[0]), [block])  # type: ignore[misc]
            for operator, block in zip(proximal, x, strict=True)
        ]
        self.factors: dict[int, tuple[float, np.ndarray]] = {}

    def gram(self, x: Profile, out: Profile) -> None:
        vectors.unstack(blas.dsymv(1.0, self.gram_matrix.T, vectors.stack(x)), out)

    def minimise(self, player: int, beta: float, x: Profile, gradient: Profile, tolerance: float) -> None:
        own = self.blocks[player]
        factor = self._factor(player, beta)
        # For one right-hand side, two triangular solves are several times faster than LAPACK's potrs.
        step = blas.dtrsv(factor, blas.dtrsv(factor, gradient[player].array_r, trans=1))
        x[player].array[:] -= step
        for other, block in enumerate(self.blocks):
            if other != player:
                # Only the lower triangle is ever read, which halves what has to stay in cache.
                coupling = self.gram_matrix[block, own] if other > player else self.gram_matrix[own, block].T
                gradient[other].array[:] -= self.sigma[0] * (coupling @ step)
        gradient[player].zeroEntries()

    def _factor(self, player: int, beta: float) -> np.ndarray:
        if player not in self.factors or self.factors[player][0] != beta:
            own = self.blocks[player]
            block = self.sigma[0] * self.gram_matrix[own, own] + beta * self.proximal_matrices[player]
            block[np.diag_indices_from(block)] += self.sigma[1]
            factor, failed = lapack.dpotrf(block)
            if failed:
                raise Stalled(f"player {player}'s subproblem is not positive definite; check `proximal` and `sigma`")
            self.factors[player] = beta, factor
        return self.factors[player][1]


class MatrixFreeSubproblems(Subproblems):
    """Conjugate gradients on each diagonal block, for many or distributed strategies."""

    def __init__(self, game: Game, sigma: tuple[float, float], proximal: list[LinearMap]) -> None:
        super().__init__(game, sigma, proximal)
        self.columns = [_BlockColumn(game, player, sigma, operator) for player, operator in enumerate(proximal)]
        self.step = game.create_strategies()
        self.solvers = [_conjugate_gradients(*pair) for pair in zip(self.columns, self.step, strict=True)]

    def gram(self, x: Profile, out: Profile) -> None:
        self.game.gram(x, out)

    def minimise(self, player: int, beta: float, x: Profile, gradient: Profile, tolerance: float) -> None:
        column, solver, step = self.columns[player], self.solvers[player], self.step[player]
        column.beta = beta
        solver.setTolerances(rtol=EXACT, atol=min(tolerance, LEAST_REDUCTION * gradient[player].norm()))
        try:
            solver.solve(gradient[player], step)
        except BaseException as error:
            raise (column.failure or error) from None
        if solver.getConvergedReason() < 0:
            raise Stalled(f"conjugate gradients failed on player {player}'s subproblem; try a smaller sigma[0]")
        x[player].axpy(-1, step)
        vectors.add(gradient, (-1, column.apply(step)))


class _BlockColumn:
    """One player's columns of H. As the context of a PETSc shell matrix, it is their diagonal block."""

    def __init__(self, game: Game, player: int, sigma: tuple[float, float], proximal: LinearMap) -> None:
        self.game, self.player, self.sigma, self.proximal = game, player, sigma, proximal
        self.beta = 0.0
        self.failure: BaseException | None = None
        self.x = vectors.zeros_like(game.create_strategies())
        self.image = game.create_strategies()

    def apply(self, block: Vec) -> Profile:
        own = self.x[self.player]
        own.axpby(self.sigma[0], 0, block)
        self.game.gram(self.x, self.image)
        self.proximal(block, own)
        self.image[self.player].maxpy([self.sigma[1], self.beta], [block, own])
        return self.image

    def mult(self, matrix: Mat, block: Vec, out: Vec) -> None:
        try:
            pulse_together(self.game.comm, "solving a player's subproblem")
            self.apply(block)[self.player].copy(out)
        except BaseException as error:
            self.failure = error  # PETSc would hide it behind an error code.
            raise


def proximal_operators(terms: Sequence[Any] | None, blocks: Profile) -> list[LinearMap]:
    """Σ_i for each player, from numbers, arrays, sparse matrices or PETSc matrices."""
    if terms is None:
        terms = [1.0] * len(blocks)
    if not isinstance(terms, list | tuple) or len(terms) != len(blocks):
        raise InputError(f"proximal must be a list with one entry for each of the {len(blocks)} players")
    return [_operator(f"proximal[{i}]", *pair) for i, pair in enumerate(zip(terms, blocks, strict=True))]


def _operator(name: str, term: Any, block: Vec) -> LinearMap:
    if isinstance(term, Real):
        factor = checks.number(name, term, above=0)
        return lambda x, out: out.axpby(factor, 0, x)
    if isinstance(term, Mat) and term.getSize() == (block.size, block.size):
        return term.mult
    is_matrix = isinstance(term, np.ndarray) or scipy.sparse.issparse(term)
    if is_matrix and term.shape == (block.size, block.size):
        return lambda x, out: vectors.scatter(term @ vectors.gather(x), out)
    raise InputError(f"{name} must be a positive number or a {block.size} × {block.size} matrix")


def _columns(apply: Callable[[Profile, Profile], None], layout: Profile) -> np.ndarray:
    """The matrix of a symmetric operator."""
    unit, image = vectors.zeros_like(layout), vectors.zeros_like(layout)
    matrix = np.eye(sum(block.size for block in layout))
    for row in matrix:
        apply(vectors.unstack(row, unit), image)
        row[:] = vectors.stack(image)
    return matrix


def _conjugate_gradients(column: _BlockColumn, layout: Vec) -> KSP:
    matrix = Mat().createPython((layout.getSizes(), layout.getSizes()), column, comm=layout.comm)
    matrix.setUp()
    solver = KSP().create(layout.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("none")
    return solver
