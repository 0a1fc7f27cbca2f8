"""The set-up behind `make`, on a mock machine whose Pythons and container engines only record their calls."""

import importlib.util
import os
import shutil
import subprocess
import sys

import launch
import pytest
from launch import ROOT

TOOLS = ["cat", "chmod", "cksum", "cp", "dirname", "grep", "id", "make", "mkdir", "rm", "sh", "tail", "tr"]
PYTHON = """
echo "$0 $*" >>"$HOME/calls"
case "$*" in
    *probe.py) echo "{verdict}" ;;
    *--installed) echo "${{INSTALLED:-dolfinx}}" ;;
    "-m venv .venv") mkdir .venv/bin && cp "$0" .venv/bin/python ;;
    "-m pip "*) [ -z "${{KILL_PIP:-}}" ] || kill -KILL $PPID; exit "${{PIP_STATUS:-0}}" ;;
    "-m pytest"*) exit "${{PYTEST_STATUS:-0}}" ;;
    *purelib*) echo .venv ;;
esac
"""
RECORDER = 'echo "$0 $*" >>"$HOME/calls"'


class Machine:
    def __init__(self, home):
        self.home, self.checkout = home, home / "a checkout"
        for name in (".ci", "docker"):
            shutil.copytree(ROOT / name, self.checkout / name)
        for name in ("Makefile", "pyproject.toml", "fegame-hdf5.pth"):
            shutil.copy(ROOT / name, self.checkout)
        (home / "bin").mkdir()
        for tool in TOOLS:
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        self.program("bin/cc", "")
        self.program("bin/mpirun", RECORDER)

    def program(self, name, body):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
        return path

    def python(self, name, verdict):
        return self.program(name, PYTHON.format(verdict=verdict))

    def make(self, *arguments, succeeds=True):
        (self.home / "calls").write_text("")
        environment = {"HOME": str(self.home), "PATH": str(self.home / "bin")}
        process = subprocess.run(
            ["make", *arguments], cwd=self.checkout, env=environment, capture_output=True, text=True, timeout=60
        )
        assert (process.returncode == 0) == succeeds, process.stderr
        return process.stderr

    def calls(self, containing):
        """The calls of the latest `make` that contain this text."""
        return [line for line in (self.home / "calls").read_text().splitlines() if containing in line]

    def installed(self):
        return [line.split()[-1] for line in self.calls("pip install")]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize(
    "place", ["bin/python3.13", ".pyenv/versions/3.12.1/bin/python3", ".local/share/uv/python/cpython-3.12/bin/python3"]
)
def test_finds_a_python_for_the_wheel_past_an_old_one_and_a_broken_shim(machine, place):
    machine.python("bin/python3", "is older than Python 3.12")
    machine.program("bin/python3.12", "exit 127")
    python = machine.python(place, "wheel")
    machine.make("demo", "ARGS=--quiet")
    assert machine.calls("-m venv") == [f"{python} -m venv .venv"]
    assert machine.installed() == [".[binary]"]
    assert (machine.checkout / ".venv" / "fegame-hdf5.pth").is_file()
    assert machine.calls("mpirun -n 2 python demos/example1.py --quiet")


def test_existing_dolfinx_is_preferred_and_never_overwritten(machine):
    machine.python("bin/python3", "wheel")
    python = machine.python("bin/python3.13", "dolfinx")
    machine.make("test")
    assert machine.calls("-m venv") == [f"{python} -m venv .venv"]
    assert machine.installed() == [".[test]"]


def test_installs_again_only_for_a_new_extra_or_changed_requirements(machine):
    machine.python("bin/python3", "wheel")
    machine.make("demo")
    machine.make("test")
    assert machine.installed() == [".[binary,test]"]
    for target in ("demo", "test"):
        machine.make(target)
        assert not machine.installed() + machine.calls("-m venv") + machine.calls("probe.py")
    with (machine.checkout / "pyproject.toml").open("a") as file:
        file.write("# changed\n")
    machine.make("test")
    assert machine.installed() == [".[binary,test]"]
    assert not machine.calls("-m venv")


@pytest.mark.parametrize("mishap", ["KILL_PIP=1", "PIP_STATUS=3", "INSTALLED=is broken"])
def test_unfinished_setup_runs_nothing_and_starts_afresh(machine, mishap):
    machine.python("bin/python3", "wheel")
    machine.program("bin/docker", RECORDER)
    machine.make("test", mishap, succeeds=False)
    assert not machine.calls("-m pytest") + machine.calls("bin/docker")
    debris = machine.checkout / ".venv" / "half-a-package"
    debris.touch()
    machine.make("test")
    assert machine.installed() == [".[binary,test]"]
    assert not debris.exists()


