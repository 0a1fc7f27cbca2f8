"""Keeps a solve fit for MPI: a sound communicator, and no fight over cores."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from fegame.errors import InputError

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def checked_comm(comm: Any) -> MPI.Comm:
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r:.80}")
    if comm == MPI.COMM_WORLD and comm.size == 1:
        _refuse_foreign_launcher()
    return comm


def pin_petsc(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of the communicator alive on all ranks. Collective.

    A vector goes at once, and not with PETSc's collective garbage, on a rank where a NumPy view outlives it, as in a
    traceback. That rank alone would then free the copy, and the others would wait for it at exit.
    """
    if comm.size > 1 and not comm.Get_attr(_pinned()):
        PETSc.Vec().createMPI(0, comm=comm).incRef()
        PETSc.garbage_cleanup(comm)  # At exit, PETSc collects only on the ranks that have done so before.
        comm.Set_attr(_pinned(), True)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Ranks are the parallelism. NumPy, SciPy and PETSc each bring a pool of threads, which would fight them."""
    if any(name in os.environ for name in _THREAD_SETTINGS):
        return nullcontext()
    return _thread_pools().limit(limits=1)


@cache
def _pinned() -> int:
    return MPI.Comm.Create_keyval()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _refuse_foreign_launcher() -> None:
    name = next((name for name in _LAUNCHER_SIZES if os.environ.get(name, "").isdigit()), None)
    if name is not None and int(os.environ[name]) > 1:
        library = " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())
        raise InputError(
            f"the launcher started {os.environ[name]} processes ({name}), but each sees only itself: it belongs to "
            f"another MPI than this Python's ({library}). Use the mpirun of this environment, "
            "or pass comm=MPI.COMM_SELF if the processes are meant to be independent"
        )
