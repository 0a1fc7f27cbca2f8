"""Results and checkpoints as HDF5 files. docs/checkpoints.md describes the format."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np
from petsc4py.PETSc import Vec

from fegame.core import checks, vectors
from fegame.core.fingerprint import same_fingerprint
from fegame.core.game import Game, Known, Point, origin
from fegame.core.internals import internals
from fegame.core.progress import KKTResidual, Progress
from fegame.errors import InputError
from fegame.mpi import parallel
from fegame.run.checkpoints import names
from fegame.run.checkpoints.atomic import Replacement

T = TypeVar("T")

FORMAT_VERSION = 2
_CHUNK = 2**22  # Entries that pass through rank 0 at a time.
_HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError, AttributeError)


@dataclass
class Record:
    """A run so far."""

    algorithm: str  # which kind of run can resume it
    method: str
    point: Point
    history: list[Progress]
    status: str = "interrupted"
    pde_solves: int = 0


class _Share(NamedTuple):
    """This rank holds the entries of a dataset from `first` to before `last`."""

    first: int
    last: int
    size: int
    is_replicated: bool

    @classmethod
    def of(cls, vector: Vec) -> "_Share":
        first, last = vector.getOwnershipRange()
        return cls(first, last, vector.size, is_replicated=vector.comm.size == 1)

    def chunks(self) -> Iterator[tuple[slice, slice, slice]]:
        """Each chunk of the dataset, and this rank's part of it: as local entries, and within the chunk."""
        first, last, size, _ = self
        for start in range(0, max(size, 1), _CHUNK):
            stop = min(start + _CHUNK, size)
            low, high = (min(max(edge, start), stop) for edge in (first, last))
            low, high = (low, high) if low < high else (first, first)
            yield slice(start, stop), slice(low - first, high - first), slice(low - start, high - start)


