"""Sets up a PETSc KSP for one matrix."""

import itertools
import re
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from petsc4py import PETSc

from fegame import compat
from fegame.errors import InputError

ITERATIVE_TOLERANCE = 1e-11
"""PETSc's own 1e-5 would limit the accuracy of the equilibrium."""

_EXTERNAL_LIMIT = 200  # MUMPS holds five communicators for each matrix, and MPICH has 2048.
_external_solvers: "weakref.WeakSet[LinearSolver]" = weakref.WeakSet()
_prefixes = (f"fegame{number}_" for number in itertools.count())


def checked_options(options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(f"petsc_options must map option names to values, not {options!r}")
    for name, value in options.items():
        if not re.fullmatch(r"-?[A-Za-z]\w*", name) or not isinstance(value, str | Real | np.bool_ | None):
            raise InputError(f"petsc_options must map option names to strings or numbers, not {name!r} to {value!r}")
    return {name.lstrip("-").lower(): value for name, value in options.items()}


class LinearSolver:
    """Direct unless the options say otherwise. The matrix comes in a fill-reducing order."""

    def __init__(self, matrix: PETSc.Mat, *, symmetric: bool, dense_fill: bool, options: dict[str, Any]) -> None:
        self.symmetric = symmetric
        self.ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self.ksp.setOperators(matrix)
        self.ksp.setTolerances(rtol=ITERATIVE_TOLERANCE)
        factorisation = "cholesky" if symmetric else "lu"
        self.direct = options.get("pc_type", factorisation) in ("cholesky", "lu")
        self.ksp.setType("preonly" if self.direct else "cg" if symmetric else "gmres")
        preconditioner = self.ksp.getPC()
        preconditioner.setType(str(options.get("pc_type", factorisation)))
        has_room = len(_external_solvers) < _EXTERNAL_LIMIT
        if self.direct and "pc_factor_mat_solver_type" not in options:
            # MUMPS factorises several times faster where the fill is dense, but PETSc's own solves are faster.
            if dense_fill and has_room and PETSc.Sys.hasExternalPackage("mumps"):
                preconditioner.setFactorSolverType("mumps")
            else:
                preconditioner.setFactorOrdering("natural")
        if self.direct:
            # PETSc's threshold is absolute, and a large penalty makes all other rows tiny.
            preconditioner.setFactorPivot(zeropivot=1e-300)
        with _options_in_force(self.ksp, options):
            self.ksp.setUp()
            preconditioner.setUpOnBlocks()
        packages = [value for name, value in options.items() if name.endswith("mat_solver_type")]
        external = {"mumps", "superlu_dist"} & {*packages, self.direct and preconditioner.getFactorSolverType()}
        if external:
            _external_solvers.add(self)
        self.may_be_kept = has_room or not external
        self.iterates = self.ksp.getType() != "preonly"
        self.bytes = self._estimate_bytes(matrix)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        (self.ksp.solveTranspose if transposed and not self.symmetric else self.ksp.solve)(rhs, solution)
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            if self.ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                raise InputError(
                    "the factorisation ran out of memory; check that the operator is not singular, and try "
                    "petsc_options={'pc_type': 'gamg'}"
                )
            raise InputError(SINGULAR)
        if reason < 0:
            name = next((key for key, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason), reason)
            raise InputError(
                f"the KSP did not converge ({name} after {self.ksp.getIterationNumber()} iterations); "
                "check petsc_options, and that the operator is not singular"
            )

    def _estimate_bytes(self, matrix: PETSc.Mat) -> float:
        overhead = 20_000 + 64 * matrix.size[0]
        if self.direct and self.ksp.getPC().getFailedReason() == 0:
            return overhead + 12 * self.ksp.getPC().getFactorMatrix().getInfo()["nz_used"]
        # A multigrid hierarchy, and a Krylov basis.
        return overhead + 50 * matrix.getInfo()["nz_used"] + (100 if self.symmetric else 350) * matrix.size[0]


SINGULAR = (
    "the operator is singular to working precision; look for a coefficient that vanishes, "
    "or for pure Neumann conditions without a reaction term"
)


@contextmanager
def _options_in_force(ksp: PETSc.KSP, options: dict[str, Any]) -> Iterator[None]:
    """Preconditioners read some options only when they are set up. None stay in PETSc's database afterwards."""
    if not options:
        yield
        return
    prefix = next(_prefixes)
    database = PETSc.Options(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
        yield
        _require_used(ksp, database, options)
    finally:
        for name in {*options, "ksp_type"}:
            del database[name]


def _require_used(ksp: PETSc.KSP, database: PETSc.Options, options: dict[str, Any]) -> None:
    prefix, preconditioner = ksp.getOptionsPrefix(), ksp.getPC()
    if not all(compat.option_was_used(prefix + name) for name in options):
        # A direct solve skips options such as ksp_rtol, which are harmless there. GMRES reads them.
        database["ksp_type"] = "gmres"
        reader = PETSc.KSP().create(PETSc.COMM_SELF)
        reader.setOptionsPrefix(prefix)
        reader.setFromOptions()
    unused = [name for name in options if not compat.option_was_used(prefix + name)]
    # On a coarse mesh, multigrid has no levels to read their options.
    if preconditioner.getType() in ("gamg", "mg") and preconditioner.getMGLevels() == 1:
        unused = [name for name in unused if not name.startswith("mg_")]
    if unused and preconditioner.getFailedReason() == 0:
        raise InputError(
            f"PETSc did not use {', '.join(unused)} of petsc_options: misspelt, or not an option of "
            f"ksp_type {ksp.getType()} with pc_type {preconditioner.getType()}"
        )
