"""`compiled`, the decorator of the kernels that Numba compiles."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba

from fegame.mpi import caches

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Reordered sums let the loops vectorise. The other fast-math flags would break infinite bounds.
_FAST_MATH = ("contract", "nsz", "reassoc")


def compiled(function: Kernel) -> Kernel:
    """Compiled at the first call, and kept on disk. Numba notices edits only to the function's own file."""
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder())  # Numba reads it once for each function, here.
    try:
        return numba.njit(cache=True, fastmath=set(_FAST_MATH), error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = users_folder


@cache
def _cache_folder() -> Path:
    """A folder for each kind of processor, since a cluster's nodes share their files but may differ.

    Numba's index does tell processors apart, but it numbers its files of code without a lock. Two kinds of node that
    compile at once would both write number 1, and one of them would later load the other's instructions.
    """
    target = (
        llvmlite.binding.get_process_triple(),
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES or numba.core.codegen.get_host_cpu_features(),
        numba.__version__,
        _FAST_MATH,
    )
    name = f"kernels-{hashlib.sha256(repr(target).encode()).hexdigest()[:16]}"
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    installation, home = Path(__file__).parent / "__pycache__", caches.user_folder("XDG_CACHE_HOME", ".cache")
    return caches.first_writable(name, *chosen, installation, home / "fegame")
