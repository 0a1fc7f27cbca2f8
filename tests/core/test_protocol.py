"""The worked example of docs/protocol.md: a user's game on distributed vectors, with a shell operator."""

import numpy as np
import pytest
from finite_games import Problem, affine
from launch import ROOT, run_code

pytestmark = pytest.mark.long

DAYS = 9
PRELUDE = f"""
import runpy
import numpy as np
import fegame

game = runpy.run_path({str(ROOT / "docs" / "examples" / "reservoir.py")!r})["Reservoir"]({DAYS})
paper = fegame.SGSAPALM(sigma=1, inexact=False, tol=1e-9)

def solve(name, method=None, **options):
    result = fegame.solve(game, method, raise_on_failure=False, **options)
    found = dict(x=np.concatenate(result.strategies), multiplier=result.multiplier(), objectives=result.objectives)
    if game.comm.rank == 0:
        np.savez(name, errors=[entry.error for entry in result.history], **found)
"""
ON_TWO_RANKS = """
solve("default on 2")
solve("default begun", checkpoint="default.h5", max_iterations=15)
solve("paper begun", paper, checkpoint="paper.h5", max_iterations=15)
"""
ON_ONE_RANK = """
solve("default")
solve("paper", paper)
solve("default resumed", checkpoint="default.h5")
solve("paper resumed", paper, checkpoint="paper.h5")
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reservoir")
    run_code(2, PRELUDE + ON_TWO_RANKS, cwd=folder)
    run_code(1, PRELUDE + ON_ONE_RANK, cwd=folder)
    return {path.stem: dict(np.load(path)) for path in folder.glob("*.npz")}


@pytest.mark.parametrize("name", ["default", "default on 2", "default resumed", "paper", "paper resumed"])
def test_the_result_is_the_equilibrium_of_the_game_written_out_densely(found, name):
    season, identity = np.arange(DAYS) / DAYS, np.eye(DAYS)
    worth = np.r_[3 * np.sin(np.pi * season), 1 + season]
    gradient = affine(np.kron([[2, 1.5], [0.5, 2]], identity), -worth)
    supply = np.cumsum(0.2 + 2 * season**2)
    problem = Problem([DAYS] * 2, gradient, (0, 1), np.tile(np.tri(DAYS), 2), (-np.inf, supply))
    x, multiplier = found[name]["x"], found[name]["multiplier"]
    assert problem.kkt_error(x, multiplier) < 1e-8
    assert multiplier.max() > 0.01
    np.testing.assert_allclose(found[name]["objectives"], ((gradient(x) - x) * x).reshape(2, -1).sum(axis=1))


@pytest.mark.parametrize("name", ["default on 2", "default resumed", "paper resumed"])
def test_neither_the_ranks_nor_a_restart_change_the_run(found, name):
    serial = found[name.split()[0]]
    np.testing.assert_allclose(found[name]["errors"][:30], serial["errors"][:30], rtol=1e-5)
    np.testing.assert_allclose(found[name]["x"], serial["x"], rtol=0, atol=1e-8)


def test_the_first_launch_stopped_half_way(found):
    assert len(found["default begun"]["errors"]) == len(found["paper begun"]["errors"]) == 15
