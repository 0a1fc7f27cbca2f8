"""A PDE with several solutions: results, files and certificates stay on the branch that their run was on."""

from mpi4py import MPI  # noqa: F401

import h5py
import numpy as np
import pytest
import ufl
from dense_game import unit_box
from dolfinx import fem
from exported import read_steps
from launch import run_code

import fegame
from fegame.run.checkpoints import storage

GAPS = np.array([1.0, 1.2, 0.9])
COST, AIM = 0.1, -1.5
LOWER, UPPER = -1, 1
START = {LOWER: [0.2], UPPER: [-2.0]}


class Fork:
    """(y − u)² = gap², so y = u ± gap. From y = 0, Newton's method finds the root that is nearer to zero.

    The player leads u below zero. A run that starts above zero stays on the lower branch, which no guess of zero
    finds at its end. In time, two steps of length 1/2 have this same equation.
    """

    def __init__(self, *, stepped=False, gaps=GAPS, power=2):
        domain = unit_box(1, 2)
        space, dx = fem.functionspace(domain, ("DG", 0)), ufl.dx(domain)
        y, previous, u, self.gap = fem.Function(space), fem.Function(space), *(fem.Constant(domain, 0.0) for _ in "ug")
        self.game = fegame.PDEGame(
            residual=((y - u) ** power - self.gap**2 + 1e-30 * previous) * ufl.TestFunction(space) * dx,
            state=y,
            samples=fegame.Samples({self.gap: gaps}),
            players=[fegame.Player(control=u, objective=((y - AIM) ** 2 + 1e-30 * y**4) * dx, cost=COST)],
            time=fegame.TimeSteps(previous, 2, 0.5) if stepped else None,
        )

    def solve(self, branch, **options):
        return fegame.solve(self.game, initial=START[branch], raise_on_failure=False, **options)


def best_control(branch):
    return 2 * (AIM - branch * GAPS.mean()) / (2 + COST)


def objective(branch, gaps=GAPS):
    u = best_control(branch)
    return np.mean((u + branch * gaps - AIM) ** 2) + COST / 2 * u**2


def assert_on(branch, result):
    assert np.ravel(result.strategies[0]) == pytest.approx(best_control(branch))
    assert result.objectives == pytest.approx([objective(branch)])
    for sample, gap in enumerate(GAPS):
        assert result.state(sample).x.array == pytest.approx(best_control(branch) + branch * gap)


@pytest.fixture(params=[False, True], ids=["steady", "in time"])
def stepped(request):
    return request.param


def test_a_loaded_result_and_a_resumed_run(stepped, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_CHUNK", 5)
    Fork(stepped=stepped).solve(LOWER).save(tmp_path / "result.h5")
    assert_on(LOWER, fegame.load(tmp_path / "result.h5", Fork(stepped=stepped).game))
    paused = Fork(stepped=stepped).solve(LOWER, checkpoint=tmp_path / "run.h5", max_iterations=1, tol=1e-300)
    assert not paused.converged and np.max(paused.strategies[0]) < 0
    assert_on(LOWER, Fork(stepped=stepped).solve(UPPER, checkpoint=tmp_path / "run.h5"))


def test_a_result_outlasts_a_run_on_another_branch_at_the_same_controls(stepped, tmp_path):
    fork = Fork(stepped=stepped)
    lower = fork.solve(LOWER)

    def leave():
        assert_on(UPPER, fegame.solve(fork.game, initial=lower.strategies))

    leave()
    assert_on(LOWER, lower)
    leave()
    assert fegame.verify(fork.game, lower)
    leave()
    assert_on(LOWER, fegame.solve(fork.game, initial=lower))
    leave()
    lower.export(tmp_path / "fields.xdmf")
    _, fields = read_steps(tmp_path / "fields.xdmf")[2][-1]
    assert fields["cell:state_mean"] == pytest.approx(best_control(LOWER) - GAPS.mean())


def test_a_game_that_is_built_again_takes_the_results_branch():
    lower = Fork().solve(LOWER)
    assert fegame.verify(Fork().game, lower)
    assert_on(LOWER, fegame.solve(Fork().game, initial=Fork(gaps=1.1 * GAPS).solve(LOWER)))
    assert_on(UPPER, fegame.solve(Fork().game, initial=Fork(gaps=GAPS[:2]).solve(LOWER)))


@pytest.mark.parametrize("branch", [LOWER, UPPER])
def test_fresh_samples_are_solved_on_the_results_branch(stepped, branch):
    fork, gaps = Fork(stepped=stepped), np.linspace(0.8, 1.3, 11)
    report = fegame.validate(fork.game, fork.solve(branch), fegame.Samples({fork.gap: gaps}))
    assert report.objectives == pytest.approx([objective(branch, gaps)])


def test_validate_warns_if_no_guess_finds_the_results_states(tmp_path):
    fork, path = Fork(), tmp_path / "result.h5"
    fork.solve(LOWER).save(path)
    with h5py.File(path, "r+") as file:
        file["point/states"][-2:] = best_control(LOWER) + GAPS[-1]
    with pytest.warns(RuntimeWarning, match="several solutions"):
        fegame.validate(fork.game, fegame.load(path, fork.game), fegame.Samples({fork.gap: GAPS}))


def test_a_pde_that_is_linear_in_its_state_stores_none(tmp_path):
    Fork(power=1).solve(LOWER).save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert list(file["point"]) == ["multiplier", "strategies"]


def test_a_result_outlasts_a_run_that_cannot_start():
    fork = Fork()
    lower = fork.solve(LOWER)
    with pytest.raises(fegame.InputError, match="at the starting controls"):
        fegame.solve(fork.game)  # At y = u = 0 the Jacobian vanishes.
    assert not lower.multiplier(0).x.array.any()
    assert_on(LOWER, lower)


def load_and_save_again(folder):
    storage._CHUNK = 5
    for gaps in (GAPS, GAPS[:1]):  # With one sample, a rank has none.
        fork = Fork(stepped=True, gaps=gaps)
        loaded = fegame.load(f"{folder}/{gaps.size}.h5", fork.game)
        fork.solve(UPPER)
        loaded.save(f"{folder}/{gaps.size}.h5")
        assert fegame.verify(fork.game, loaded)
        report = fegame.validate(fork.game, loaded, fegame.Samples({fork.gap: np.tile(gaps, 2)}))
        assert report.objectives == pytest.approx(loaded.objectives)


@pytest.mark.long
def test_files_pass_between_one_rank_and_two(tmp_path):
    results = {gaps.size: Fork(stepped=True, gaps=gaps).solve(LOWER) for gaps in (GAPS, GAPS[:1])}
    for count, result in results.items():
        result.save(tmp_path / f"{count}.h5")
    run_code(2, f"import test_branches; test_branches.load_and_save_again({str(tmp_path)!r})")
    for count, result in results.items():
        loaded = fegame.load(tmp_path / f"{count}.h5", Fork(stepped=True, gaps=GAPS[:count]).game)
        assert loaded.sample_costs == pytest.approx(result.sample_costs)
