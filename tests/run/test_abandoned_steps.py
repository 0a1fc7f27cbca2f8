"""A signal inside a long iteration, or while a run starts."""

import signal

import numpy as np
import pytest
from checkpoint_checks import path as path
from diffusion import Diffusion, controls
from launch import ROOT, run
from long_iterations import METHOD, Sweeping

import fegame
from fegame.core.pulse import pulse
from fegame.errors import Interrupted
from fegame.methods.sgs_apalm import SGSRun
from fegame.methods.working_set.method import WorkingSetRun
from fegame.run import loop
from fegame.run.checkpoints.schedule import Schedule


@pytest.fixture(autouse=True)
def only_the_first_write_is_due(monkeypatch):
    monkeypatch.setattr("fegame.run.checkpoints.schedule.SHORTEST_PAUSE", 1e9)


def interrupted(game, method, **options):
    with pytest.raises(Interrupted, match="run it again") as caught:
        fegame.solve(game, method, **options)
    assert caught.value.result.status == "interrupted"
    return caught.value.result


def signal_and_pulse(*_):
    signal.raise_signal(signal.SIGINT)
    pulse("sweep")
    pytest.fail("the pulse did not raise")


@pytest.mark.parametrize("grace, seconds, kept", [(0.01, 60, 1), (60, 0.01, 6)], ids=["torn", "finished in time"])
def test_a_torn_state_is_never_stored(path, monkeypatch, grace, seconds, kept):
    monkeypatch.setattr(loop, "GRACE", grace)
    case = Sweeping(seconds=seconds)
    result = interrupted(case.game, METHOD, checkpoint=path, callback=case.arm_after(5))
    stored = fegame.load(path, case.game)
    assert result.iterations == stored.iterations == kept
    np.testing.assert_array_equal(result.strategies, stored.strategies)
    assert fegame.solve(case.game, METHOD, checkpoint=path).history == fegame.solve(case.game, METHOD).history


def test_a_run_that_survives_is_stored_at_once(path, monkeypatch):
    game, step = Diffusion().game(), WorkingSetRun.step
    with monkeypatch.context() as patched:
        patched.setattr(WorkingSetRun, "step", lambda run, k: (step(run, k), k == 3 and signal_and_pulse())[0])
        result = interrupted(game, None, checkpoint=path, tol=1e-300)
    assert result.iterations == fegame.load(path, game).iterations == 2
    np.testing.assert_allclose(controls(fegame.solve(game, checkpoint=path)), controls(fegame.solve(game)), atol=1e-6)


def test_a_signal_during_the_start_leaves_the_file_alone(path, monkeypatch):
    game = Sweeping().game
    with monkeypatch.context() as patched:
        patched.setattr(SGSRun, "__init__", signal_and_pulse)
        result = interrupted(game, METHOD, checkpoint=path, initial=[3, 4])
    assert result.iterations == 0 and np.ravel(result.strategies).tolist() == [3, 4] and not path.exists()

    fegame.solve(game, METHOD, checkpoint=path, max_iterations=4, raise_on_failure=False)
    content = path.read_bytes()
    monkeypatch.setattr(SGSRun, "__init__", signal_and_pulse)
    assert interrupted(game, METHOD, checkpoint=path).iterations == 4
    assert path.read_bytes() == content


def test_a_pulse_does_not_cut_a_write_short(path, monkeypatch):
    writing = Schedule.writing
    monkeypatch.setattr(loop, "GRACE", 0)
    monkeypatch.setattr(Schedule, "writing", lambda schedule: (pulse("sweep"), writing(schedule))[1])
    game = Sweeping().game
    interrupted(
        game, METHOD, checkpoint=path, callback=lambda p: p.iteration == 3 and signal.raise_signal(signal.SIGINT)
    )
    assert fegame.load(path, game).iterations == 3


@pytest.mark.long
def test_a_signal_to_one_rank_ends_the_iteration_on_all(path):
    assert run(2, ROOT / "tests/support/long_iterations.py", path).stdout.strip() == str([("interrupted", 1)] * 2)
