"""Sets up a PETSc KSP for one matrix."""

import itertools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from fegame.errors import InputError

ITERATIVE_TOLERANCE = 1e-11
"""PETSc's own 1e-5 would limit the accuracy of the equilibrium."""

_MUMPS_LIMIT = 400  # Each instance holds communicators, of which MPICH has 2048.
_mumps_users: "weakref.WeakSet[LinearSolver]" = weakref.WeakSet()
_prefixes = (f"fegame{number}_" for number in itertools.count())


def checked_options(options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(f"petsc_options must map option names to values, not {options!r}")
    return {name.lstrip("-"): value for name, value in options.items()}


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
        preconditioner.setType(options.get("pc_type", factorisation))
        if self.direct and "pc_factor_mat_solver_type" not in options:
            # MUMPS factorises several times faster where the fill is dense, but PETSc's own solves are faster.
            if dense_fill and len(_mumps_users) < _MUMPS_LIMIT and PETSc.Sys.hasExternalPackage("mumps"):
                preconditioner.setFactorSolverType("mumps")
                _mumps_users.add(self)
            else:
                preconditioner.setFactorOrdering("natural")
        with _options_in_force(self.ksp, options):
            self.ksp.setUp()
        self.bytes = self._estimate_bytes(matrix)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        (self.ksp.solveTranspose if transposed and not self.symmetric else self.ksp.solve)(rhs, solution)
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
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
    "the operator is singular; look for a coefficient that vanishes, "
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
    finally:
        for name in options:
            del database[name]
