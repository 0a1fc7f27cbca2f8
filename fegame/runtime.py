"""Keeps the process fit for MPI: no rank left waiting after an error, and no fight over cores."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

from fegame.errors import InputError
from fegame.game import Game

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def checked_comm(comm: Any) -> MPI.Comm:
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
    if comm == MPI.COMM_WORLD and comm.size == 1:
        _refuse_foreign_launcher()
    return comm


def checked_game(game: Any) -> Game:
    if not isinstance(game, Game):
        raise InputError(f"game must be a PDEGame, a FiniteGame or another fegame.Game, not a {type(game).__name__}")
    checked_comm(game.comm)
    return game


def abort_on_uncaught_errors() -> None:
    """After its traceback, an uncaught error ends the whole job: the other ranks may be waiting for this one."""
    print_traceback = sys.excepthook

    def hook(*error: Any) -> None:
        try:
            print_traceback(*error)
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            if not MPI.Is_finalized():
                MPI.COMM_WORLD.Abort(1)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook


def one_blas_thread() -> AbstractContextManager[Any]:
    """Ranks are the parallelism. NumPy, SciPy and PETSc each bring a pool of threads, which would fight them."""
    if any(name in os.environ for name in _THREAD_SETTINGS):
        return nullcontext()
    return _thread_pools().limit(limits=1)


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
