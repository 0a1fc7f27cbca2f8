"""Multi-ADMM against published equilibria, a dense transcription of its formulas, and another method."""

import json
from unittest import mock

import example1
import launch
import numpy as np
import pytest
import quadrants
from finite_games import PUBLISHED, Problem, stacked
from scipy.optimize import brentq

import fegame
from fegame import MultiADMM
from fegame.methods.splitting import subproblems


def gradient(x):
    return np.array([np.sinh(x[0]) + 2 * x[1] - 9, x[1] ** 3 - 2 * x[0] + 1])


NONLINEAR = Problem([1, 1], gradient, (-2, 2), np.array([[1.0, 2.0]]), (-np.inf, 1.5))
ROTATION = np.array([[1.0, 10.0], [-10.0, 1.0]])  # Undamped, a sweep multiplies the error by about 25.


def rotating_game():
    return fegame.FiniteGame([1, 1], lambda x: ROTATION @ x + 1)


def nodal(result):
    return np.array([control.x.array for control in result.strategies])


def stop_after(count):
    def callback(entry):
        if entry.iteration == count:
            raise StopIteration

    return callback


@pytest.fixture(scope="module")
def pde_game():
    return example1.build(cells=16, samples=4)[0]


@pytest.mark.parametrize("name", ["A.11", "A.17", "Harker", "Rosen"])
def test_finds_published_equilibria_with_its_defaults(name):
    problem = PUBLISHED[name]
    result = fegame.solve(problem.game(), MultiADMM(), initial=problem.initial)
    np.testing.assert_allclose(stacked(result), problem.x, atol=2e-4)
    np.testing.assert_allclose(result.multiplier(), problem.multiplier, atol=2e-4)


def test_solves_a_nonlinear_game_with_its_defaults():
    result = fegame.solve(NONLINEAR.game(), MultiADMM())
    assert NONLINEAR.kkt_error(stacked(result), result.multiplier()) < 1e-4


def test_iterates_are_gauss_seidel_minimisers_of_the_true_objectives():
    row, limit, (shared_penalty, own_penalty) = NONLINEAR.matrix[0], NONLINEAR.limits[1], (3.0, 0.5)
    x, own_copy, own_multiplier = np.zeros((3, 2))
    slack = multiplier = 0.0
    beta, residuals = 0.1, [np.inf]
    for _ in range(25):
        for i in (0, 1):

            def stationarity(value):
                y = np.where(np.arange(2) == i, value, x)  # noqa: B023
                shared = row * (multiplier + shared_penalty * (row @ y - slack))  # noqa: B023
                own = own_multiplier + own_penalty * (y - own_copy)  # noqa: B023
                return (gradient(y) + shared + own + beta * (y - x))[i]  # noqa: B023

            x[i] = brentq(stationarity, -20, 20)
        slack = min(row @ x + multiplier / shared_penalty, limit)
        own_copy = np.clip(x + own_multiplier / own_penalty, -2, 2)
        multiplier += shared_penalty * (row @ x - slack)
        own_multiplier += own_penalty * (x - own_copy)
        parts = row @ x - slack, x - own_copy, gradient(x) + row * multiplier + own_multiplier
        residuals.append(max(map(np.linalg.norm, parts)))
        beta += residuals[-1] >= residuals[-2]

    method = MultiADMM(sigma=(shared_penalty, own_penalty), patient=False)
    result = fegame.solve(NONLINEAR.game(), method, max_iterations=25, raise_on_failure=False)
    np.testing.assert_allclose([entry.kkt_residual for entry in result.history], residuals[1:], rtol=1e-3)
    np.testing.assert_allclose(stacked(result), own_copy, atol=1e-5)
    assert result.beta == pytest.approx(beta) and beta > 1


def test_beta_grows_until_a_rotating_game_converges():
    result = fegame.solve(rotating_game(), MultiADMM())
    np.testing.assert_allclose(stacked(result), np.linalg.solve(ROTATION, [-1, -1]), atol=1e-5)
    assert result.beta >= 1


