"""Runs that are stopped, killed and resumed."""

import errno
import os
import signal
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from checkpoint_checks import assert_refused, assert_same_run, errors
from checkpoint_checks import game as game
from checkpoint_checks import path as path
from diffusion import Diffusion, controls
from launch import ROOT, run, start
from resumable import CASES, FIXTURES, SGS

import fegame
from fegame.core import signals
from fegame.errors import Interrupted
from fegame.methods.method import Unsuited
from fegame.methods.working_set.method import WorkingSetRun
from fegame.run.checkpoints import schedule as scheduling
from fegame.run.checkpoints import storage

SCRIPT = ROOT / "tests" / "support" / "resumable.py"


# Resuming


@pytest.fixture(scope="module")
def advanced(tmp_path_factory):
    """Checkpoints that one rank began and two continued."""
    folder = tmp_path_factory.mktemp("advanced")
    for name, case in CASES.items():
        assert case.solve(checkpoint=folder / name, max_iterations=case.pause).status == "max_iterations"
    run(2, SCRIPT, "advance", folder)
    return folder


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_resuming_on_other_rank_counts(advanced, name):
    case = CASES[name]
    assert fegame.load(advanced / name, case.game()).iterations == 2 * case.pause
    reference = case.solve()
    for result in (case.solve(checkpoint=advanced / name), fegame.load(advanced / f"{name}.finished", case.game())):
        assert result.converged
        np.testing.assert_allclose(errors(result)[: case.pause], errors(reference)[: case.pause], rtol=1e-9)
        # The default methods learn again what they knew of the game, so only their results are the same.
        if case.method is None:
            np.testing.assert_allclose(controls(result), controls(reference), rtol=0, atol=1e-6)
        else:
            assert_same_run(result, reference)


@pytest.mark.parametrize("name", ["sgs", "admm", "moreau-yosida", "self-tuned"])
def test_resuming_on_the_same_rank_count_changes_no_bit(path, name):
    case = CASES[name]
    case.solve(checkpoint=path, max_iterations=case.pause)
    assert case.solve(checkpoint=path).history == case.solve().history


def test_resuming_after_the_fallback(game, path, monkeypatch):
    def step(*_):
        raise Unsuited

    with monkeypatch.context() as patched:
        patched.setattr(WorkingSetRun, "step", step)
        reference = fegame.solve(game)
        fegame.solve(game, checkpoint=path, max_iterations=10, raise_on_failure=False)
    result = fegame.solve(game, checkpoint=path)
    assert result.method == "self-tuned sGS-APALM"
    assert_same_run(result, reference)


def test_counts_run_from_the_first_start(game, path):
    seen, solves = [], []
    for limit in (3, 3, 2, 5):
        with pytest.raises(fegame.NotConvergedError) as caught:
            fegame.solve(game, SGS, checkpoint=path, max_iterations=limit, callback=lambda p: seen.append(p.iteration))
        assert caught.value.result.iterations == max(limit, 3)
        solves.append(caught.value.result.pde_solves)
    assert seen == [1, 2, 3, 4, 5]
    assert solves[-1] > fegame.solve(game, SGS, max_iterations=5, raise_on_failure=False).pde_solves


def test_a_converged_file_is_returned_unless_tol_is_tighter(game, path):
    first, content = fegame.solve(game, SGS, checkpoint=path), path.read_bytes()
    assert fegame.solve(game, SGS, checkpoint=path).history == first.history
    assert path.read_bytes() == content
    assert_same_run(fegame.solve(game, SGS, checkpoint=path, tol=1e-7), fegame.solve(game, SGS, tol=1e-7))


