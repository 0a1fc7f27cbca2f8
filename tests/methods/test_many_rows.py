"""Finite games with far more rows than unknowns, which are solved on a working set of them."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import tall_games
from checkpoint_checks import path as path
from finite_games import stacked
from launch import ROOT, run
from tall_games import KINDS, at_zero, scattered, sinks, with_a_ball

import fegame
from fegame.methods.many_rows import projection
from fegame.methods.many_rows.method import ManyRows
from fegame.methods.many_rows.projection import Projection
from fegame.methods.method import Unsuited
from fegame.methods.self_tuned.method import SelfTuned

NAME = ManyRows().name


def nearest(normals, limits, v):
    """Lawson and Hanson's least-distance problem, by SciPy's nonnegative least squares."""
    system, target = np.vstack([-normals.T, normals @ v - limits]), np.eye(v.size + 1)[-1]
    # Not `nnls`, which in SciPy 1.15 stops short of the solution on these.
    weights = scipy.optimize.lsq_linear(system, target, (0, np.inf), method="bvls", tol=1e-15, max_iter=10_000).x
    residual = system @ weights - target
    return v - residual[:-1] / residual[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_meets_the_kkt_conditions_on_all_rows(kind):
    problem = kind(3000, seed=2)
    result = fegame.solve(problem.game(), max_iterations=20)
    assert result.method == NAME
    assert problem.kkt_error(result) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_potential_game_agrees_with_an_independent_solver(seed):
    """In the coordinates Lᵀx, for the Hessian L Lᵀ, the equilibrium is a projection."""
    problem = sinks(20_000, seed)
    change = np.linalg.inv(np.linalg.cholesky(problem.jacobian)).T
    normals, limits = np.vstack([-problem.matrix, np.eye(9), -np.eye(9)]), np.r_[-problem.lower, [1] * 9, [0] * 9]
    expected = change @ nearest(normals @ change, limits, problem.pull @ change)
    np.testing.assert_allclose(stacked(fegame.solve(problem.game())), expected, rtol=0, atol=1e-8)


@pytest.mark.long
def test_a_million_rows_take_few_looks():
    problem = sinks(10**6)
    assert problem.kkt_error(fegame.solve(problem.game(), max_iterations=15)) < 1e-9


def test_projections_from_one_warm_start_after_another():
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((300, 5))
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    normals, limits = np.vstack([normals, normals[:50]]), np.ones(350)  # Some rows come twice.
    project = Projection(normals[:10], limits[:10])
    project.add_rows(normals[10:], limits[10:])
    for v in rng.standard_normal((40, 5)) * rng.choice([0.1, 1, 10], (40, 1)):
        x = project(v)
        rows, multipliers = project.multipliers()
        np.testing.assert_allclose(x, nearest(normals, limits, v), rtol=0, atol=1e-10)
        np.testing.assert_allclose(v - x, multipliers @ normals[rows], rtol=0, atol=1e-12)
        assert (multipliers >= 0).all()


def test_an_empty_polyhedron_has_no_projection():
    with pytest.raises(Unsuited, match="contradict"):
        Projection(np.array([[1.0, 0], [-1, 0]]), np.array([-1.0, -1]))(np.zeros(2))


@pytest.mark.parametrize("length, size", [(1e6, 1e-6), (1e-6, 1e6)])
def test_units_do_not_matter(length, size):
    plain, rows = sinks(3000), np.logspace(-6, 6, 3000)
    scaled = replace(
        plain,
        jacobian=plain.jacobian * size / length,
        pull=plain.pull * size,
        matrix=plain.matrix * rows[:, None] / length,
        lower=plain.lower * rows,
        box=(0, length),
    )
    expected, result = fegame.solve(plain.game()), fegame.solve(scaled.game(), max_iterations=20)
    np.testing.assert_allclose(stacked(result) / length, stacked(expected), rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.multiplier() * rows / (length * size), expected.multiplier(), rtol=1e-5)


def test_two_contradicting_rows_among_many_are_named():
    problem = scattered(50_000)
    problem.matrix[40_000], problem.upper = -problem.matrix[123], np.full(50_000, 4.0)
    problem.upper[[123, 40_000]] = 0.5, -0.501
    with pytest.raises(fegame.InfeasibleError, match=r"row 123 of constraint\[0\], row 40000 of constraint\[0\] at"):
        fegame.solve(problem.game())


@pytest.mark.parametrize("cap", [0.3, 0.6])
def test_feasibility_is_that_of_the_largest_strategies(cap):
    """All the effects are positive."""
    problem = replace(sinks(20_000), box=(0, cap))
    if (problem.matrix.sum(axis=1) * cap >= problem.lower).all():
        assert cap == 0.6 and problem.kkt_error(fegame.solve(problem.game())) < 1e-9
    else:
        assert cap == 0.3
        with pytest.raises(fegame.InfeasibleError):
            fegame.solve(problem.game())


@pytest.mark.parametrize("kind", [sinks, with_a_ball, at_zero])
def test_a_result_is_a_warm_start(kind):
    problem = kind(3000)
    again = fegame.solve(problem.game(), initial=fegame.solve(problem.game()), max_iterations=2)
    assert problem.kkt_error(again) < 1e-9


@pytest.mark.parametrize("kind", [sinks, at_zero])
@pytest.mark.parametrize("first", [None, SelfTuned()], ids=["its own", "of the first release's default"])
def test_a_checkpoint_is_resumed(kind, first, path):
    problem = kind(3000)
    begun = fegame.solve(problem.game(), first, checkpoint=path, max_iterations=1, tol=1e-300, raise_on_failure=False)
    result = fegame.solve(problem.game(), checkpoint=path, max_iterations=20)
    assert result.method == NAME and result.history[:1] == begun.history
    assert problem.kkt_error(result) < 1e-9


@pytest.mark.long
def test_two_ranks_continue_the_checkpoint_of_one(path):
    problem = with_a_ball(3000)
    fegame.solve(problem.game(), checkpoint=path, max_iterations=1, raise_on_failure=False)
    run(2, ROOT / "tests/support" / f"{tall_games.__name__}.py", path)
    result = fegame.load(path, problem.game())
    assert result.converged and result.method == NAME and problem.kkt_error(result) < 1e-9


def test_too_many_binding_rows_fall_back_to_all_rows(monkeypatch):
    monkeypatch.setattr(projection, "MOST_ENTRIES", 20)
    problem = scattered(120)
    result = fegame.solve(problem.game())
    assert result.method == SelfTuned().name and problem.kkt_error(result) < 1e-8


def test_a_subclass_keeps_its_own_operators():
    class Capped(fegame.FiniteGame):
        def project(self, y):
            y.array[:] = np.minimum(y.array_r, 1)

    rows = scipy.optimize.LinearConstraint(np.ones((200, 1)), ub=2)
    np.testing.assert_allclose(stacked(fegame.solve(Capped([1], lambda x: x - 5, None, rows))), 1)
