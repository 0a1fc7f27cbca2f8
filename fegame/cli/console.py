"""What the demos print. Only rank 0 does."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from rich.console import Console

from fegame.core.progress import Progress
from fegame.core.scenarios import ScenarioGame
from fegame.run.result import Result


def say(text: str, *, error: bool = False) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


@contextmanager
def progress(label: str, *, quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    """A callback that keeps one live line on a terminal, and writes ever rarer plain lines to a log."""
    if quiet:
        yield None
    elif MPI.COMM_WORLD.rank != 0:
        yield lambda entry: None
    elif _on_terminal():
        with Console().status(label) as status:
            yield _throttled(label, status.update, first_pause=0.1, growth=1)
    else:
        yield _throttled(label, say, first_pause=1, growth=1.3)


def _on_terminal() -> bool:
    """Open MPI makes every rank's stdout a terminal, even when the job's goes to a file. It leaves stderr a pipe."""
    return sys.stdout.isatty() and sys.stderr.isatty() and Console().is_interactive


def _throttled(
    label: str, show: Callable[[str], None], *, first_pause: float, growth: float
) -> Callable[[Progress], None]:
    started, pause, due = time.monotonic(), first_pause, 0.0

    def callback(entry: Progress) -> None:
        nonlocal pause, due
        if (seconds := time.monotonic() - started) >= due:
            show(f"{label}: iteration {entry.iteration}, KKT residual {entry.kkt_residual:.1e}, {seconds:.1f} s")
            due, pause = seconds + pause, min(pause * growth, 60)

    return callback


def result_table(runs: Sequence[tuple[Result, float]]) -> str:
    """One row for each result and its seconds, with the columns of the paper's tables."""
    objectives, has_samples = runs[0][0].objectives, isinstance(runs[0][0]._game, ScenarioGame)
    players = [f"J{i + 1}" for i in range(0 if objectives is None else len(objectives))]
    rows = [
        ["method", "iterations", "seconds", *players, *["P_vio"] * has_samples, "violation", "KKT", "beta", "status"]
    ]
    for result, seconds in runs:
        rows.append(
            [
                result.method,
                str(result.iterations),
                f"{seconds:.2f}",
                *(f"{value:.6g}" for value in ([] if result.objectives is None else result.objectives)),
                *[f"{result.violation_probability:.2%}"] * has_samples,
                f"{result.max_violation:.1e}",
                f"{result.kkt_residual:.1e}",
                "-" if result.beta is None else f"{result.beta:.4g}",
                result.status if result.converged else f"NOT CONVERGED ({result.status})",
            ]
        )
    return aligned(rows)


def arrays(named: Mapping[str, np.ndarray]) -> str:
    """One line for each array. A long one is cut short."""
    with np.printoptions(formatter={"float_kind": "{:.6g}".format}, threshold=8, linewidth=120):
        return aligned([[name, str(array)] for name, array in named.items()])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
