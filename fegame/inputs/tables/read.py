"""Scenario tables: named columns of numbers, with a row per sample."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fegame.errors import InputError
from fegame.inputs.files import decode, reading
from fegame.inputs.tables.arrays import npy_columns, npz_columns
from fegame.inputs.tables.columns import WEIGHT, Column, cell_error, key, no_such_column
from fegame.inputs.tables.text import text_columns
from fegame.mpi.parallel import on_root

MAX_BYTES = 32 * 2**20


class Table:
    """`table[name]` is a column of floats, in any letter case. `weights` is the `weight` column, or None."""

    def __init__(self, path: Path, columns: dict[str, np.ndarray | InputError], length: int) -> None:
        self._path, self._columns, self._length = path, columns, length
        self._names = {key(name): name for name in columns}
        self.weights = self[WEIGHT] if WEIGHT in self._names else None

    def __getitem__(self, name: str) -> np.ndarray:
        with reading(self._path):
            if name not in self:
                raise no_such_column(name, list(self._columns))
            column = self._columns[self._names[key(name)]]
            if isinstance(column, InputError):
                raise column
            return column

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and key(name) in self._names

    def __len__(self) -> int:
        return self._length

    def __repr__(self) -> str:
        usable = (name for name, column in self._columns.items() if isinstance(column, np.ndarray))
        return f"<table of {len(self)} rows; columns: {', '.join(usable)}>"


def read_table(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Table:
    """Read a CSV, TSV, .npy or .npz file of at most 32 MiB on rank 0 of `comm`, for every rank. Collective.

    `columns` are checked at once and the others dropped, apart from `weight`. Without them, a column is checked when
    it is looked up. `decimal` ("." or ",") and `encoding` are for files that leave them in doubt.
    """
    wanted = None if columns is None else _check_names(columns)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    with reading(path) as file:
        return on_root(comm, lambda: _select(file, _parse(file, wanted, decimal, encoding), wanted))


def _check_names(columns: Iterable[str]) -> list[str]:
    names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(map(key, names))) < len(names):
        raise InputError(f"columns must be a list of different names, not {columns!r}")
    return names


def _parse(path: Path, wanted: Sequence[str] | None, decimal: str | None, encoding: str | None) -> list[Column]:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES >> 20} MiB; pass such data to Samples as arrays")
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        return npy_columns(content, wanted)
    if content.startswith(b"PK\3\4"):
        return npz_columns(content, wanted, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an Excel workbook; save the table as CSV")
    return text_columns(decode(content, encoding), wanted, decimal)


def _select(path: Path, found: list[Column], wanted: Sequence[str] | None) -> Table:
    by_key: dict[str, list[Column]] = {}
    for column in found:
        by_key.setdefault(key(column.name), []).append(column)
    for name in wanted or ():
        if key(name) not in by_key:
            raise no_such_column(name, [column.name for column in found])

    required = {WEIGHT, *map(key, wanted or ())}
    columns: dict[str, np.ndarray | InputError] = {}
    for name, namesakes in by_key.items():
        if name in required:
            columns[namesakes[0].name] = _numbers(*namesakes)
        elif wanted is None:
            try:
                columns[namesakes[0].name] = _numbers(*namesakes)
            except InputError as error:
                columns[namesakes[0].name] = error

    lengths = {name: len(column) for name, column in columns.items() if isinstance(column, np.ndarray)}
    if not lengths:
        raise InputError(f"no column holds only numbers: {'; '.join(map(str, list(columns.values())[:3]))}")
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns differ in length: {lengths}")
    return Table(path, columns, max(lengths.values()))


def _numbers(column: Column, *namesakes: Column) -> np.ndarray:
    if namesakes:
        raise InputError(f"{1 + len(namesakes)} columns are named {column.name!r}; rename all but one")
    values = column.convert()
    if not len(values):
        raise InputError("the table has no rows")
    lowest, demand = (0, "a positive weight") if key(column.name) == WEIGHT else (-np.inf, "a finite number")
    if (bad := np.flatnonzero(~np.isfinite(values) | (values <= lowest))).size:
        raise cell_error(column.rows[bad[0]], column.name, f"{values[bad[0]]:g} is not {demand}")
    return values
