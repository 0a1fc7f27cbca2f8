"""The default solver for PDE games, against reference equilibria and an independent dense check."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from dense_game import DenseGame, build, distance, flat, model, random_options
from dolfinx import fem
from scipy.spatial import KDTree

import fegame
from fegame.core.kkt import kkt_residual
from fegame.methods.working_set import choice, outer_iteration
from fegame.methods.working_set.dense import jacobian_model, modes
from fegame.methods.working_set.dense.dual_newton import DualNewton
from fegame.methods.working_set.sparse.solver import SparseSolver

FREE = (None, None)
HARD_GAMES = {
    "cost 1e-1": {"cost": 1e-1},
    "cost 1e-4": {"cost": 1e-4},
    "cost 1e-7": {"cost": 1e-7},
    "cost 1e-7, no control bounds": {"cost": 1e-7, "bounds": FREE},
    "no cost": {"cost": 0},
    "heavy tails": {"spread": 2, "count": 40, "cost": 1e-6, "bounds": FREE, "state_bounds": (None, 0.3)},
    "heavy tails, no state bounds": {"spread": 3, "count": 40, "cost": 1e-6, "state_bounds": FREE},
    "no bounds at all": {"bounds": FREE, "state_bounds": FREE},
    "state bounds that never bind": {"state_bounds": (-9, 9)},
    "huge bounds": {"bounds": (-1e20, 1e20)},
    "identical samples": {"identical": True},
    "one player": {"players": 1},
    "eight players without a potential": {"players": 8, "own": True},
    "controls pinned by their bounds": {"bounds": (-0.5, -0.5)},
    "unreachable targets": {"targets": (1e4,)},
    "sparse controls": {"sparsity": 2e-3},
    "controls that only the constraint moves": {"sparsity": 1},
    "strong convection": {"wind": 30, "own": True, "state_bounds": (-0.01, 0.02)},
    "hexahedra": {"dim": 3, "cells": 4, "boxes": True},
}


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "data").glob("*_cells*.json")), ids=lambda path: path.stem
)
def test_reference_equilibria(path):
    reference = json.loads(path.read_text())
    demo = importlib.import_module(path.stem.split("_")[0])
    result = fegame.solve(demo.build(reference["cells"], reference["samples"], reference["seed"])[0])
    np.testing.assert_allclose(result.objectives, reference["objectives"], rtol=1e-6)
    assert result.max_violation <= 1e-8
    assert result.violation_probability == 0
    assert (result.method, result.iterations <= 8) == ("working set", True)
    for control, expected in zip(result.strategies, reference["controls"], strict=True):
        points = np.array(expected["x"])
        nodes = KDTree(control.function_space.tabulate_dof_coordinates()[:, : points.shape[1]]).query(points)[1]
        assert np.linalg.norm(control.x.array[nodes] - expected["u"]) <= 1e-5 * np.linalg.norm(expected["u"])


@pytest.fixture(params=["dense", "sparse"])
def inner_solver(request, monkeypatch):
    """Rules the other one out, and checks that this one ran."""
    other = {"dense": "sparse_work", "sparse": "dense_work"}[request.param]
    monkeypatch.setattr(choice, other, lambda *_, **__: np.inf)
    calls, original = [], SparseSolver.solve
    monkeypatch.setattr(SparseSolver, "solve", lambda *arguments: calls.append(1) or original(*arguments))
    yield request.param
    assert request.param == "sparse" or not calls


def suited(options, inner_solver):
    """The sparse solver is for a few samples."""
    return model(**options | ({"count": min(options.get("count", 3), 3)} if inner_solver == "sparse" else {}))


@pytest.mark.parametrize("seed", range(30))
def test_random_games(seed, inner_solver):
    spec = suited(random_options(seed), inner_solver)
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


@pytest.mark.parametrize("name", HARD_GAMES)
def test_hard_games(name, inner_solver):
    spec = suited(HARD_GAMES[name], inner_solver)
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


@pytest.mark.parametrize("seed", range(4))
def test_the_interior_point_method_can_stand_in_for_the_dual_newton_method(seed, monkeypatch):
    monkeypatch.setattr(DualNewton, "step", lambda *_: None)
    spec = model(seed=seed, count=12, wind=4 * seed, own=seed % 2 == 1, sparsity=1e-3 * (seed > 1))
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


def test_the_dense_check_can_fail():
    spec = model()
    result = fegame.solve(build(spec))
    result.strategies[0].x.array[:] *= 1 - 1e-4
    assert DenseGame(spec).errors(result)[1] > 1e-5


def test_a_solution_that_is_zero_has_no_relative_error_and_still_converges():
    spec = model(targets=(-1,), bounds=(0, None), state_bounds=FREE)
    assert flat(fegame.solve(build(spec), initial=[3.0, 1.0])).max() < 1e-7


@pytest.mark.parametrize(
    "options",
    [{"count": 1}, {"count": 1, "cost": 1e-7, "bounds": FREE}, {"count": 4, "spread": 0.1, "wind": 3, "own": True}],
    ids=str,
)
def test_a_large_share_of_the_domain_binds(inner_solver, options):
    spec = model(**{"cells": 16, "cost": 1e-5, "targets": (0.3,), "state_bounds": (None, 0.05)} | options)
    result = fegame.solve(build(spec))
    DenseGame(spec).assert_equilibrium(result)
    assert np.mean(sum(result.multiplier(m).x.array for m in range(options["count"])) > 0) > 1 / 3


@pytest.mark.parametrize("gap", [0, 1e-10])
def test_state_bounds_that_touch_on_half_the_domain(gap, inner_solver):
    spec = model(cells=12, count=1, bounds=FREE)
    spec["values"][list(spec["values"])[2]][:] = 0
    x = ufl.SpatialCoordinate(spec["operator"].ufl_domain())
    bump = 0.1 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    spec["state_bounds"] = bump - ufl.max_value(x[0] - 0.5, 0) - gap, bump
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


def test_a_useless_model_is_caught_by_the_safeguard(monkeypatch):
    monkeypatch.setattr(choice, "sparse_work", lambda *_, **__: np.inf)
    monkeypatch.setattr(jacobian_model, "stratified", lambda *_: {})
    monkeypatch.setattr(jacobian_model.JacobianModel, "learn", lambda *_: None)
    spec = model(cost=1e-5, bounds=FREE, state_bounds=FREE)
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))

    monkeypatch.setattr(outer_iteration.OuterIteration, "_safeguard", lambda _: None)
    assert not fegame.solve(build(spec), max_iterations=15, raise_on_failure=False).converged


def test_the_preconditioner_may_leave_out_strong_modes(monkeypatch):
    monkeypatch.setattr(modes, "MAX_RANK", 16)
    spec = model(count=12, cost=1e-7, bounds=FREE)
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


def test_falls_back_to_sgs_only_if_the_rows_fit_into_no_memory(monkeypatch):
    spec = model(dim=1, cells=8, count=2, cost=1e-1)
    exact = fegame.solve(build(spec))
    monkeypatch.setattr(choice, "dense_bytes", lambda *_: np.inf)
    result = fegame.solve(build(spec))
    assert (result.method, distance(result, exact) < 1e-6) == ("working set", True)

    monkeypatch.setattr(choice, "sparse_work", lambda *_, **__: np.inf)
    result = fegame.solve(build(spec))
    assert "sGS-APALM" in result.method
    assert distance(result, exact) < 1e-5


def test_tied_samples():
    """Under the control x₀ all samples have the same state, which touches the cap on a whole disc."""
    spec = model(cells=10, count=12, bounds=FREE, cost=1e-2)
    kappa, load, edge, _ = spec["values"]
    V, x = kappa.function_space, ufl.SpatialCoordinate(kappa.function_space.mesh)
    state, v = fem.Function(V), ufl.TestFunction(V)
    state.interpolate(lambda p: 16 * p[0] * (1 - p[0]) * p[1] * (1 - p[1]))
    disc = 0.16 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2
    spec["values"][load][:] = spec["values"][edge][:] = 0
    spec["source"] = (kappa * ufl.inner(ufl.grad(state), ufl.grad(v)) + (load - x[0]) * v) * ufl.dx
    spec["players"] = [fegame.Player(state + 10 * ufl.max_value(disc, 0), 1e-4)]
    spec["state_bounds"] = None, state + ufl.min_value(disc, 0) ** 2
    result = fegame.solve(build(spec))
    DenseGame(spec).assert_equilibrium(result)
    states = np.array([result.state(m).x.array for m in range(12)])
    assert (np.abs(states - state.x.array).max(axis=0)[state.x.array > 0.8] < 1e-2).all()


@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("bounds", [FREE, (-30, 100)], ids=str)
@pytest.mark.parametrize("observed", [None, lambda x: x[0] < 0.5], ids=["all", "half"])
def test_without_a_cost_the_control_is_the_smallest_minimiser(count, bounds, observed):
    spec = model(cells=8, count=count, state_bounds=FREE, identical=observed is not None)
    list(spec["values"].values())[2][:] = 0
    x = ufl.SpatialCoordinate(spec["operator"].ufl_domain())
    spec["players"] = [fegame.Player(ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) / 10, 0, bounds, observed=observed)]
    dense = DenseGame(spec)
    # Least squares in coordinates in which both L² norms are Euclidean.
    root, (squares, axes) = np.linalg.cholesky(dense.masses[0]).T, np.linalg.eigh(dense.observed[0])
    roots, axes = np.sqrt(squares[squares > 1e-14])[:, None], axes.T[squares > 1e-14]
    matrix = np.vstack(roots * axes @ dense.maps @ np.linalg.inv(root))
    misfits = dense.loads[:, 0] @ (axes / roots).T - dense.offsets @ (roots * axes).T
    smallest = np.linalg.lstsq(matrix, misfits.ravel(), rcond=1e-10)[0]
    for initial in (None, [5.0]):
        found = root @ dense.controls(fegame.solve(build(spec), initial=initial))
        assert np.linalg.norm(found - smallest) < 1e-3 * np.linalg.norm(smallest)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    plain, scaled = (fegame.solve(build(model(unit=each, sparsity=1e-3, own=True))) for each in (1, unit))
    np.testing.assert_allclose(flat(scaled) / unit, flat(plain), atol=1e-8)
    np.testing.assert_allclose(scaled.objectives / unit**2, plain.objectives, rtol=1e-8)
    assert (scaled.iterations, scaled.violation_probability) == (plain.iterations, 0)


def test_each_player_may_have_its_own_units():
    spec = model()
    plain, (first, second) = fegame.solve(build(spec)), spec["players"]
    in_millionths = fegame.Player(second.target, second.cost * 1e-12, (-6e6, 6e6), second.region, gain=1e-6)
    result = fegame.solve(build(spec | {"players": [first, in_millionths]}))
    result.strategies[1].x.array[:] *= 1e-6
    assert distance(result, plain) < 1e-6


def test_an_earlier_result_saves_work():
    few, many = build(model(count=30)), build(model(count=40))
    cold = fegame.solve(many)
    warm, again = (fegame.solve(many, initial=start) for start in (fegame.solve(few), cold))
    assert distance(warm, cold) < 1e-6
    assert warm.history[0].error < cold.history[0].error
    assert again.iterations == 1
    assert fegame.solve(many, fegame.SGSAPALM(), initial=cold).iterations == 1


def test_the_kkt_residual_is_the_papers_also_before_convergence():
    game = build(model(count=30, own=True))
    with pytest.raises(fegame.NotConvergedError, match="max_iterations") as caught:
        fegame.solve(game, max_iterations=1)
    result = caught.value.result
    assert (result.converged, result.status) == (False, "max_iterations")
    assert result.kkt_residual > 1e-7
    np.testing.assert_allclose(result.history[0].kkt, kkt_residual(game, result._record.point), rtol=1e-6, atol=1e-15)


def test_an_impossible_tolerance_stalls():
    with pytest.raises(fegame.NotConvergedError, match="raise tol") as caught:
        fegame.solve(build(model()), tol=1e-20)
    assert caught.value.result.status == "stalled"


def test_a_start_from_a_game_with_more_bounds(inner_solver):
    spec = model(count=3, state_bounds=(None, 0.04))
    loose = spec | {"state_bounds": (-0.01, None)}
    DenseGame(loose).assert_equilibrium(fegame.solve(build(loose), initial=fegame.solve(build(spec))))
