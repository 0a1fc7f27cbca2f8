"""One measurement in a process of its own, so that its peak memory is its own. Prints a line of JSON.

Usage: measure.py WHAT DEMO CELLS SAMPLES
"""

import importlib
import json
import resource
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
import peers
from dolfinx.fem.petsc import LinearProblem

import fegame
from fegame.core import vectors

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
GAMG = {"ksp_type": "cg", "pc_type": "gamg"}


def default(demo: Any, cells: int, samples: int, **options: Any) -> dict[str, Any]:
    """From building the game to the result."""
    fegame.solve(demo.build(3, 2)[0], raise_on_failure=False)  # Compiles the forms and the kernels.
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    game = fegame.PDEGame(**arguments_of(demo, cells, samples), **options)
    built = time.perf_counter()
    result = fegame.solve(game)
    return {
        "seconds": time.perf_counter() - started,
        "building": built - started,
        "sweeps": result.iterations,
        "solves": result.pde_solves / samples,
        "violation": result.max_violation,
    }


def multigrid(demo: Any, cells: int, samples: int) -> dict[str, Any]:
    return default(demo, cells, samples, petsc_options=GAMG)


def floor(demo: Any, cells: int, samples: int) -> dict[str, Any]:
    """A plain Monte Carlo loop: one LU solve for each sample."""
    model = arguments_of(demo, cells, samples)
    problem = LinearProblem(
        model["operator"],
        model["source"],
        bcs=model["bcs"],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="floor_",
    )
    started = time.perf_counter()
    for sample in range(samples):
        model["samples"]._load(sample)
        problem.solve()
    return {"seconds": time.perf_counter() - started}


def iteration(demo: Any, cells: int, samples: int) -> dict[str, Any]:
    """Iterations of exact sGS-APALM against copies of a samples × nodes array, in turns, so both see one machine."""
    game, _ = demo.build(cells, samples)
    source, target = np.ones((samples, cells + 1)), np.ones((samples, cells + 1))
    laps: list[tuple[float, float]] = []

    def time_copies(progress: Any) -> None:
        nonlocal resumed
        if progress.iteration % 100 == 0:
            paused = time.perf_counter()
            for _ in range(100):
                np.copyto(target, source)
            laps.append((paused - resumed, time.perf_counter() - paused))
            resumed = time.perf_counter()

    resumed = time.perf_counter()
    fegame.solve(
        game, fegame.SGSAPALM(inexact=False), max_iterations=3000, callback=time_copies, raise_on_failure=False
    )
    seconds, copy_seconds = np.median(laps[1:], axis=0) / 100
    best, best_copy = np.min(laps[1:], axis=0) / 100
    return {"median": seconds, "median copy": copy_seconds, "best": best, "best copy": best_copy}


def peer(solver: Any, demo: Any, cells: int, samples: int) -> dict[str, Any]:
    """The peer gets its matrices for free. Its error is against the default solver at a tolerance of 1e-10."""
    game, _ = demo.build(cells, samples)
    exact = vectors.stack(fegame.solve(game, tol=1e-10)._record.point.strategies)
    run = solver(game)
    started = time.perf_counter()
    x = run()
    return {
        "seconds": time.perf_counter() - started,
        "error": np.linalg.norm(x - exact) / np.linalg.norm(exact),
        "violation": max(game._scenarios.survey(x).worst.max(), 0),
    }


def arguments_of(demo: Any, cells: int, samples: int) -> dict[str, Any]:
    """What the demo would pass to PDEGame."""
    with mock.patch("fegame.PDEGame", dict):
        return demo.build(cells, samples)[0]


if __name__ == "__main__":
    what, name, *sizes = sys.argv[1:]
    case = importlib.import_module(name), *map(int, sizes)
    figures = peer(getattr(peers, what), *case) if what in peers.NAMES else globals()[what](*case)
    peak = MPI.COMM_WORLD.reduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures | {"bytes": peak}))
