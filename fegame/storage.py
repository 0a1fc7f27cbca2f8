"""Results and checkpoints as HDF5 files. docs/checkpoints.md describes the format."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from mpi4py import MPI

import h5py
import numpy as np
from petsc4py.PETSc import Vec

from fegame import checks, parallel, vectors
from fegame.errors import InputError
from fegame.game import Game, Point
from fegame.progress import KKTResidual, Progress

T = TypeVar("T")

FORMAT_VERSION = 1
_CHUNK = 2**22  # Entries that pass through rank 0 at a time.


@dataclass
class Record:
    """A run so far."""

    algorithm: str  # which kind of run can resume it
    method: str
    point: Point
    history: list[Progress]
    status: str = "interrupted"
    pde_solves: int = 0


class Archive:
    """One file for one game. Rank 0 alone touches it; every method is collective."""

    def __init__(self, path: str | os.PathLike[str], game: Game) -> None:
        self.path, self.game = checks.path("path", path), game
        self._fingerprint = game._fingerprint()
        self._file: Any = None
        # Games on COMM_SELF may be saved under one name by several ranks at once.
        self._partial = self.path.with_name(f"{self.path.name}.partial{MPI.COMM_WORLD.rank}")

    def exists(self) -> bool:
        return self._on_root("read", self.path.exists)

    def require_writable(self) -> None:
        def touch() -> None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._partial.touch()
            self._partial.unlink()

        self._on_root("written", touch)

    def write(self, record: Record, state: Any = None) -> None:
        """Replace the file in one step, so that a kill at any moment leaves the old one or the new."""
        self.require_writable()
        with ExitStack() as stack:
            stack.callback(self._discard)
            self._on_root("written", lambda: self._write_header(record))
            for name, value in (*_leaves("point", record.point), *_leaves("state", state)):
                if isinstance(value, Vec):
                    self._write_vector(name, value)
                else:
                    self._on_root("written", lambda: self._file.attrs.create(name, value))  # noqa: B023
            self._on_root("written", self._commit)

    def read(self) -> Record:
        with ExitStack() as stack:
            stack.callback(self._close)
            header = self._on_root("read", self._read_header)
            record = Record(point=self.game._origin(), **header)
            self._fill("point", record.point)
        return record

    def read_state(self, state: Any) -> None:
        """Fill a run's state from a checkpoint. A saved result has none, and leaves it as it is."""
        with ExitStack() as stack:
            stack.callback(self._close)
            self._on_root("read", self._read_header)
            if self._on_root(
                "read", lambda: any(name.startswith("state") for name in [*self._file, *self._file.attrs])
            ):
                self._fill("state", state)

    def _write_header(self, record: Record) -> None:
        self._file = h5py.File(self._partial, "w", libver="v108", locking=False)  # 1.8 has checksummed metadata.
        self._file.attrs.update(format="fegame", format_version=FORMAT_VERSION, pde_solves=record.pde_solves)
        self._file.attrs.update(algorithm=record.algorithm, method=record.method, status=record.status)
        rows = [(entry.error, *entry.kkt, math.nan if entry.beta is None else entry.beta) for entry in record.history]
        for name, table in (("fingerprint", self._fingerprint), ("history", np.reshape(rows, (-1, 6)))):
            self._file.create_dataset(name, data=table, fletcher32=table.size > 0)

    def _read_header(self) -> dict[str, Any]:
        self._file = h5py.File(self.path, "r", locking=False)
        attributes = self._file.attrs
        if attributes.get("format") != "fegame":
            raise InputError(f"{self.path} is not a fegame result or checkpoint")
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {attributes['format_version']}, which is newer than this fegame's "
                f"{FORMAT_VERSION}; upgrade fegame"
            )
        if not vectors.same_fingerprint(self._fingerprint, self._file["fingerprint"][:]):
            raise InputError(f"{self.path} belongs to another game: its mesh, samples, players or bounds differ")
        history = [
            Progress(iteration, error, KKTResidual(*kkt), None if math.isnan(beta) else beta)
            for iteration, (error, *kkt, beta) in enumerate(self._file["history"][:].tolist(), start=1)
        ]
        names = {name: str(attributes[name]) for name in ("algorithm", "method", "status")}
        return {**names, "history": history, "pde_solves": int(attributes["pde_solves"])}

    def _write_vector(self, name: str, vector: Vec) -> None:
        def write(chunk: slice, parts: list[np.ndarray]) -> None:
            dataset = self._file.require_dataset(name, (vector.size,), float, fletcher32=vector.size > 0)
            dataset[chunk] = np.concatenate(parts)

        for chunk, own, _ in _chunks(vector):
            part = np.array(vector.array_r[own])
            parts = [part] if vector.comm.size == 1 else self.game.comm.gather(part)
            self._on_root("written", lambda: write(chunk, parts))  # type: ignore[arg-type]  # noqa: B023

    def _fill(self, group: str, holder: Any) -> None:
        for name, value in _leaves(group, holder):
            if not isinstance(value, Vec):
                setattr(holder, name.rpartition("/")[2], self._on_root("read", lambda: self._file.attrs[name].item()))  # noqa: B023
                continue
            if self._on_root("read", lambda: self._file[name].size) != value.size:  # noqa: B023
                raise InputError(f"{self.path} belongs to another game: its sizes differ")
            for chunk, own, within in _chunks(value):
                value.array[own] = self._on_root("read", lambda: self._file[name][chunk])[within]  # noqa: B023

    def _commit(self) -> None:
        self._close()
        with self._partial.open("rb") as file:
            os.fsync(file.fileno())
        self._partial.replace(self.path)

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _discard(self) -> None:
        if self.game.comm.rank == 0:
            with suppress(OSError, RuntimeError):
                self._close()
            self._partial.unlink(missing_ok=True)

    def _on_root(self, verb: str, work: Callable[[], T]) -> T:
        def explained() -> T:
            try:
                return work()
            except (OSError, KeyError, RuntimeError) as error:
                damaged = verb == "read" and not isinstance(error, FileNotFoundError | PermissionError)
                hint = "it is truncated, damaged or not a fegame file; " if damaged else ""
                raise InputError(f"{self.path} cannot be {verb}: {hint}{error}") from error

        return parallel.on_root(self.game.comm, explained)


def _leaves(group: str, holder: Any) -> Iterator[tuple[str, Any]]:
    """The vectors and numbers in a dataclass, with their names in the file."""
    for field in dataclasses.fields(holder) if holder is not None else ():
        name, value = f"{group}/{field.name}", getattr(holder, field.name)
        if isinstance(value, list):
            yield from ((f"{name}/{player}", block) for player, block in enumerate(value))
        else:
            yield name, value


def _chunks(vector: Vec) -> Iterator[tuple[slice, slice, slice]]:
    """Each chunk of a vector, and this rank's part of it: as local entries, and within the chunk."""
    first, last = vector.getOwnershipRange()
    for start in range(0, max(vector.size, 1), _CHUNK):
        stop = min(start + _CHUNK, vector.size)
        low, high = (min(max(edge, start), stop) for edge in (first, last))
        low, high = (low, high) if low < high else (first, first)
        yield slice(start, stop), slice(low - first, high - first), slice(low - start, high - start)
