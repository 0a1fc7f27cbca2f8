"""Prints the tables of docs/performance.md. Run it on an idle machine; all of it takes about a quarter of an hour."""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

Case = tuple[str, int, int]
Row = list[str]

PEER_SECONDS = 90
SOLVER_CASES = [
    ("example1", 128, 2000),
    ("example1", 256, 2000),
    ("quadrants", 16, 256),
    ("quadrants", 32, 256),
    ("quadrants", 64, 256),
    ("quadrants", 128, 256),
    ("quadrants", 48, 200),
    ("quadrants", 48, 2000),
]


@cache
def measure(what: str, case: Case, ranks: int = 1, timeout: float | None = None) -> dict[str, float]:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(Path(__file__).with_name("measure.py")), what, *map(str, case)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}  # One core a rank, for the floor and the peers too.
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=timeout, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


def label(case: Case) -> str:
    return "{}, {} cells, {} samples".format(*case)


def solver(cases: list[Case] = SOLVER_CASES, variants: tuple[str, ...] = ("default",)) -> Iterator[Row]:
    yield ["case", "seconds", "building", "floor", "floors", "sweeps", "solves a sample", "peak GB", "max violation"]
    for case in cases:
        for variant in variants:
            ours, floor = measure(variant, case), measure("floor", case)["seconds"]
            times = (f"{value:.2f}" for value in (ours["seconds"], ours["building"], floor, ours["seconds"] / floor))
            work = (
                f"{ours['sweeps']}",
                f"{ours['solves']:.1f}",
                f"{ours['bytes'] / 1e9:.2f}",
                f"{ours['violation']:.0e}",
            )
            yield [label(case) + (", CG and GAMG" if variant == "multigrid" else ""), *times, *work]


def cube() -> Iterator[Row]:
    return solver([("cube", 24, 64)])


def multigrid() -> Iterator[Row]:
    return solver([("cube", 12, 16)], ("default", "multigrid"))


def scaling() -> Iterator[Row]:
    few, many = (measure("default", ("quadrants", 48, samples))["seconds"] for samples in (200, 2000))
    both = measure("default", ("quadrants", 48, 2000), ranks=2)["seconds"]
    yield ["quadrants, 48 cells", "seconds", "ratio"]
    yield ["200 samples", f"{few:.2f}", ""]
    yield ["2000 samples", f"{many:.2f}", f"{many / few:.1f} times as long"]
    yield ["2000 samples on 2 ranks", f"{both:.2f}", f"{many / both:.2f} times as fast"]


def peers() -> Iterator[Row]:
    yield ["case", "peer", "seconds", "times fegame's", "peak GB", "control error", "max violation"]
    for case in (("example1", 32, 2000), ("example1", 128, 2000)):
        ours = measure("default", case)["seconds"]
        for peer in ("nashopt", "clarabel"):
            if importlib.util.find_spec(peer) is None:
                yield [label(case), peer, "not installed", "", "", "", ""]
                continue
            try:
                found = measure(peer, case, timeout=PEER_SECONDS)
            except subprocess.TimeoutExpired:
                yield [label(case), peer, f"stopped at {PEER_SECONDS}", "", "", "", ""]
                continue
            costs = f"{found['seconds']:.1f}", f"{found['seconds'] / ours:.0f}", f"{found['bytes'] / 1e9:.2f}"
            yield [label(case), peer, *costs, f"{found['error']:.0e}", f"{found['violation']:.0e}"]


def iteration() -> Iterator[Row]:
    found = measure("iteration", ("example1", 256, 2000))
    yield ["of 29 laps", "one iteration, ms", "one copy, ms", "copies"]
    for lap in ("median", "best"):
        seconds, copy = found[lap], found[f"{lap} copy"]
        yield [lap, f"{1e3 * seconds:.3f}", f"{1e3 * copy:.3f}", f"{seconds / copy:.1f}"]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (iteration, solver, scaling, cube, multigrid, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="the tables to make")
    for name in parser.parse_args().only:
        print(f"\n## {name}\n")
        for number, row in enumerate(tables[name]()):
            print("|", " | ".join(row), "|", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")