def test_meeting_a_bound_does_not_grow_beta():
    game = quadrants.build(cells=8, samples=4)[0]
    result = fegame.solve(game, MultiADMM(**quadrants.PENALTIES), max_iterations=70, raise_on_failure=False)
    assert max(entry.kkt_residual for entry in result.history) > 5 * result.history[0].kkt_residual
    assert result.beta == quadrants.PENALTIES["beta"]


def test_steps_back_into_the_domain_of_an_objective():
    def gradient(x):
        return np.where(x > 0, 50 - 1 / x, np.nan)

    result = fegame.solve(fegame.FiniteGame([1], gradient), MultiADMM(), initial=1.0)
    assert stacked(result) == pytest.approx([0.02], abs=1e-6)


def test_a_concave_objective_is_reported():
    with pytest.raises(fegame.NotConvergedError, match="convex"):
        fegame.solve(fegame.FiniteGame([1], lambda x: -5 * x - 1), MultiADMM())


def test_solves_a_pde_game_and_stays_at_its_equilibrium(pde_game):
    exact = fegame.solve(pde_game, fegame.MoreauYosida())
    np.testing.assert_allclose(fegame.solve(pde_game, MultiADMM()).objectives, exact.objectives, rtol=1e-4)
    assert fegame.solve(pde_game, MultiADMM(), initial=exact).iterations == 1


def test_matrix_free_subproblems_give_the_same_iterates(pde_game, monkeypatch):
    dense = fegame.solve(pde_game, MultiADMM(), callback=stop_after(10), raise_on_failure=False)
    monkeypatch.setattr(subproblems, "DENSE_LIMIT", 0)
    matrix_free = subproblems.MatrixFreeSubproblems
    with mock.patch.object(matrix_free, "minimise", autospec=True, side_effect=matrix_free.minimise) as minimise:
        krylov = fegame.solve(pde_game, MultiADMM(), callback=stop_after(10), raise_on_failure=False)
    assert krylov.iterations == dense.iterations == 10
    assert minimise.call_count >= 2 * 10  # Each player, in each iteration.
    np.testing.assert_allclose(nodal(krylov), nodal(dense), atol=1e-5)


@pytest.mark.parametrize("patient", [True, False])
def test_resumes_to_the_uninterrupted_result(patient, tmp_path):
    game, method = rotating_game(), MultiADMM(patient=patient, max_iterations=60)
    options = {"raise_on_failure": False}
    whole = fegame.solve(game, method, **options)
    assert whole.beta > 0.1
    for count in (2, 5, 30, None):
        resumed = fegame.solve(game, method, callback=stop_after(count), checkpoint=tmp_path / "run.h5", **options)
    assert [entry.beta for entry in resumed.history] == [entry.beta for entry in whole.history]
    np.testing.assert_allclose(stacked(resumed), stacked(whole), atol=1e-9)


@pytest.mark.long
def test_ranks_do_not_change_the_iterates(pde_game):
    code = """
        import example1, fegame
        game = example1.build(cells=16, samples=4)[0]
        result = fegame.solve(game, fegame.MultiADMM(), max_iterations=8, raise_on_failure=False)
        if game.comm.rank == 0:
            print([control.x.array.tolist() for control in result.strategies])
    """
    serial = fegame.solve(pde_game, MultiADMM(), max_iterations=8, raise_on_failure=False)
    np.testing.assert_allclose(json.loads(launch.run_code(3, code).stdout), nodal(serial), atol=1e-9)


@pytest.mark.parametrize("bad", [{"sigma": 0}, {"sigma": (1, 2, 3)}, {"beta": -1}, {"patient": 1}, {"tol": 0}])
def test_refuses_bad_settings(bad):
    with pytest.raises(fegame.InputError, match=next(iter(bad))):
        MultiADMM(**bad)
