"""The command line that all demos share."""

import argparse
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from fegame.core import checks
from fegame.errors import InputError
from fegame.methods.method import Method
from fegame.methods.moreau_yosida.method import MoreauYosida
from fegame.methods.multi_admm import MultiADMM
from fegame.methods.sgs_apalm import SGSAPALM

METHODS = ("auto", "isgs", "sgs", "admm", "moreau-yosida")


class Parser(argparse.ArgumentParser):
    """Speaks on rank 0 only, and reports a bad flag as any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


def parse_flags(build: Callable[..., Any], description: str | None, *, takes_table: bool) -> argparse.Namespace:
    """The defaults of --cells, --samples and --seed are those of `build`."""
    parameters = inspect.signature(build).parameters
    parser = Parser(description=description)
    sizes = {"cells": "cells along a side", "samples": "Monte Carlo samples", "seed": "seed of the samples"}
    for name, meaning in sizes.items():
        if name in parameters:
            parser.add_argument(
                f"--{name}", type=int, default=parameters[name].default, help=f"{meaning} (%(default)s)"
            )
        else:
            parser.add_argument(f"--{name}", type=int, help="has no effect on this game")
    if takes_table:
        parser.add_argument("--samples-file", type=Path, metavar="FILE", help="a table to use as the samples")
    parser.add_argument("--method", choices=METHODS, help="auto is the default solver")
    parser.add_argument("--tau", type=float, default=SGSAPALM.tau, help="dual step size of isgs and sgs (%(default)s)")
    parser.add_argument("--tol", type=float, help="replaces the method's tolerance")
    parser.add_argument("--max-iterations", type=int, help="replaces the method's limit")
    parser.add_argument("--checkpoint", type=Path, metavar="PATH", help="keep a checkpoint there, and resume from it")
    parser.add_argument("--validate", type=int, metavar="N", help="test the controls on N fresh samples of the model")
    default_output = Path("results", Path(sys.argv[0]).stem)
    parser.add_argument("--output", type=Path, default=default_output, metavar="DIR", help="(%(default)s)")
    parser.add_argument("--quiet", action="store_true", help="print nothing but errors")
    flags = parser.parse_args()

    for name, least in {"cells": 1, "samples": 1, "seed": 0, "max_iterations": 1, "validate": 2}.items():
        if getattr(flags, name) is not None:
            checks.integer(f"--{name.replace('_', '-')}", getattr(flags, name), at_least=least)
    checks.number("--tau", flags.tau, above=0, below=2)
    if flags.tol is not None:
        checks.number("--tol", flags.tol, above=0)
    return flags


def method_named(name: str, tau: float, penalties: Mapping[str, Any]) -> Method | None:
    """`penalties` are the `sigma` and `beta` that suit the demo's scale."""
    if name in ("isgs", "sgs"):
        return SGSAPALM(tau=tau, inexact=name == "isgs", **penalties)
    if name == "admm":
        return MultiADMM(**penalties)
    return MoreauYosida() if name == "moreau-yosida" else None