class Archive:
    """One file for one game. Rank 0 alone touches it; every method is collective."""

    def __init__(self, path: str | os.PathLike[str], game: Game) -> None:
        with parallel.shared_failure(game.comm):
            self.path, self.game = checks.path("path", path), game
            self._target = Replacement(self.path)
        self._fingerprint = internals(game).inspector.fingerprint()
        self._file: Any = None
        self._is_open = False

    def exists(self) -> bool:
        return self._on_root("read", self._target.path.is_file)

    def require_writable(self) -> None:
        self._on_root("written", self._target.prepare)

    def write(self, record: Record, state: Any = None) -> None:
        """Replace the file in one step."""
        self.require_writable()
        try:
            self._on_root("written", partial(self._write_header, record))
            for name, vector in names.vectors_of_point(record.point):
                self._write_vector(f"point/{name}", vector)
            if record.point.branch is not None:
                states = record.point.branch.states.ravel()
                self._write_entries(names.BRANCH, states, self._in_rank_order(states.size))
            for name, vector in names.vectors_of_state(state):
                self._write_vector(f"state/{name}", vector)
            for name, attribute in names.numbers_of_state(state):
                self._on_root("written", partial(self._write_number, name, getattr(state, attribute)))
            self._on_root("written", self._close)
            self._on_root("written", self._target.commit)
        except BaseException:
            with suppress(*_HDF5_ERRORS):
                self._close()
            self._target.discard()
            raise

    @contextmanager
    def opened(self) -> Iterator[None]:
        """The reads inside see one version of the file, even if another process replaces it meanwhile."""
        if self._is_open:
            yield
            return
        try:
            self._is_open = True
            self._on_root("read", self._open)
            yield
        finally:
            self._is_open = False
            self._close()

    def read(self) -> Record:
        with self.opened():
            algorithm, method, status, history, pde_solves = self._on_root("read", self._read_header)
            record = Record(algorithm, method, origin(self.game), history, status, pde_solves)
            self._fill("point", names.vectors_of_point(record.point))
            record.point.branch = self._read_branch(record.point)
        return record

    def read_state(self, state: Any) -> None:
        """Fill a run's state from a checkpoint. A saved result has none, and leaves it as it is."""
        with self.opened():
            if self._on_root("read", lambda: "state" in self._file):
                self._fill("state", names.vectors_of_state(state))
                for name, attribute in names.numbers_of_state(state):
                    setattr(state, attribute, self._on_root("read", partial(self._read_number, name)))

    def _write_header(self, record: Record) -> None:
        # HDF5 has no checksums for strings of variable length, nor before 1.10 for the index of a dataset's chunks.
        self._file = h5py.File(self._target.partial, "w", libver=("v110", "v110"), locking=False)
        texts = {"format": "fegame", "algorithm": record.algorithm, "method": record.method, "status": record.status}
        self._file.attrs.update({name: np.bytes_(text.encode()) for name, text in texts.items()})
        self._file.attrs.update(format_version=FORMAT_VERSION, pde_solves=record.pde_solves)
        rows = [_history_row(entry) for entry in record.history]
        for name, table in (("fingerprint", self._fingerprint), ("history", np.reshape(rows, (-1, 6)))):
            self._create(name, table.shape)[...] = table

    def _write_number(self, name: str, value: float) -> None:
        self._file.require_group("state").attrs[name] = value

    def _read_number(self, name: str) -> float:
        return self._file["state"].attrs[name].item()

    def _write_vector(self, name: str, vector: Vec) -> None:
        self._write_entries(name, vector.array_r, _Share.of(vector))

    def _write_entries(self, name: str, entries: np.ndarray, share: _Share) -> None:
        def write(chunk: slice, parts: Any) -> None:
            dataset = self._create(name, (share.size,)) if chunk.start == 0 else self._file[name]
            dataset[chunk] = np.concatenate(parts)

        for chunk, own, _ in share.chunks():
            part = np.array(entries[own])
            parts = [part] if share.is_replicated else self.game.comm.gather(part)
            self._on_root("written", partial(write, chunk, parts))

    def _create(self, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
        if 0 in shape:
            return self._file.create_dataset(name, shape, float)
        return self._file.create_dataset(name, shape, float, chunks=(min(shape[0], 2**16), *shape[1:]), fletcher32=True)

    def _open(self) -> None:
        self._file = h5py.File(self._target.path, "r", locking=False)
        attributes = self._file.attrs
        if not np.array_equal(attributes.get("format"), b"fegame"):
            raise InputError(f"{self.path} is not a fegame result or checkpoint")
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {attributes['format_version']}, which is newer than this fegame's "
                f"{FORMAT_VERSION}; upgrade fegame"
            )
        if not same_fingerprint(self._fingerprint, self._file["fingerprint"][:]):
            raise InputError(f"{self.path} belongs to another game: its mesh, samples, players or bounds differ")

    def _read_header(self) -> tuple[str, str, str, list[Progress], int]:
        history = [_history_entry(number, row) for number, row in enumerate(self._file["history"][:].tolist(), start=1)]
        algorithm, method, status = (self._file.attrs[name].decode() for name in ("algorithm", "method", "status"))
        return algorithm, method, status, history, int(self._file.attrs["pde_solves"])

    def _fill(self, group: str, parts: Iterable[tuple[str, Vec]]) -> None:
        for name, vector in parts:
            for own, entries in self._read_entries(f"{group}/{name}", _Share.of(vector)):
                vectors.write(entries, vector, own)

    def _read_branch(self, point: Point) -> Known | None:
        linearisations = internals(self.game).linearisations
        shape = None if linearisations is None else linearisations.branch_shape
        if shape is None or not self._on_root("read", lambda: names.BRANCH in self._file):
            return None
        states = np.empty(math.prod(shape))
        for own, entries in self._read_entries(names.BRANCH, self._in_rank_order(states.size)):
            states[own] = entries
        return Known(vectors.stack(point.strategies), states.reshape(shape))

    def _read_entries(self, name: str, share: _Share) -> Iterator[tuple[slice, np.ndarray]]:
        """This rank's, in pieces, each with its place among them."""

        def read(chunk: slice) -> np.ndarray:
            if self._file[name].shape != (share.size,):
                raise InputError(f"{self.path} belongs to another game: its sizes differ")
            return self._file[name][chunk]

        for chunk, own, within in share.chunks():
            yield own, self._on_root("read", partial(read, chunk))[within]

    def _in_rank_order(self, own_size: int) -> _Share:
        sizes = self.game.comm.allgather(own_size)
        first = sum(sizes[: self.game.comm.rank])
        return _Share(first, first + own_size, sum(sizes), is_replicated=False)

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _on_root(self, verb: str, work: Callable[[], T]) -> T:
        def explained() -> T:
            try:
                return work()
            except InputError:
                raise
            except _HDF5_ERRORS as error:
                if code := getattr(error, "errno", None):
                    cause = os.strerror(code)
                else:
                    cause = f"it is truncated, damaged or not a fegame file ({error})" if verb == "read" else str(error)
                raise InputError(f"{self.path} cannot be {verb}: {cause}") from error

        return parallel.on_root(self.game.comm, explained)


def _history_row(entry: Progress) -> tuple[float, ...]:
    kkt = entry.kkt
    return entry.error, kkt.primal, kkt.dual, kkt.shared, kkt.own, math.nan if entry.beta is None else entry.beta


def _history_entry(iteration: int, row: list[float]) -> Progress:
    error, primal, dual, shared, own, beta = row
    kkt = KKTResidual(primal=primal, dual=dual, shared=shared, own=own)
    return Progress(iteration, error, kkt, None if math.isnan(beta) else beta)
