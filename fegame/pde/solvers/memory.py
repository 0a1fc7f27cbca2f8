"""How much memory a rank may still take, and how it gets some back."""

import contextlib
import gc
import resource
import weakref
from pathlib import Path

from mpi4py import MPI

import psutil

from fegame.errors import InputError

_FORGOTTEN_MODELS = 16
_models: weakref.WeakSet[object] = weakref.WeakSet()
_models_in_use = 0


def collect_forgotten(new_model: object) -> None:
    """Collect garbage when models pile up. Python is too slow to: it does not know that meshes hold communicators."""
    global _models_in_use
    if len(_models) >= _models_in_use + _FORGOTTEN_MODELS:
        gc.collect()
        _models_in_use = len(_models)
    _models_in_use = min(_models_in_use, len(_models))
    _models.add(new_model)


def available(comm: MPI.Comm) -> float:
    """This rank's share of the free bytes on its node, within the limits of its job and its process."""
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    free = min(psutil.virtual_memory().available, _free_in_control_group()) / neighbours
    address_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_limit != resource.RLIM_INFINITY:
        free = min(free, address_limit - psutil.Process().memory_info().vms)
    return free


def require(needed: float, free: float, what: str) -> None:
    if needed > free:
        raise InputError(
            f"{what} need about {_size(needed)} of memory on each rank, but {_size(free)} are available; "
            "use more nodes, fewer samples or a coarser mesh"
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count, 0) / 1e6:.0f} MB"


def _free_in_control_group() -> float:
    """Containers and batch queues set their limit on this process's group or on one above it."""
    free = float("inf")
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in ("", "memory"):
                continue
            limit, used = ("memory.limit_in_bytes", "total_rss") if controller else ("memory.max", "anon")
            for level in (Path(group), *Path(group).parents):
                folder = Path("/sys/fs/cgroup", controller, *level.parts[1:])
                with contextlib.suppress(OSError, ValueError, KeyError):  # No limit is no file, or the word "max".
                    statistics = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                    free = min(free, int((folder / limit).read_text()) - int(statistics[used]))
    return free
