"""How much memory a rank may still take, and how it gets some back."""

import contextlib
import gc
import os
import re
import resource
import weakref
from pathlib import Path

from mpi4py import MPI

import psutil

from fegame.errors import InputError

_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
"""Where Open MPI, MPICH and Intel MPI, MVAPICH, Cray's launcher and Slurm put the number of ranks on a node."""

_FORGOTTEN_MODELS = 16  # Each may hold a mesh with several communicators, of which MPICH has 2048.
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
    if comm.size < MPI.COMM_WORLD.size:  # The other ranks may be building games of their own, but cannot be asked.
        neighbours = max(neighbours, _ranks_on_this_node())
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


def _ranks_on_this_node() -> int:
    """As the launcher tells, or else as many as it has started of this program."""
    for name in _LOCAL_SIZES:
        # Slurm lists all nodes, as in "4(x2),3". The largest number is safe.
        if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get(name, "")):
            return min(max(map(int, counts)), MPI.COMM_WORLD.size)
    with contextlib.suppress(psutil.Error):
        this = psutil.Process()
        siblings = this.parent().children() if this.parent() else []
        return min(sum(sibling.name() == this.name() for sibling in siblings), MPI.COMM_WORLD.size)
    return 1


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
