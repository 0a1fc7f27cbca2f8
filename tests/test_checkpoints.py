"""Runs that are stopped, killed and resumed, and files that must be refused."""

import errno
import os
import shutil
import signal
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

from mpi4py import MPI

import h5py
import numpy as np
import psutil
import pytest
import ufl
from diffusion import Diffusion, controls
from launch import ROOT, run, start
from resumable import CASES, FIXTURES, SGS, all_random_game

import fegame
from fegame import InputError, checkpointing, storage
from fegame.errors import Interrupted
from fegame.methods.method import Unsuited
from fegame.methods.working_set.method import WorkingSetRun

SCRIPT, FORMAT_1 = ROOT / "tests" / "resumable.py", ROOT / "tests" / "data" / "format1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture(scope="module")
def game():
    return Diffusion().game()


def errors(result):
    return [entry.error for entry in result.history]


def assert_same_run(result, reference):
    assert (result.status, result.iterations) == (reference.status, reference.iterations)
    # Another rank count rounds differently, and Moreau-Yosida multiplies that by its penalty.
    np.testing.assert_allclose(errors(result), errors(reference), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(controls(result), controls(reference), rtol=0, atol=1e-9)


def assert_refused(path, game, pattern, method=None):
    content = path.read_bytes()
    with pytest.raises(InputError, match=pattern):
        fegame.solve(game, method, checkpoint=path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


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
            monkeypatch.setattr(checkpointing, "time", SimpleNamespace(monotonic=lambda now=now: now))
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        fegame.solve(game, checkpoint=path, callback=impatient)
    assert caught.type is expected


def test_writes_grow_rarer_but_never_stop(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(checkpointing, "time", clock)
    schedule, writes = checkpointing.Schedule(MPI.COMM_SELF), []
    for clock.now in range(10_000):
        if schedule.poll()[0]:
            with schedule.writing():
                writes.append(clock.now)
    assert writes[:3] == [0, 1, 2]
    assert np.diff(writes).max() == np.diff(writes)[-1] == 300


@pytest.mark.parametrize("ranks, number", [(1, signal.SIGTERM), (2, signal.SIGTERM), (2, signal.SIGINT)])
def test_a_signal_to_the_process_or_to_mpirun(game, path, ranks, number):
    with running(ranks, path) as process:
        process.send_signal(number)
        process.communicate()
    assert fegame.load(path, game).status == "interrupted"
    assert_resumes(game, path)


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


# Files that are refused


def nudged(array, index):
    array[index] *= 1 + 1e-6
    return {}


CHANGES = {
    "one value of a field": lambda model: nudged(model.fields, (2, 3)),
    "one load": lambda model: nudged(model.loads, 1),
    "order of samples": lambda model: {"samples": model.samples({model.f: model.loads[[0, 2, 1]]})},
    "weights": lambda model: {"samples": model.samples(weights=[1, 1, 1 + 1e-6])},
    "state bound": lambda model: {"state_bounds": (None, 0.15 + 1e-7)},
    "a state bound of zero": lambda model: {"state_bounds": (0, 0.15)},
    "state region": lambda model: {"state_region": lambda x: x[0] < 0.8},
    "boundary data": lambda model: {"bcs": [model.condition(1e-9)]},
    "control bound": lambda model: {"player": {"bounds": (-2, 2 + 1e-6)}},
    "cost": lambda model: {"player": {"cost": 2e-2 + 1e-9}},
    "sparsity": lambda model: {"player": {"sparsity": 1e-20}},
    "target": lambda model: {"player": {"target": 0.1 + 1e-7}},
    "gain": lambda model: {"player": {"gain": 1 + 1e-6}},
    "region": lambda model: {"player": {"region": lambda x: x[0] < 0.5}},
    "observed": lambda model: {"player": {"observed": lambda x: x[0] > 0.2}},
}


@pytest.mark.parametrize("change", CHANGES)
def test_another_game(game, path, change):
    fegame.solve(game, checkpoint=path)
    model = Diffusion()
    assert_refused(path, model.game(**CHANGES[change](model)), "another game")


def test_games_of_other_sizes_and_kinds(game, path):
    fegame.solve(game, checkpoint=path)
    for other in (Diffusion(10).game(), Diffusion(count=4).game(), CASES["self-tuned"].game()):
        assert_refused(path, other, "another game")
        with pytest.raises(InputError, match="another game"):
            fegame.load(path, other)


def test_large_numbers_hide_no_change(path):
    model = Diffusion()
    robin = {"operator": model.flux * ufl.dx + model.constant(1e14) * model.y * model.v * ufl.ds, "bcs": []}
    fegame.solve(model.game({"bounds": (-2, 1e20)}, **robin), checkpoint=path)
    assert_refused(path, model.game({"bounds": (-1, 1e20)}, **robin), "another game")
    nudged(model.fields, (1, 4))
    assert_refused(path, model.game({"bounds": (-2, 1e20)}, **robin), "another game")


def test_another_method(game, path):
    fegame.solve(game, checkpoint=path)
    assert_refused(path, game, "belongs to the method working set", SGS)


def test_truncated_and_foreign_files(game, path):
    fegame.solve(game, checkpoint=path)
    whole = path.read_bytes()
    for content in (b"", whole[:100], whole[: len(whole) // 2], whole[:-1], b"xi1,xi2\n1,2\n"):
        path.write_bytes(content)
        assert_refused(path, game, "truncated, damaged or not a fegame file")
    for attributes in ({}, {"format": "other"}, {"format": [1, 2]}):
        with h5py.File(path, "w") as file:
            file.attrs.update(attributes)
        assert_refused(path, game, "not a fegame")


def test_a_newer_format(game, path):
    fegame.solve(game, checkpoint=path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = storage.FORMAT_VERSION + 1
        del file["fingerprint"]
    assert_refused(path, game, "newer than this fegame")


def test_damage_is_noticed_or_harmless(game, path):
    options = {"checkpoint": path, "max_iterations": 1, "raise_on_failure": False}
    original, whole, noticed = fegame.solve(game, **options), path.read_bytes(), 0
    for position in np.random.default_rng(0).choice(len(whole), 150, replace=False):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x10]) + whole[position + 1 :])
        try:
            loaded = fegame.load(path, game)
        except InputError:
            noticed += 1
        else:
            assert_identical(loaded, original)
    assert noticed > 0


def test_an_unwritable_checkpoint_is_reported_before_the_solve(game, tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file" / "run.h5", tmp_path, tmp_path / ("x" * 300)):
        with pytest.raises(InputError, match="cannot be"):
            fegame.solve(game, checkpoint=path, callback=lambda _: pytest.fail("it was solved"))


def test_new_folders_links_and_a_change_of_directory(game, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("new/folder/run.h5")
    result = fegame.solve(game, checkpoint="link", callback=lambda _: os.chdir(tmp_path / "new"))
    assert (tmp_path / "link").is_symlink()
    assert_identical(fegame.load("folder/run.h5", game), result)


# Saved results, and the format


def assert_identical(loaded, result):
    for name in ("status", "method", "history", "beta", "pde_solves", "max_violation", "violation_probability"):
        assert getattr(loaded, name) == getattr(result, name)
    np.testing.assert_array_equal(controls(loaded), controls(result))
    np.testing.assert_array_equal(loaded.objectives, result.objectives)
    for part in ("state", "multiplier"):
        first, second = (getattr(each, part)(0) for each in (loaded, result))
        np.testing.assert_array_equal(*(each.x.array if hasattr(each, "x") else each for each in (first, second)))


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("name", FIXTURES)
def test_save_and_load(path, name, finished):
    case = CASES[name]
    result = case.solve(max_iterations=None if finished else case.pause)
    result.save(path)
    loaded = fegame.load(path, case.game())
    assert_identical(loaded, result)
    np.testing.assert_array_equal(loaded._record.point.multiplier.array_r, result._record.point.multiplier.array_r)
    assert case.solve(checkpoint=path).converged


def test_a_game_without_a_shared_constraint(path):
    game = fegame.FiniteGame([1], lambda x: x - 1)
    assert_identical(fegame.solve(game, checkpoint=path), fegame.load(path, game))


def test_a_missing_file(game, path):
    with pytest.raises(InputError, match="No such file"):
        fegame.load(path, game)


@pytest.mark.parametrize("name", FIXTURES)
def test_files_hold_only_numbers_and_short_words(path, name):
    """So nothing in them is ever unpickled or run."""

    def check(_, item):
        assert isinstance(item, h5py.Group) or item.dtype == np.float64
        for value in item.attrs.values():
            assert value.shape == () and value.dtype.kind in "ifS" and value.dtype.itemsize < 32

    CASES[name].solve(checkpoint=path, max_iterations=1)
    with h5py.File(path) as file:
        check("/", file)
        file.visititems(check)


@pytest.mark.parametrize("name", FIXTURES)
def test_format_1_resumes(path, name):
    case = CASES[name]
    shutil.copy(FORMAT_1 / f"{name}.h5", path)
    stored = fegame.load(path, case.game())
    assert (stored.status, stored.iterations) == ("max_iterations", case.pause)
    result = case.solve(checkpoint=path, tol=1e-9)
    assert result.converged and result.history[: case.pause] == stored.history
    np.testing.assert_allclose(controls(result), controls(fegame.solve(case.game())), rtol=0, atol=1e-5)


def test_format_1_loads():
    game = all_random_game()
    stored, fresh = fegame.load(FORMAT_1 / "result.h5", game), fegame.solve(game)
    assert stored.converged
    np.testing.assert_allclose(controls(stored), controls(fresh), rtol=0, atol=1e-6)
    np.testing.assert_allclose(stored.multiplier(2).x.array, fresh.multiplier(2).x.array, rtol=0, atol=1e-5)
