"""Prints the tables of docs/performance.md. Run it on an idle machine; all of it takes about half an hour."""

import argparse
import importlib.util
import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

Row = list[str]

ROOT = Path(__file__).resolve().parents[1]
RELEASED = "4455c08"
PEER_SECONDS = 90
REPEATS, SHORT = 3, 15
"""A case that takes less than so many seconds is run so often."""
PATIENCE = {"sinks 100000": 30}
"""Seconds after which the released version is stopped."""


@cache
def released_tree() -> Path:
    folder = ROOT / "build" / RELEASED
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASED, "fegame", "demos"], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def measure_once(
    what: str, case: str, ranks: int = 1, timeout: float | None = None, released: bool = False
) -> dict[str, Any]:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(Path(__file__).with_name("measure.py")), what, case]
    # One core a rank, for the floor and the peers too.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(released_tree() if released else ROOT)}
    # FFCx lists its whole cache for each form. That of a test run would add a quarter of a second to every case.
    environment["XDG_CACHE_HOME"] = str(ROOT / "build" / "cache")
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=timeout, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


measure = cache(measure_once)


def best_in_turns(*sides: tuple[str, str]) -> list[dict[str, Any]]:
    """The quickest run of each side. Short runs are repeated, since a shared host slows some of them twofold."""
    runs = [[measure_once(*side) for side in sides]]
    while len(runs) < REPEATS and max(found["seconds"] for found in runs[0]) < SHORT:
        runs.append([measure_once(*side) for side in sides])
    return [min(found, key=lambda each: each["seconds"]) for found in zip(*runs, strict=True)]


def seconds(found: dict[str, Any]) -> str:
    return f"{found['seconds']:.2f}" + ("" if found["status"] == "converged" else f" ({found['status']})")


def against_floors(cases: list[str]) -> Iterator[Row]:
    yield [
        "case",
        "seconds",
        "building",
        "one run, s",
        "Monte Carlo runs",
        "sweeps",
        "solves a sample",
        "peak GB",
        "max violation",
    ]
    for case in cases:
        ours, loop = best_in_turns(("default", case), ("floor", case.removesuffix(" multigrid=1")))
        floor = loop["seconds"]
        times = (f"{value:.2f}" for value in (ours["building"], floor, ours["seconds"] / floor))
        work = f"{ours['sweeps']}", f"{ours['solves'] / int(case.split()[2]):.1f}", f"{ours['bytes'] / 1e9:.2f}"
        yield [case, seconds(ours), *times, *work, f"{ours['violation']:.0e}"]


def against_baselines(pairs: list[tuple[str, str]]) -> Iterator[Row]:
    yield ["case", "seconds", "sweeps", "peak GB", "times as long", "as"]
    for case, baseline in pairs:
        ours, other = best_in_turns(("default", case), ("default", baseline))
        work = f"{ours['sweeps']}", f"{ours['bytes'] / 1e9:.2f}"
        yield [case, seconds(ours), *work, f"{ours['seconds'] / other['seconds']:.2f}", f"{baseline}: {seconds(other)}"]


def against_released(cases: list[str]) -> Iterator[Row]:
    yield ["case", "seconds", RELEASED, "times as fast", "sweeps", "peak GB", f"{RELEASED} GB", "objectives differ by"]
    for case in cases:
        ours = measure("default", case)
        start, rest = [case, seconds(ours)], [f"{ours['sweeps']}", f"{ours['bytes'] / 1e9:.2f}"]
        try:
            old = measure("default", case, timeout=PATIENCE.get(case), released=True)
        except subprocess.TimeoutExpired:
            yield [*start, f"stopped at {PATIENCE[case]}", "", *rest, "", ""]
            continue
        gap = max(
            (abs(new / was - 1) for new, was in zip(ours["objectives"], old["objectives"], strict=True)), default=0
        )
        ratio = old["seconds"] / ours["seconds"]
        yield [*start, seconds(old), f"{ratio:.1f}", *rest, f"{old['bytes'] / 1e9:.2f}", f"{gap:.0e}"]


def solver() -> Iterator[Row]:
    quadrants = [f"quadrants {cells} 256" for cells in (32, 64, 128)]
    changed = [f"quadrants 64 256 {change}" for change in ("seed=1", "wind=10")]
    return against_floors(["example1 256 2000", *quadrants, *changed, "cube 12 16", "cube 12 16 multigrid=1"])


