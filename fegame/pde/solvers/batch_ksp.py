"""A PETSc KSP over a batch: the block-diagonal system of all its operators and right sides, interleaved.

Its preconditioner is the batch's exact factorisation, so it is applied once.
"""

import numpy as np
from petsc4py import PETSc

from fegame.pde.solvers.factors import Factors


class _Matrix:
    """The context of a Mat of type `python`. A direct solve never multiplies by it, so it needs no methods."""


class _Preconditioner:
    """The context of a PC of type `python`."""

    factors: Factors

    def apply(self, _pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        rhs.copy(solution)
        self.factors.substitute(solution.array, transposed=False)

    def applyTranspose(self, _pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        rhs.copy(solution)
        self.factors.substitute(solution.array, transposed=True)


class BatchKSP:
    """Solves from one array into another. Batches take turns with it, so that these stay in the cache."""

    def __init__(self, rhs: np.ndarray, solution: np.ndarray) -> None:
        self._vectors = [PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in (rhs, solution)]
        self._preconditioner = _Preconditioner()
        matrix = PETSc.Mat().createPython((rhs.size, rhs.size), _Matrix(), comm=PETSc.COMM_SELF)
        matrix.setUp()
        self.ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._preconditioner)

    def solve(self, factors: Factors, *, transposed: bool) -> None:
        self._preconditioner.factors = factors
        try:
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(*self._vectors)
        except PETSc.Error as error:
            # PETSc wraps what the preconditioner raises, such as the KeyboardInterrupt of Ctrl-C.
            raise error.__cause__ or error from None
        finally:
            del self._preconditioner.factors  # They may be beyond the memory budget.
