"""Keeps the copies of HDF5 in one process apart.

The wheels of h5py and netCDF4 each bring their own HDF5, and DOLFINx has another. Importing `dolfinx.fem.petsc` makes
PETSc's symbols global, and with them those of DOLFINx's HDF5. A wheel that is loaded later would call that copy, whose
version it was not built for. RTLD_DEEPBIND has it look in its own libraries first.

`fegame-hdf5.pth` runs this file when Python starts, for scripts that import h5py before fegame. So it imports nothing
from fegame, and nothing slow until it is needed.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ExtensionFileLoader, PathFinder

# Each package, and the folder beside it in which its wheel keeps libraries. A build on the system's HDF5, such as
# Debian's or conda's, has no such folder and is left alone.
_WHEEL_LIBRARIES = {"h5py": "h5py.libs", "netCDF4": "netcdf4.libs"}


class OwnHDF5Binder:
    """An import hook that finds nothing itself: it opens a wheel's extension modules just before Python does."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> None:
        package = name.rpartition(".")[0]
        if package in _WHEEL_LIBRARIES and path:
            spec = PathFinder.find_spec(name, path)
            if spec and isinstance(spec.loader, ExtensionFileLoader):
                _bind(spec.loader.path, _WHEEL_LIBRARIES[package])


def keep_copies_apart() -> None:
    # By name, since this file may run twice.
    installed = any(type(finder).__name__ == OwnHDF5Binder.__name__ for finder in sys.meta_path)
    if hasattr(os, "RTLD_DEEPBIND") and not installed:
        sys.meta_path.insert(0, OwnHDF5Binder())


def _bind(extension: str, libraries: str) -> None:
    import ctypes
    from contextlib import suppress
    from pathlib import Path

    another_is_global = hasattr(ctypes.CDLL(None), "H5open")
    if another_is_global and (Path(extension).parents[1] / libraries).is_dir():
        with suppress(OSError):  # Python's own import then says what is wrong with the module.
            ctypes.CDLL(extension, os.RTLD_NOW | os.RTLD_DEEPBIND)