def test_another_linear_solver_may_resume(path):
    model = Diffusion(64)
    rough = model.game(petsc_options={"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-4})
    fegame.solve(rough, checkpoint=path, max_iterations=1, raise_on_failure=False)
    assert fegame.solve(model.game(), checkpoint=path).converged


def test_an_error_in_the_callback_keeps_the_work(game, path):
    with pytest.raises(ZeroDivisionError):
        fegame.solve(game, SGS, checkpoint=path, callback=lambda progress: 1 / (progress.iteration - 7))
    assert fegame.load(path, game).iterations == 7


def test_vectors_longer_than_a_chunk(game, path, monkeypatch):
    monkeypatch.setattr(storage, "_CHUNK", 4)
    fegame.solve(game, SGS, checkpoint=path, max_iterations=20, raise_on_failure=False)
    assert_same_run(fegame.solve(game, SGS, checkpoint=path), fegame.solve(game, SGS))


# Signals


@contextmanager
def running(ranks, path, *flags):
    process = start(ranks, SCRIPT, "endless", path, *flags)
    watchdog = threading.Timer(120, kill, [process])
    watchdog.start()
    try:
        assert process.stdout.readline() == "running\n", process.stderr.read()
        yield process
    finally:
        watchdog.cancel()
        kill(process)
        process.communicate()


def kill(process):
    with suppress(psutil.NoSuchProcess):
        family = psutil.Process(process.pid).children(recursive=True) if process.returncode is None else []
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.kill()


def assert_resumes(game, path):
    """The endless run may be past the usual tolerance, so compare a few iterations further on."""
    options = {"tol": 1e-300, "max_iterations": fegame.load(path, game).iterations + 5, "raise_on_failure": False}
    assert_same_run(fegame.solve(game, SGS, checkpoint=path, **options), fegame.solve(game, SGS, **options))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("name", FIXTURES)
def test_a_signal_stops_after_the_iteration(path, name, number):
    case, handler = CASES[name], signal.getsignal(number)
    with pytest.raises(Interrupted, match="run it again") as caught:
        case.solve(checkpoint=path, callback=lambda progress: progress.iteration == 2 and os.kill(os.getpid(), number))
    stored = fegame.load(path, case.game())
    assert (stored.status, stored.iterations) == ("interrupted", 2)
    assert stored.history == caught.value.result.history
    assert signal.getsignal(number) == handler
    np.testing.assert_allclose(controls(case.solve(checkpoint=path)), controls(case.solve()), rtol=0, atol=1e-6)


def test_a_signal_in_the_last_iteration_is_not_lost(game, path):
    with pytest.raises(Interrupted) as caught:
        fegame.solve(game, checkpoint=path, tol=1e9, callback=lambda _: signal.raise_signal(signal.SIGTERM))
    assert caught.value.result.converged and fegame.load(path, game).converged


@pytest.mark.parametrize("pause, expected", [(0, Interrupted), (5, KeyboardInterrupt)])
def test_a_second_ctrl_c_does_not_wait(game, path, monkeypatch, pause, expected):
    def impatient(_):
        for now in (0, pause):
            monkeypatch.setattr(signals, "time", SimpleNamespace(monotonic=lambda now=now: now))
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        fegame.solve(game, checkpoint=path, callback=impatient)
    assert caught.type is expected


def test_writes_grow_rarer_but_never_stop(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(scheduling, "time", clock)
    schedule, writes = scheduling.Schedule(MPI.COMM_SELF), []
    for clock.now in range(10_000):
        if schedule.poll()[0]:
            with schedule.writing():
                writes.append(clock.now)
    assert writes[:3] == [0, 1, 2]
    assert np.diff(writes).max() == np.diff(writes)[-1] == 300


@pytest.mark.parametrize("ranks, number", [(1, signal.SIGTERM), (2, signal.SIGTERM), (2, signal.SIGINT)])
@pytest.mark.long
def test_a_signal_to_the_process_or_to_mpirun(game, path, ranks, number):
    with running(ranks, path) as process:
        process.send_signal(number)
        process.communicate()
    assert fegame.load(path, game).status == "interrupted"
    assert_resumes(game, path)


@pytest.mark.long
def test_sigkill_at_random_moments(game, path):
    """These runs write after every iteration, so most moments lie within a write."""
    reached = 0
    for ranks, delay in zip((1, 2, 1), np.random.default_rng(0).uniform(0, 0.2, 3), strict=True):
        with running(ranks, path, "always-write"):
            time.sleep(delay)
        earlier, reached = reached, fegame.load(path, game).iterations
        assert reached > earlier
    assert_resumes(game, path)
    assert list(path.parent.iterdir()) == [path]


def test_a_write_that_fails_keeps_the_last_file(game, path, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, "")

    fegame.solve(game, SGS, checkpoint=path, max_iterations=2, raise_on_failure=False)
    monkeypatch.setattr(os, "fsync", no_space)
    assert_refused(path, game, "cannot be written: No space left", SGS)
