"""Runs a demo: reads the flags, solves, prints the table and writes the files."""

import argparse
import inspect
import json
import math
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from fegame import parallel
from fegame.errors import FegameError, InfeasibleError, InputError, Interrupted, NotConvergedError
from fegame.game import Game
from fegame.inputs.tables import read_table
from fegame.output import console
from fegame.output.flags import method_named, parse_flags
from fegame.result import Result
from fegame.solve import solve

Build = Callable[..., tuple[Game, Any]]
"""Takes any of `cells`, `samples`, `seed` and `table`. Returns the game, and `draw(count, seed)` for fresh samples."""

_RESULT_FIELDS = ("converged", "status", "iterations", "kkt_residual", "max_violation", "violation_probability")


def run_demo(
    build: Build,
    description: str | None,
    *,
    columns: Sequence[str] = (),
    penalties: Mapping[str, Any] | None = None,
    also_run: str | None = None,
) -> NoReturn:
    """`columns` are those of a --samples-file. Without --method, `also_run` gets a row beside the default solver."""

    def main() -> bool:
        flags = parse_flags(build, description, takes_table=bool(columns))
        prepare_folder(flags.output)
        return _Demo(build, flags, columns, penalties or {}).run(None if flags.method else also_run)

    exit_with_status(main)


def exit_with_status(main: Callable[[], bool]) -> NoReturn:
    """0 if `main` succeeds, 1 if it does not, and 2 for bad input."""
    try:
        sys.exit(0 if main() else 1)
    except FegameError as error:
        console.say(f"{type(error).__name__}: {error}", error=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def prepare_folder(folder: Path) -> None:
    """Find out before the solve whether its results can be written."""

    def try_writing() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"the --output folder {folder} cannot be written: {error.strerror}") from None

    parallel.on_root(MPI.COMM_WORLD, try_writing)


class _Demo:
    def __init__(
        self, build: Build, flags: argparse.Namespace, columns: Sequence[str], penalties: Mapping[str, Any]
    ) -> None:
        self.flags, self.penalties = flags, penalties
        arguments = {name: value for name, value in vars(flags).items() if name in inspect.signature(build).parameters}
        if columns and flags.samples_file is not None:
            arguments["table"] = read_table(flags.samples_file, columns)
            flags.samples = len(arguments["table"])
        started = time.perf_counter()
        self.game, self.draw = build(**arguments)
        self.build_seconds = time.perf_counter() - started
        if flags.validate and self.draw is None:
            raise InputError("--validate needs a game with random samples")

    def run(self, companion: str | None) -> bool:
        flags = self.flags
        try:
            runs = [self._solve(flags.method or "auto", flags.checkpoint)]
        except InfeasibleError as error:
            self._write_summary({"converged": False, "status": "infeasible", "message": str(error)})
            raise
        result, seconds = runs[0]
        summary = _summary(result) | {"seconds": seconds}
        self._write_summary(summary)
        if companion and result.status != "interrupted":
            path = flags.checkpoint and flags.checkpoint.with_stem(f"{flags.checkpoint.stem}-{companion}")
            runs.append(self._solve(companion, path))
        self._say(console.result_table(runs))
        self._say(f"Results are in {flags.output}")
        return result.converged and runs[-1][0].status != "interrupted"

    def _solve(self, name: str, checkpoint: Path | None) -> tuple[Result, float]:
        flags, started = self.flags, time.perf_counter()
        try:
            with console.progress(name, quiet=flags.quiet) as callback:
                result = solve(
                    self.game,
                    method_named(name, flags.tau, self.penalties),
                    tol=flags.tol,
                    max_iterations=flags.max_iterations,
                    callback=callback,
                    checkpoint=checkpoint,
                )
        except (NotConvergedError, Interrupted) as error:
            console.say(str(error), error=True)
            result = error.result
        return result, self.build_seconds + time.perf_counter() - started

    def _write_summary(self, outcome: dict[str, Any]) -> None:
        settings = {name: value for name, value in vars(self.flags).items() if name not in ("output", "quiet")}
        summary = settings | {"method": self.flags.method or "auto", "ranks": MPI.COMM_WORLD.size} | outcome
        text = json.dumps(_plain(summary), indent=2) + "\n"
        parallel.on_root(MPI.COMM_WORLD, lambda: (self.flags.output / "summary.json").write_text(text))

    def _say(self, text: str) -> None:
        if not self.flags.quiet:
            console.say(text)


def _summary(result: Result) -> dict[str, Any]:
    summary = {"solver": result.method} | {name: getattr(result, name) for name in _RESULT_FIELDS}
    summary |= {"pde_solves": result.pde_solves, "objectives": result.objectives}
    return summary if result.beta is None else summary | {"beta": result.beta}


def _plain(value: Any) -> Any:
    """JSON has no NaN, arrays or paths."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
