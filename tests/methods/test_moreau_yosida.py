"""Moreau–Yosida against the reference equilibria, and against KKT conditions assembled here without the package."""

import importlib
import json

from mpi4py import MPI

import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fegame
from fegame import MoreauYosida
from fegame.methods.moreau_yosida import penalised

CELLS, WINDS, TARGETS, STATE_BOUNDS = 16, np.array([-3.0, 1.0, 5.0]), (1.0, 0.3), (-0.05, 0.15)


def nodal(result):
    return np.array([control.x.array for control in result.strategies])


def drift_game(cost=1e-3, sparsity=0.0, limit=4.0, state_bounds=STATE_BOUNDS, split=True):
    """−y'' + wind y' = 1 + u₁ + u₂. If each player observes one half, there is no potential."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, wind = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    halves = (lambda x: x[0] < 0.5), (lambda x: x[0] > 0.5)
    return fegame.PDEGame(
        operator=(y.dx(0) * v.dx(0) + wind * y.dx(0) * v) * ufl.dx,
        source=v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5)), V)],
        samples=fegame.Samples({wind: WINDS}),
        players=[
            fegame.Player(target, cost, (-limit, limit), observed=half if split else None, sparsity=sparsity)
            for target, half in zip(TARGETS, halves, strict=True)
        ],
        state_bounds=state_bounds,
    )


def assembled(local, cells=range(CELLS)):
    matrix = np.zeros((CELLS + 1, CELLS + 1))
    for cell in cells:
        matrix[cell : cell + 2, cell : cell + 2] += local
    return matrix


def drift_kkt_error(result, cost, sparsity, limit, split=True):
    order = np.argsort(result.strategies[0].function_space.tabulate_dof_coordinates()[:, 0])
    controls, local_mass = nodal(result)[:, order], np.array([[2, 1], [1, 2]]) / (6 * CELLS)
    mass, lumped = assembled(local_mass), assembled(local_mass).sum(axis=1)
    observed = [assembled(local_mass, half) if split else mass for half in np.split(np.arange(CELLS), 2)]
    gradients, errors = cost * controls @ mass, []
    for m, wind in enumerate(WINDS):
        operator = assembled(CELLS * np.array([[1, -1], [-1, 1]]) + wind / 2 * np.array([[-1, 1], [-1, 1]]))
        response = np.pad(np.linalg.inv(operator[1:-1, 1:-1]), 1) @ mass
        state, multiplier = response @ (1 + controls.sum(axis=0)), result.multiplier(m).x.array[order]
        errors.append(state - np.clip(state + multiplier, *STATE_BOUNDS))
        for gradient, half, target in zip(gradients, observed, TARGETS, strict=True):
            gradient += (half @ (state - target) + lumped * multiplier) @ response / len(WINDS)
    moved = controls - gradients / lumped
    errors.extend(controls - np.clip(moved - np.clip(moved, -sparsity, sparsity), -limit, limit))
    return np.abs(errors).max()


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        pytest.param("example1", 32, marks=pytest.mark.long),
        ("example2", 32),
        pytest.param("quadrants", 16, marks=pytest.mark.long),
    ],
)
def test_matches_the_reference_objectives(name, cells):
    reference = json.loads((launch.ROOT / "tests" / "data" / f"{name}_cells{cells}.json").read_text())
    game, _ = importlib.import_module(name).build(cells, reference["samples"], reference["seed"])
    np.testing.assert_allclose(fegame.solve(game, MoreauYosida()).objectives, reference["objectives"], rtol=1e-6)


@pytest.mark.parametrize(
    ("cost", "sparsity", "limit", "split"),
    # The split game is monotone only for costs above 4.4e-4.
    [(4.5e-4, 0, 30, True), (1e-3, 5e-3, 4, True), (1e-5, 0, 30, False), (0, 1e-3, 4, False)],
)
def test_satisfies_the_kkt_conditions(cost, sparsity, limit, split):
    result = fegame.solve(drift_game(cost, sparsity, limit, split=split), MoreauYosida())
    assert drift_kkt_error(result, cost, sparsity, limit, split) < 1e-7
    assert any(result.multiplier(m).x.array.any() for m in range(len(WINDS)))
    assert np.abs(nodal(result)).max() <= limit


def test_the_preconditioner_may_hold_few_of_the_rows(monkeypatch):
    monkeypatch.setattr(penalised, "MOST_ROWS", 1)
    assert drift_kkt_error(fegame.solve(drift_game(), MoreauYosida()), 1e-3, 0, 4) < 1e-7


def test_the_residual_is_that_of_the_true_game():
    game = drift_game()
    result = fegame.solve(game, MoreauYosida(), tol=1e-2)
    states = np.array([result.state(m).x.array for m in range(len(WINDS))])
    breach = np.sqrt(np.sum((states - states.clip(*STATE_BOUNDS)) ** 2) / CELLS / len(WINDS))
    assert result.kkt_residual >= result.history[-1].kkt.primal == pytest.approx(breach)
    assert breach > 1e-5


def test_infeasible_bounds_are_reported():
    with pytest.raises(fegame.InfeasibleError, match="infeasible"):
        fegame.solve(drift_game(limit=0.01, state_bounds=(None, 0.05)), MoreauYosida())


@pytest.mark.parametrize("state_bounds", [STATE_BOUNDS, (None, None)])
def test_a_warm_start_joins_the_path_at_its_end(state_bounds):
    game = drift_game(state_bounds=state_bounds)
    cold = fegame.solve(game, MoreauYosida())
    warm = fegame.solve(game, MoreauYosida(), initial=cold)
    assert warm.iterations <= 3 < cold.iterations
    np.testing.assert_allclose(nodal(warm), nodal(cold), atol=1e-4)


def test_resumes_to_the_uninterrupted_result(tmp_path):
    game = drift_game(sparsity=5e-3)
    whole = fegame.solve(game, MoreauYosida())
    for count in (1, 6, whole.iterations - 1, None):
        options = {"max_iterations": count, "checkpoint": tmp_path / "run.h5", "raise_on_failure": False}
        resumed = fegame.solve(game, MoreauYosida(), **options)
    assert resumed.history == whole.history
    np.testing.assert_array_equal(nodal(resumed), nodal(whole))


@pytest.mark.long
def test_ranks_do_not_change_the_result():
    code = """
        import fegame
        from test_moreau_yosida import drift_game
        game = drift_game()
        result = fegame.solve(game, fegame.MoreauYosida())
        if game.comm.rank == 0:
            print([control.x.array.tolist() for control in result.strategies])
    """
    serial = fegame.solve(drift_game(), MoreauYosida())
    np.testing.assert_allclose(json.loads(launch.run_code(3, code).stdout), nodal(serial), atol=1e-7)


def test_refuses_games_without_a_pde():
    with pytest.raises(fegame.InputError, match="PDEGame"):
        fegame.solve(fegame.FiniteGame([1], lambda x: x), MoreauYosida())


@pytest.mark.parametrize("bad", [{"penalty": 0}, {"penalty": "big"}, {"growth": 1}, {"max_iterations": 0}])
def test_refuses_bad_settings(bad):
    with pytest.raises(fegame.InputError, match=next(iter(bad))):
        MoreauYosida(**bad)
