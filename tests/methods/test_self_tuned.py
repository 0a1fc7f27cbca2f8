"""The default method for games without a PDE."""

from dataclasses import replace

import numpy as np
import pytest
from finite_games import PUBLISHED, affine, cournot, random_problem, stacked
from scipy.optimize import Bounds, LinearConstraint

import fegame
from fegame import ConvexConstraint, FiniteGame, prox
from fegame.core.kkt import kkt_residual

POSITIVE = Bounds(0, np.inf)


@pytest.mark.parametrize("problem", [PUBLISHED["A.16"], PUBLISHED["A.17"], random_problem("nonlinear", 0)])
@pytest.mark.parametrize(
    "length, force, rows", [(1e6, 1, 0), (1e-6, 1, 0), (1, 1e6, 0), (1, 1e-6, 0), (1, 1, 6), (1e6, 1e-6, -6)]
)
def test_units_do_not_matter(problem, length, force, rows):
    rows = np.logspace(rows, -rows, len(problem.matrix))
    scaled = problem.in_units(length, force, rows)
    plain = fegame.solve(problem.game(), initial=problem.initial)
    result = fegame.solve(scaled.game(), initial=scaled.initial, max_iterations=2 * plain.iterations)
    np.testing.assert_allclose(stacked(result) / length, stacked(plain), rtol=0, atol=1e-7)
    np.testing.assert_allclose(result.multiplier() * rows / (length * force), plain.multiplier(), rtol=0, atol=1e-7)


def test_the_kkt_residual_is_the_absolute_one_of_the_users_game():
    game = random_problem("strong", 0).in_units(10, 100, np.logspace(-2, 2, 6)).game()
    result = fegame.solve(game, max_iterations=8, raise_on_failure=False)
    np.testing.assert_allclose(result.history[-1].kkt, kkt_residual(game, result._record.point), rtol=1e-9)


@pytest.mark.parametrize(
    "game, initial, x",
    [
        pytest.param(FiniteGame([1, 1], affine([[0, 1], [-1, 0]], 0)), [1, 2], [0, 0], id="everything vanishes"),
        pytest.param(FiniteGame([2], lambda x: x - 1, None, LinearConstraint([1, 1], ub=0)), None, [0, 0], id="x = 0"),
        pytest.param(FiniteGame([1], lambda x: 0 * x, None, LinearConstraint([2], 3, 3)), None, [1.5], id="P = 0"),
        pytest.param(FiniteGame([1], lambda x: x**3), 1, [0], id="flat at the solution"),
        pytest.param(FiniteGame([1], lambda x: np.exp(x) - 1e3), 50, [np.log(1e3)], id="steep at the start"),
        pytest.param(FiniteGame([2], lambda x: x + np.array([1e12, -3]), POSITIVE), 7, [0, 3], id="one huge cost"),
        pytest.param(FiniteGame([2], lambda x: x**1.5 + [1, -8], POSITIVE), None, [0, 4], id="undefined past a bound"),
        pytest.param(FiniteGame([1], lambda x: np.log(x / 3), Bounds(1, 9)), None, [3], id="undefined at the origin"),
        pytest.param(
            FiniteGame([2], lambda x: np.log(x / [1, 999]), prox=[prox.simplex()]),
            None,
            [0.001, 0.999],
            id="undefined on the edge",
        ),
        pytest.param(
            FiniteGame([2], lambda x: 1e-14 * x - [1, 2], POSITIVE, LinearConstraint([1, 1], ub=1)),
            None,
            [0, 1],
            id="nearly linear",
        ),
    ],
)
def test_games_with_a_misleading_scale(game, initial, x):
    result = fegame.solve(game, initial=initial, max_iterations=1000)
    np.testing.assert_allclose(stacked(result), x, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": None},
        {"initial": 1e8},
        {"gradient": cournot},
        {"gradient": cournot, "initial": None, "bounds": (1e-12, np.inf), "limits": (70, 75)},
    ],
)
def test_cournot_from_poor_starts_and_without_a_clamp(changes):
    problem = replace(PUBLISHED["A.16"], **changes)
    result = fegame.solve(problem.game(), initial=problem.initial, max_iterations=1000)
    np.testing.assert_allclose(stacked(result), problem.x, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "game",
    [
        FiniteGame([1, 1], affine([[1, -1], [-1, 1]], 1)),
        FiniteGame([1], lambda x: 1e-20 + 0 * x),
        FiniteGame([1], lambda x: -np.exp(-x)),
        FiniteGame([2], lambda x: x, Bounds(2, 3), ConvexConstraint(lambda y: y / max(np.linalg.norm(y), 1))),
    ],
    ids=["runs off in a null space", "tiny constant slope", "vanishing slope", "infeasible"],
)
def test_a_game_without_an_equilibrium_never_converges(game):
    with pytest.raises(fegame.NotConvergedError):
        fegame.solve(game, max_iterations=600)


@pytest.mark.parametrize("slope, initial", [(1e-9, None), (1e-12, None), (1e-9, 1e15)])
def test_a_loose_tolerance_does_not_take_a_small_equilibrium_for_zero(slope, initial):
    game = FiniteGame([2], lambda x: slope * x - [1, 2], POSITIVE, LinearConstraint([1, 1], ub=1))
    np.testing.assert_allclose(stacked(fegame.solve(game, tol=1e-3, initial=initial)), [0, 1], rtol=0, atol=1e-2)


def test_an_equilibrium_is_recognised_at_once():
    game = random_problem("redundant", 0).game()
    assert fegame.solve(game, initial=fegame.solve(game, tol=1e-12)).iterations == 1


def test_a_resumed_run_repeats_the_uninterrupted_one(tmp_path):
    problem, path = random_problem("nonlinear", 0), tmp_path / "run.h5"
    whole = fegame.solve(problem.game())
    for limit in (1, 9, 31):
        assert not fegame.solve(problem.game(), max_iterations=limit, checkpoint=path, raise_on_failure=False).converged
    resumed = fegame.solve(problem.game(), checkpoint=path)
    assert resumed.history == whole.history
    np.testing.assert_array_equal(fegame.load(path, problem.game()).multiplier(), whole.multiplier())