def test_keeps_an_environment_with_the_users_own_dolfinx(machine):
    machine.python("a checkout/.venv/bin/python", "dolfinx")
    machine.make("demo")
    assert machine.installed() == ["."]
    assert not machine.calls("-m venv")


def test_failing_tests_fail_make_without_a_second_try_in_the_image(machine):
    machine.python("bin/python3", "wheel")
    machine.program("bin/docker", RECORDER)
    machine.make("test", "PYTEST_STATUS=3", succeeds=False)
    assert machine.calls("-m pytest")
    assert not machine.calls("bin/docker")


def test_named_python_is_the_only_candidate(machine):
    machine.python("bin/python3", "wheel")
    python = machine.python("old/python", "is older than Python 3.12")
    assert f"{python} is older than Python 3.12" in machine.make("demo", f"PYTHON={python}", succeeds=False)


def test_missing_compiler_is_named(machine):
    machine.python("bin/python3", "wheel")
    (machine.home / "bin" / "cc").unlink()
    assert "C compiler" in machine.make("demo", succeeds=False)


@pytest.mark.parametrize("engine", ["docker", "podman", "buildah"])
def test_falls_back_to_the_image_with_the_engine_that_answers(machine, engine):
    machine.python("bin/python3", "is not on x86-64 Linux")
    machine.program("bin/docker", "exit 1")
    machine.program(f"bin/{engine}", RECORDER)
    machine.make("test", "BASE=my-debian")
    assert machine.calls("--build-arg BASE=my-debian")
    (run,) = machine.calls(f"{engine} run")
    assert f"--volume {machine.checkout}:/opt/fegame" in run
    assert run.endswith("python -m pytest --numprocesses 2 --dist loadfile -m not long")


def test_with_no_route_says_why_and_what_to_install(machine):
    machine.python("bin/python3", "is older than Python 3.12")
    message = machine.make("demo", succeeds=False)
    for part in ("python3 is older than Python 3.12", "apt install python3-dolfinx", "no container engine"):
        assert part in message


@pytest.mark.long
def test_new_environment_really_sees_the_dolfinx_and_launcher_of_this_python(machine):
    # A mock pip keeps the test off the network.
    (machine.home / "pip.py").touch()
    path = os.pathsep.join([str(machine.home), os.getenv("PYTHONPATH", "")])
    environment = {**launch.ENVIRONMENT, "PYTHON": sys.executable, "PYTHONPATH": path}
    subprocess.run([machine.checkout / ".ci" / "setup"], env=environment, check=True, timeout=180)
    assert not (machine.checkout / ".venv" / "uses-wheel").exists()

    environment["PATH"] = os.pathsep.join([str(machine.checkout / ".venv" / "bin"), os.environ["PATH"]])
    code = "from mpi4py import MPI; import dolfinx; assert MPI.COMM_WORLD.size == 2"
    subprocess.run(["mpirun", "-n", "2", "python", "-c", code], env=environment, check=True, timeout=180)


@pytest.fixture
def probe():
    spec = importlib.util.spec_from_file_location("probe", ROOT / ".ci" / "probe.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(
    ("system", "processor", "glibc", "python", "verdict"),
    [
        ("Linux", "x86_64", "2.34", "3.12.0", "wheel"),
        ("Linux", "x86_64", "2.9", "3.12.0", "glibc 2.34"),
        ("Linux", "x86_64", "2.41", "3.9.18", "older than Python 3.12"),
        ("Linux", "aarch64", "2.41", "3.13.0", "x86-64 Linux"),
        ("Darwin", "x86_64", "", "3.13.0", "x86-64 Linux"),
    ],
)
def test_probe_knows_where_the_wheel_installs(probe, monkeypatch, system, processor, glibc, python, verdict):
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.machine", lambda: processor)
    monkeypatch.setattr("platform.libc_ver", lambda: ("glibc" if glibc else "", glibc))
    monkeypatch.setattr("platform.python_version", lambda: python)
    assert verdict in probe.binary_wheel()


@pytest.mark.parametrize(
    ("name", "value", "verdict"),
    [("dolfinx.__version__", "0.8.0", "older than 0.9"), ("petsc4py.PETSc.ScalarType", complex, "not real")],
)
def test_probe_refuses_an_unsuitable_dolfinx(probe, monkeypatch, name, value, verdict):
    assert probe.installed_dolfinx() == "dolfinx"
    monkeypatch.setattr(name, value)
    assert verdict in probe.installed_dolfinx()
