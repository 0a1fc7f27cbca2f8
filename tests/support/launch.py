"""Run Python under MPI, always with a time-out."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import cores

ROOT = Path(__file__).resolve().parents[2]
MPIRUN = shutil.which("mpirun", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
# A child may import a helper, a demo, or the test file that started it.
_FOLDERS = [
    ROOT,
    ROOT / "tests/support",
    ROOT / "demos",
    *sorted({test.parent for test in ROOT.glob("tests/*/test_*.py")}),
]
# Once MPI has started here, the process environment describes this job, and a child must not inherit that.
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": os.pathsep.join([*map(str, _FOLDERS), os.getenv("PYTHONPATH", "")]),
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,sm",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def start(ranks, *arguments, cwd=None):
    """Start `python arguments...` on `ranks` ranks, in a process group of its own."""
    if ranks > 1:
        cores.take_all()
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=ENVIRONMENT,
        start_new_session=True,
    )


def run(ranks, *arguments, status=0, timeout=180, cwd=None):
    """Run to the end and check the exit status, unless `status` is None."""
    process = start(ranks, *arguments, cwd=cwd)
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert status is None or process.returncode == status, f"exit status {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_code(ranks, code, **options):
    return run(ranks, "-c", textwrap.dedent(code), **options)
