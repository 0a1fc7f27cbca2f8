"""The default solver for PDE games, against reference equilibria and an independent dense check."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from dense_game import DenseGame, build, distance, flat, model, random_options
from scipy.spatial import KDTree

import fegame
from fegame.core.kkt import kkt_residual
from fegame.methods.working_set import low_rank, rounds, rows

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


@pytest.mark.parametrize("seed", range(30))
def test_random_games(seed):
    spec = model(**random_options(seed))
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


@pytest.mark.parametrize("name", HARD_GAMES)
def test_hard_games(name):
    spec = model(**HARD_GAMES[name])
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


def test_the_dense_check_can_fail():
    spec = model()
    result = fegame.solve(build(spec))
    result.strategies[0].x.array[:] *= 1 - 1e-4
    assert DenseGame(spec).errors(result)[1] > 1e-5


def test_a_solution_that_is_zero_has_no_relative_error_and_still_converges():
    spec = model(targets=(-1,), bounds=(0, None), state_bounds=FREE)
    assert flat(fegame.solve(build(spec), initial=[3.0, 1.0])).max() < 1e-7


@pytest.fixture
def sparse_families(monkeypatch):
    """Leaves so little room for dense rows that small games use the sparse side, and records who goes there."""
    families, original = set(), rows.Rows._make_room

    def recording(self, new):
        original(self, new)
        families.update(self.sparse)

    monkeypatch.setattr(rows, "DENSE_ENTRIES", 10_000)
    monkeypatch.setattr(rows.Rows, "_make_room", recording)
    return families


@pytest.mark.parametrize(
    "options",
    [{"count": 1}, {"count": 1, "cost": 1e-7, "bounds": FREE}, {"count": 4, "spread": 0.1, "wind": 3, "own": True}],
    ids=str,
)
def test_a_large_share_of_the_domain_binds(sparse_families, options):
    spec = model(**{"cells": 16, "cost": 1e-5, "targets": (0.3,), "state_bounds": (None, 0.05)} | options)
    result = fegame.solve(build(spec))
    DenseGame(spec).assert_equilibrium(result)
    assert sparse_families
    assert np.mean(sum(result.multiplier(m).x.array for m in range(options["count"])) > 0) > 1 / 3


@pytest.mark.parametrize("gap", [0, 1e-10])
def test_state_bounds_that_touch_on_half_the_domain(gap):
    spec = model(cells=12, count=1, bounds=FREE)
    spec["values"][list(spec["values"])[2]][:] = 0
    x = ufl.SpatialCoordinate(spec["operator"].ufl_domain())
    bump = 0.1 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    spec["state_bounds"] = bump - ufl.max_value(x[0] - 0.5, 0) - gap, bump
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))


def test_a_useless_model_is_caught_by_the_safeguard(monkeypatch):
    monkeypatch.setattr(low_rank, "MAX_RANK", 0)
    monkeypatch.setattr(low_rank.Secants, "learn", lambda *_: None)
    spec = model(cost=1e-5, bounds=FREE, state_bounds=FREE)
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))

    monkeypatch.setattr(rounds.Rounds, "_safeguard", lambda _: None)
    assert not fegame.solve(build(spec), max_iterations=15, raise_on_failure=False).converged


def test_falls_back_to_sgs_beyond_its_limits(monkeypatch):
    spec = model(dim=1, cells=8, count=2, cost=1e-1)
    exact = fegame.solve(build(spec))
    monkeypatch.setattr(rows, "DENSE_ENTRIES", 0)
    monkeypatch.setattr(rows, "SPARSE_ENTRIES", 0)
    result = fegame.solve(build(spec))
    assert "sGS-APALM" in result.method
    assert distance(result, exact) < 1e-5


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
