"""The dense inner solver's linear algebra, against matrices that are formed outright."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest

from fegame.methods.working_set.dense import row_store, tile
from fegame.methods.working_set.dense.complementarity import Complementarity, Problem
from fegame.methods.working_set.dense.dual_matrix import DualMatrix
from fegame.methods.working_set.dense.factors import Factors

WIDTH, RANK = 90, 5


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(tile, "PAGE", 16)
    monkeypatch.setattr(row_store, "NARROWEST_TILE", 20)
    monkeypatch.setattr(row_store, "GRAM_COLUMNS", 16)


def empty_store():
    blocks = [slice(0, 3), slice(3, 45), slice(45, WIDTH)]
    scenarios = SimpleNamespace(inequalities=None, comm=MPI.COMM_SELF, cost=np.ones(WIDTH), blocks=blocks)
    return row_store.RowStore(scenarios)


@pytest.mark.parametrize("seed", range(5))
def test_the_store_is_its_matrix_while_rows_with_many_zeros_come_and_go(seed):
    rng, store, matrix = np.random.default_rng(seed), empty_store(), np.zeros((0, WIDTH))
    for fresh, replaced in ((40, 0), (3, 25), (70, 5), (0, 100), (1, 0)):
        slots = np.append(rng.choice(len(matrix), replaced, replace=False), len(matrix) + np.arange(fresh))
        matrix = np.vstack([matrix, np.zeros((fresh, WIDTH))])
        is_early = np.arange(WIDTH) % 45 < rng.integers(0, 60, (slots.size, 1))
        matrix[slots] = is_early * rng.standard_normal(is_early.shape)
        store.put(slots, matrix[slots], 0)

        x, y, columns = rng.standard_normal(WIDTH), rng.standard_normal(len(matrix)), np.flatnonzero(is_early[0])
        np.testing.assert_array_equal(store.read(slots), matrix[slots])
        np.testing.assert_allclose(store.apply(x), matrix @ x, atol=1e-12)
        np.testing.assert_allclose(store.apply_transpose(y), y @ matrix, atol=1e-12)
        np.testing.assert_allclose(store.products(slots, x), matrix[slots] * x @ matrix.T, atol=1e-12)
        np.testing.assert_allclose(store.gram(columns, x[columns]), matrix * x * is_early[0] @ matrix.T, atol=1e-12)


class Dual:
    """Smooth rows, so that neighbours are nearly parallel."""

    def __init__(self, seed, skew):
        self.rng = rng = np.random.default_rng(seed)
        self.store = empty_store()
        self.rows = np.linalg.qr(rng.standard_normal((WIDTH, RANK)))[0].T
        self.store.put(np.arange(RANK), self.rows, 0)
        square = rng.standard_normal((RANK, RANK))
        self.core = 10 * square @ square.T + skew * (square - square.T)
        self.core = self.core if skew else (self.core + self.core.T) / 2
        self.matrix = DualMatrix(self.store, self.core, np.ones(WIDTH))

    def add(self, count):
        new = np.exp(-3 * np.abs(self.rng.random((count, 1)) - np.linspace(0, 1, WIDTH))) / 5
        slots = len(self.rows) + np.arange(count)
        self.rows = np.vstack([self.rows, new])
        self.store.put(slots, new, 0)
        self.matrix.include(slots)

    def formed(self):
        free = self.matrix.weights > 0
        modes, rows = np.split(self.rows[:, free], [RANK])
        return rows @ np.linalg.solve(np.diag(1 / self.matrix.weights[free]) + modes.T @ self.core @ modes, rows.T)


@pytest.mark.parametrize("skew", [0, 3])
def test_the_dual_matrix_follows_rows_and_weights(skew):
    dual = Dual(0, skew)
    for count in (7, 30, 1, 20):
        dual.add(count)
        dual.matrix.reweigh(np.where(dual.rng.random(WIDTH) < 0.2, dual.rng.choice([0, 0.3]), dual.matrix.weights))
        slots = np.arange(RANK, len(dual.rows))
        np.testing.assert_allclose(dual.matrix.block(slots, slots), dual.formed(), atol=1e-13)


def test_no_product_of_two_rows_is_formed_twice(monkeypatch):
    dual, columns = Dual(0, 0), []
    dual.add(20)
    original = dual.store.gram
    monkeypatch.setattr(dual.store, "gram", lambda some, weights: columns.append(len(some)) or original(some, weights))
    dual.add(20)
    dual.matrix.reweigh(np.where(np.arange(WIDTH) < 3, 0.0, 1.0))
    assert not dual.matrix.reweigh(dual.matrix.weights.copy())
    assert columns == [3]


@pytest.mark.parametrize("skew", [0, 3])
@pytest.mark.parametrize("seed", range(5))
def test_a_sequence_of_complementarity_problems(seed, skew):
    dual = Dual(seed, skew)
    solver, multipliers, limits = Complementarity(dual.matrix, 1e-13), np.zeros(RANK), np.zeros(0)
    for count, shake in ((30, 0), (2, 0), (0, 1e-4), (40, 0), (1, 1e-2)):
        dual.add(count)
        limits = np.append(limits, -0.1 + 1e-3 * dual.rng.random(count))
        limits[0] = -0.3  # The equation asks for more than its neighbours, so that they agree with it.
        limits += shake * dual.rng.random(limits.size)
        multipliers, formed, slots = np.append(multipliers, np.zeros(count)), dual.formed(), np.arange(len(dual.rows))
        slacks = np.append(np.zeros(RANK), limits + formed @ multipliers[RANK:])
        problem = Problem(slacks, multipliers, slots > RANK, slots == RANK, np.full(slots.size, 1e-12), slots // 2)
        multipliers = solver.solve(problem)
        slacks = limits + formed @ multipliers[RANK:]
        assert multipliers[RANK + 1 :].min() >= 0
        assert slacks.min() > -1e-9
        assert np.abs(slacks[multipliers[RANK:] != 0]).max() < 1e-9
        assert abs(slacks[0]) < 1e-9


def test_a_symmetric_matrix_without_cholesky_factors_gets_lu():
    matrix, right = np.array([[4.0, 2, 1], [2, -3, 0.5], [1, 0.5, 2]]), np.array([1.0, 2, 3])
    np.testing.assert_allclose(matrix @ Factors(matrix.copy(), symmetric=True).solve(right), right)
