"""One measurement in a process of its own, so that its peak memory is its own. Prints a line of JSON.

Usage: measure.py WHAT CASE. `default` also runs on the released version.
"""

import contextlib
import gc
import json
import resource
import sys
import time
from typing import Any

from mpi4py import MPI

import games
import numpy as np
import ufl

import fegame


def start_clock() -> float:
    gc.collect()  # Otherwise the garbage of the compilers may be charged to what follows.
    return time.perf_counter()


def default(case: str) -> dict[str, Any]:
    """From making the mesh to the result."""
    for miniature in games.miniatures(case):  # Compiles the forms and the kernels.
        with contextlib.suppress(fegame.InfeasibleError):
            fegame.solve(games.build(miniature), max_iterations=3, raise_on_failure=False)
    MPI.COMM_WORLD.Barrier()
    started = start_clock()
    game = games.build(case)
    built = time.perf_counter()
    result = fegame.solve(game, raise_on_failure=False)
    return {
        "seconds": time.perf_counter() - started,
        "building": built - started,
        "status": result.status,
        "sweeps": result.iterations,
        "solves": int(result.pde_solves),
        "violation": result.max_violation,
        "objectives": [] if result.objectives is None else result.objectives.tolist(),
    }


def floor(case: str) -> dict[str, Any]:
    """A plain Monte Carlo loop: one LU solve for each sample."""
    from dolfinx.fem.petsc import LinearProblem

    from fegame.pde.declared.samples import table_of

    given = games.arguments(case)
    if "cubic" in case:
        return newton_floor(given)
    if "time" in given:
        return stepping_floor(given)
    if "residual" in given:
        trial = ufl.TrialFunction(given["state"].function_space)
        given["operator"], given["source"] = ufl.system(ufl.replace(given["residual"], {given["state"]: trial}))
    problem = LinearProblem(
        given["operator"],
        given["source"],
        bcs=given["bcs"],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="floor_",
    )
    started = start_clock()
    for sample in range(len(given["samples"])):
        table_of(given["samples"]).load(sample)
        problem.solve()
    return {"seconds": time.perf_counter() - started}


def newton_floor(given: games.Arguments) -> dict[str, Any]:
    """A plain Monte Carlo loop: Newton's method from zero for each sample, with LU and without a line search.

    In time, each step starts from the one before.
    """
    from dolfinx.fem.petsc import NonlinearProblem

    from fegame.pde.declared.samples import table_of

    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "snes_linesearch_type": "none",
        "snes_error_if_not_converged": True,
    }
    y, steps = given["state"], given.get("time")
    problem = NonlinearProblem(
        given["residual"], y, bcs=given["bcs"], petsc_options=options, petsc_options_prefix="floor_"
    )
    started = start_clock()
    for sample in range(len(given["samples"])):
        table_of(given["samples"]).load(sample)
        y.x.array[:] = steps.initial if steps else 0
        for step in range(1, steps.count + 1) if steps else [0]:
            if steps:
                steps.previous.x.array[:], steps.clock.value = y.x.array, step * steps.step
            problem.solve()
    return {"seconds": time.perf_counter() - started}


def stepping_floor(given: games.Arguments) -> dict[str, Any]:
    """A plain Monte Carlo loop over time steps: one LU factorisation for each sample, and one solve for each step."""
    from dolfinx import fem
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    from fegame.pde.declared.samples import table_of

    y, bcs, steps = given["state"], given["bcs"], given["time"]
    operator, source = fem.form(ufl.system(ufl.replace(given["residual"], {y: ufl.TrialFunction(y.function_space)})))
    matrix, load, solver = (
        petsc.create_matrix(operator),
        petsc.assemble_vector(source),
        PETSc.KSP().create(MPI.COMM_SELF),
    )
    solver.setType("preonly")
    solver.getPC().setType("lu")
    started = start_clock()
    for sample in range(len(given["samples"])):
        table_of(given["samples"]).load(sample)
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, operator, bcs=bcs)
        matrix.assemble()
        solver.setOperators(matrix)
        y.x.array[:] = steps.initial
        for step in range(1, steps.count + 1):
            steps.previous.x.array[:], steps.clock.value = y.x.array, step * steps.step
            load.zeroEntries()
            petsc.assemble_vector(load, source)
            petsc.apply_lifting(load, [operator], [bcs])
            petsc.set_bc(load, bcs)
            solver.solve(load, y.x.petsc_vec)
    return {"seconds": time.perf_counter() - started}


def iteration(case: str) -> dict[str, Any]:
    """Iterations of exact sGS-APALM against copies of a samples × nodes array, in turns, so both see one machine."""
    game, (cells, samples) = games.build(case), map(int, case.split()[1:])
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


def peer(name: str, case: str) -> dict[str, Any]:
    """The peer gets its matrices for free. Its error is against the default solver at a tolerance of 1e-10."""
    import peers

    from fegame.core import vectors
    from fegame.pde.game import discretisation
    from fegame.run.result import game_and_point

    game, point = game_and_point(fegame.solve(games.build(case), tol=1e-10))
    exact, parts = vectors.stack(point.strategies), discretisation(game)
    run = getattr(peers, name)(parts)
    started = time.perf_counter()
    x = run()
    return {
        "seconds": time.perf_counter() - started,
        "error": np.linalg.norm(x - exact) / np.linalg.norm(exact),
        "violation": max(parts.scenarios.breaches(x).largest, 0),
    }


if __name__ == "__main__":
    what, case = sys.argv[1:]
    figures = globals()[what](case) if what in globals() else peer(what, case)
    peak = MPI.COMM_WORLD.reduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures | {"bytes": peak}))
