"""fegame on a cluster's file systems, and in a pipeline."""

import shutil
import subprocess
import sys
import textwrap

import launch
import pytest

from fegame.mpi import caches

CACHE_SETTINGS = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
NO_LOCKS = "#include <errno.h>\nint flock(int file, int operation) { errno = ENOLCK; return -1; }\n"


def run(code, folder, **settings):
    environment = {name: value for name, value in launch.ENVIRONMENT.items() if name not in CACHE_SETTINGS}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    environment |= {name: str(value) for name, value in settings.items()}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.long
def test_a_read_only_installation_and_home(tmp_path):
    # Permissions would not stop root, so files and a dead link stand where the folders would have to be made.
    shutil.copytree(launch.ROOT / "fegame", tmp_path / "fegame", ignore=shutil.ignore_patterns("__pycache__"))
    for package in (tmp_path / "fegame").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").symlink_to(tmp_path / "nowhere")
    (tmp_path / "scratch").mkdir()
    code = """
        import pathlib, fegame
        from diffusion import Diffusion
        assert pathlib.Path(fegame.__file__).resolve().parents[1] == pathlib.Path.cwd()
        fegame.solve(Diffusion().game()).plot("figure.png")
    """
    messages = run(code, tmp_path, HOME=tmp_path / "home", TMPDIR=tmp_path / "scratch").stderr
    assert "MPLCONFIGDIR" not in messages
    (cache,) = (tmp_path / "scratch").glob("fegame-cache-*")
    assert {".nbc", ".so", ".json"} <= {path.suffix for path in cache.rglob("*")}  # Numba, FFCx and matplotlib.


def test_code_is_not_cached_where_others_can_write(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(caches, "_temporary_root", caches._temporary_root.__wrapped__)
    usual = caches.first_writable("kernels")
    assert caches.first_writable("kernels") == usual
    usual.parent.chmod(0o777)
    other = caches.first_writable("kernels")
    assert other != usual
    assert other.parent.stat().st_mode & 0o777 == 0o700


@pytest.mark.long
def test_each_kind_of_processor_has_its_own_compiled_code(tmp_path):
    (tmp_path / "kernel.py").write_text("from fegame.jit import compiled\n@compiled\ndef twice(x): return 2 * x\n")
    code = "from kernel import twice; print(twice(2), len(twice.stats.cache_hits), twice.stats.cache_path)"
    first, other, again = (
        run(code, tmp_path, NUMBA_CACHE_DIR=tmp_path, **processor).stdout.split()
        for processor in ({}, {"NUMBA_CPU_NAME": "generic"}, {})
    )
    assert [first[:2], other[:2], again[:2]] == [["4", "0"], ["4", "0"], ["4", "1"]]
    assert first[2] == again[2] != other[2]
    assert first[2].startswith(str(tmp_path))


@pytest.mark.long
def test_a_kernel_follows_a_change_to_one_that_it_calls(tmp_path):
    kernel = "from fegame.jit import compiled\n{}\n@compiled\ndef {}(x): return {}\n"
    (package := tmp_path / "package").mkdir()
    (package / "caller.py").write_text(kernel.format("from package.callee import inner", "outer", "inner(x)"))
    for factor in (2, 30):
        (package / "callee.py").write_text(kernel.format("", "inner", f"{factor} * x"))
        assert (
            int(run("from package.caller import outer; print(outer(1))", tmp_path, NUMBA_CACHE_DIR=tmp_path).stdout)
            == factor
        )


@pytest.mark.long
def test_results_are_written_where_files_cannot_be_locked(tmp_path):
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "shim.so"], input=NO_LOCKS.encode(), check=True
    )
    code = """
        import h5py, pytest, fegame
        from diffusion import Diffusion
        with pytest.raises(OSError, match="lock"):
            h5py.File("locked.h5", "w", locking=True)
        result = fegame.solve(Diffusion().game())
        result.save("result.h5")
        result.export("result.xdmf")
    """
    run(code, tmp_path, LD_PRELOAD=tmp_path / "shim.so")
    assert (tmp_path / "result.xdmf.h5").stat().st_size > 0


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (("-c", "import fegame\nwhile True: print('line')"), 1),
        pytest.param(("-c", "import fegame; print('left in the buffer')"), 0, marks=pytest.mark.long),
        pytest.param(
            ("-m", "fegame", "example1", "--cells", 8, "--samples", 6, "--method", "auto"), 1, marks=pytest.mark.long
        ),
    ],
)
def test_a_closed_pipe_ends_a_run_quietly(arguments, status, tmp_path, monkeypatch):
    monkeypatch.delitem(launch.ENVIRONMENT, "PYTHONUNBUFFERED", raising=False)
    with launch.start(1, *arguments, cwd=tmp_path) as process:
        process.stdout.close()
        try:
            assert (process.wait(timeout=180), process.stderr.read()) == (status, "")
        finally:
            process.kill()


@pytest.mark.long
def test_another_broken_pipe_is_an_ordinary_error():
    code = "import os, fegame; reader, writer = os.pipe(); os.close(reader); os.write(writer, b'x')"
    assert launch.run_code(1, code, status=1).stderr.splitlines()[-1].startswith("BrokenPipeError")
