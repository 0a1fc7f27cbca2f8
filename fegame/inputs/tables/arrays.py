"""NumPy's .npy and .npz files as tables. Nothing is ever unpickled. Rows are numbered from 1."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from tokenize import TokenError

import numpy as np

from fegame.errors import InputError
from fegame.inputs.tables.columns import Column
from fegame.inputs.tables.names import Heading

_DAMAGE = (ValueError, EOFError, MemoryError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def npy_columns(content: bytes, wanted: Sequence[str]) -> list[Column]:
    array = _load(content)
    if array.dtype.names:
        return [_column(name, np.atleast_1d(array[name])) for name in array.dtype.names]
    if not wanted:
        raise InputError("a plain array has no column names; give them in order, as columns=[...]")
    if array.ndim not in (1, 2) or (array.shape[1:] or (1,)) != (len(wanted),):
        raise InputError(
            f"a plain array must have a row per scenario and exactly the columns {', '.join(wanted)}, "
            f"but its shape is {array.shape}; to name columns, use numpy.savez"
        )
    return [_column(name, values) for name, values in zip(wanted, np.atleast_2d(array.T), strict=True)]


def archive_members(content: bytes, max_bytes: int) -> list[str]:
    """The names in a zip archive, be it an .npz file or a workbook. A workbook's pictures may have any size."""
    with _archive(content) as archive:
        unpacked = sum(member.file_size for member in archive.infolist() if member.filename.endswith((".npy", ".xml")))
        names = archive.namelist()
    if unpacked > max_bytes:
        raise InputError(f"unpacked, it is larger than the limit of {max_bytes >> 20} MiB")
    return names


def npz_columns(content: bytes, wanted: Sequence[str]) -> list[Column]:
    with _archive(content) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    arrays = {}
    for name, member in members.items():
        try:
            arrays[name] = _load(member)
        except InputError:
            arrays[name] = np.array(None)  # fails if it is used, like any other array that is no column
    if len(arrays) == 1 and all(array.dtype.names or array.ndim != 1 for array in arrays.values()):
        return npy_columns(members.popitem()[1], wanted)
    return [_column(name, array) for name, array in arrays.items()]


@contextmanager
def _archive(content: bytes) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield archive
    except _DAMAGE as error:
        raise InputError(f"the archive is damaged or truncated: {error}") from None


def _load(content: bytes) -> np.ndarray:
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except _DAMAGE as error:
        raise InputError(f"the array is damaged, or holds Python objects, which are never loaded: {error}") from None


def _column(name: str, array: np.ndarray) -> Column:
    return Column(Heading.parse(name), range(1, array.size + 1), partial(_convert, name, array))


def _convert(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise InputError(f"column {name!r} does not hold real numbers")
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"column {name!r} must hold one number per row, but its shape is {array.shape}")
    return array.astype(float).ravel()
