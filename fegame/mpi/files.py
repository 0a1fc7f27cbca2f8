"""Writes a file on rank 0, with errors that name it on every rank."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from fegame.errors import InputError
from fegame.mpi import parallel


def write_on_root(comm: MPI.Comm, path: Path, write: Callable[[Path], object]) -> None:
    """Collective. Missing folders are made."""

    def attempt() -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write(path)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror or error}") from None

    parallel.on_root(comm, attempt)