def general() -> Iterator[Row]:
    return against_floors(["pumps 64 256"])


def spelling() -> Iterator[Row]:
    return against_baselines([("general_quadrants 64 256", "quadrants 64 256")])


def risk() -> Iterator[Row]:
    changes = "cvar=0.9", "state_cvar=0.95"
    pairs = [(f"quadrants 64 256 {change}", "quadrants 64 256") for change in changes]
    pairs += [(f"quadrants 48 2000 {change}", f"quadrants 48 200 {change}") for change in changes]
    return against_baselines(pairs)


def nonlinear() -> Iterator[Row]:
    stationary = "quadrants 64 128", "quadrants 64 128 seed=1", "general_quadrants 64 128"
    return against_floors([*(f"{case} cubic=100" for case in stationary), "heaters 32 64 50 cubic=1"])


def heat() -> Iterator[Row]:
    return against_floors(["heaters 32 64 50", "heaters 32 64 500", "heated_floors 32 64 50"])


def large() -> Iterator[Row]:
    return against_floors(["quadrants 256 256"])


def hard() -> Iterator[Row]:
    return against_released(
        [
            "quadrants 64 256",
            "quadrants 128 256",
            "cube 20 64",
            "plateau 128 64",
            "flat 48 50 1e-8",
            "flat 64 100 1e-6",
            "plateau 256 1",
            "poisson 128 1e-6",
            "tied 32 50",
            "sinks 100000",
        ]
    )


def kinds() -> Iterator[Row]:
    plateaus = [f"plateau 96 64 {change}" for change in ("seed=1", "wind=5", "limit=3", "separate=1")]
    flats = [f"flat 32 50 1e-8 {change}" for change in ("seed=1", "wind=5", "limit=20")]
    return against_released([*plateaus, *flats, "plateau 128 1 limit=3 separate=1 wind=5", "tied 24 50 seed=1"])


def scaling() -> Iterator[Row]:
    yield ["case", "seconds", "ratio"]
    for few, many in (("quadrants 48 200", "quadrants 48 2000"), ("sinks 100000", "sinks 1000000")):
        small, big = measure("default", few), measure("default", many)
        yield [few, seconds(small), ""]
        yield [many, seconds(big), f"{big['seconds'] / small['seconds']:.1f} times as long"]
    for case in ("quadrants 128 256", "plateau 128 64"):
        one, two = measure("default", case), measure("default", case, ranks=2)
        yield [f"{case}, 2 ranks", seconds(two), f"{one['seconds'] / two['seconds']:.2f} times as fast as 1 rank"]
    yield ["tied 48 50", seconds(measure("default", "tied 48 50")), ""]


def peers() -> Iterator[Row]:
    yield ["case", "peer", "seconds", "times fegame's", "peak GB", "control error", "max violation"]
    for case in ("example1 32 2000", "example1 128 2000"):
        ours = measure("default", case)["seconds"]
        for peer in ("nashopt", "clarabel"):
            if importlib.util.find_spec(peer) is None:
                yield [case, peer, "not installed", "", "", "", ""]
                continue
            try:
                found = measure(peer, case, timeout=PEER_SECONDS)
            except subprocess.TimeoutExpired:
                yield [case, peer, f"stopped at {PEER_SECONDS}", "", "", "", ""]
                continue
            costs = f"{found['seconds']:.1f}", f"{found['seconds'] / ours:.0f}", f"{found['bytes'] / 1e9:.2f}"
            yield [case, peer, *costs, f"{found['error']:.0e}", f"{found['violation']:.0e}"]


def iteration() -> Iterator[Row]:
    found = measure("iteration", "example1 256 2000")
    yield ["of 29 laps", "one iteration, ms", "one copy, ms", "copies"]
    for lap in ("median", "best"):
        step, copy = found[lap], found[f"{lap} copy"]
        yield [lap, f"{1e3 * step:.3f}", f"{1e3 * copy:.3f}", f"{step / copy:.1f}"]


if __name__ == "__main__":
    tables = {
        table.__name__: table
        for table in (solver, general, spelling, risk, nonlinear, heat, scaling, hard, kinds, large, iteration, peers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="the tables to make")
    for name in parser.parse_args().only:
        print(f"\n## {name}\n")
        for number, row in enumerate(tables[name]()):
            print("|", " | ".join(row), "|", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")
