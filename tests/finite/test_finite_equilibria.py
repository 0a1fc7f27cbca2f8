"""Finite games end to end: published ones, random ones, and each kind of constraint."""

import json

import numpy as np
import pytest
import scipy.sparse
from finite_games import KINDS, PUBLISHED, affine, random_problem, stacked
from launch import ROOT, run
from scipy.optimize import Bounds, LinearConstraint

import fegame
from fegame import SGSAPALM, ConvexConstraint, FiniteGame, prox


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("method", [None, SGSAPALM(sigma=0.1, beta=0.1, tol=1e-8)], ids=["default", "paper"])
def test_published_games(name, method):
    problem = PUBLISHED[name]
    result = fegame.solve(problem.game(), method, initial=problem.initial)
    assert [len(strategy) for strategy in result.strategies] == problem.sizes
    close(stacked(result), problem.x, 1e-5)
    close(result.multiplier(), problem.multiplier, 1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_random_monotone_games(kind, seed):
    problem = random_problem(kind, seed)
    result = fegame.solve(problem.game(), max_iterations=2000)
    assert problem.kkt_error(stacked(result), result.multiplier()) < 1e-8


@pytest.mark.parametrize("kind", ["skew", "rank-deficient", "redundant"])
def test_random_monotone_games_under_the_papers_method(kind):
    problem = random_problem(kind, 1, sizes=(3, 3))
    result = fegame.solve(problem.game(), SGSAPALM(sigma=1, tol=1e-7))
    assert problem.kkt_error(stacked(result), result.multiplier()) < 1e-6


def test_a_list_of_dense_and_sparse_constraints_keeps_its_rows_in_order():
    constraints = [
        LinearConstraint(scipy.sparse.coo_matrix([[3, 2, 1], [0, 0, 0]]), ub=30),
        LinearConstraint([-10, -20, 10], lb=-140, ub=5),
    ]
    result = fegame.solve(FiniteGame([2, 1], PUBLISHED["A.17"].gradient, Bounds(0, np.inf), constraints))
    close(result.multiplier(), [1, 0, -0.3])
    close(result.state(), [30, 0, -140], 1e-7)


@pytest.mark.parametrize("constraint", [None, []])
@pytest.mark.parametrize("method", [None, SGSAPALM(tol=1e-10)], ids=["default", "paper"])
def test_no_shared_constraint(constraint, method):
    result = fegame.solve(FiniteGame([2, 1], PUBLISHED["A.17"].gradient, constraint=constraint), method)
    close(stacked(result), [3, 16, 3])
    assert result.multiplier().shape == (0,)
    assert result.max_violation == 0


def test_a_large_sparse_game():
    size, rng = 2000, np.random.default_rng(0)
    jacobian = scipy.sparse.diags_array([-1.0, 2.0, 0.5], offsets=[-1, 0, 1], shape=(size, size))
    matrix = scipy.sparse.kron(scipy.sparse.eye_array(size // 4), np.ones((1, 4)))
    offset = rng.standard_normal(size)
    game = FiniteGame([4] * (size // 4), lambda x: jacobian @ x + offset, None, LinearConstraint(matrix, ub=0.5))
    result = fegame.solve(game)
    x, multiplier = stacked(result), result.multiplier()
    close(jacobian @ x + offset + matrix.T @ multiplier, 0)
    close(np.minimum(multiplier, 0.5 - matrix @ x), 0)


@pytest.mark.parametrize("matrix", [None, np.diag([1.0, 30.0])])
@pytest.mark.parametrize("method", [None, SGSAPALM(sigma=1, tol=1e-10)], ids=["default", "paper"])
def test_a_shared_set_given_by_its_projection(matrix, method):
    gradient = affine([[1, 2], [-2, 1]], [-3, -4])
    disc = ConvexConstraint(lambda y: y / max(np.linalg.norm(y), 1), matrix)
    result = fegame.solve(FiniteGame([1, 1], gradient, constraint=[LinearConstraint([1, 1], ub=9), disc]), method)
    matrix, x, multiplier = np.eye(2) if matrix is None else matrix, stacked(result), result.multiplier()[1:]
    close(gradient(x) + matrix.T @ multiplier, 0)
    close(matrix @ x, multiplier / np.linalg.norm(multiplier))


def test_rock_paper_scissors_with_a_cap_on_rock():
    payoff = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    gradient = affine(np.kron([[0, 1], [1, 0]], payoff), 0)
    cap = LinearConstraint([1, 0, 0, 1, 0, 0], ub=0.4)
    result = fegame.solve(FiniteGame([3, 3], gradient, constraint=cap, prox=[prox.simplex()] * 2))
    x, costs = stacked(result), (gradient(stacked(result)) + cap.A.T @ result.multiplier()).reshape(2, 3)
    close(x[0] + x[3], 0.4)
    close((costs * x.reshape(2, 3)).sum(axis=1), costs.min(axis=1))


@pytest.mark.parametrize("objectives", [lambda x: x**2, [lambda x: x[0] ** 2, lambda x: x[1] ** 2]])
def test_objectives(objectives):
    close(fegame.solve(PUBLISHED["A.11"].game(objectives=objectives)).objectives, [0.5625, 0.0625])


@pytest.mark.long
def test_the_river_basin_demo_on_two_ranks(tmp_path):
    run(2, ROOT / "demos" / "river_basin.py", "--output", tmp_path, "--quiet")
    x = np.array(PUBLISHED["A.13"].x)
    losses = (np.array([0.10, 0.12, 0.15]) + np.array([0.01, 0.05, 0.01]) * x - 3 + 0.01 * x.sum()) * x
    close(json.loads((tmp_path / "summary.json").read_text())["objectives"], losses, 1e-5)
