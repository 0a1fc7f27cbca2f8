"""This rank's distinct PDE operators, and solves with them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from fegame.core import vectors
from fegame.errors import InputError
from fegame.pde.equations.model import naming_sample
from fegame.pde.solvers.linear_solver import SINGULAR, LinearSolver

ROUNDING = 64 * np.finfo(float).eps
"""Matrices count as equal when they differ by less than this share of each row's diagonal entry."""
SINGULAR_CONDITION = 1e15
"""Beyond it, rounding the matrix alone may change the states by a tenth."""


@dataclass(eq=False)
class Operator:
    """A matrix scaled to a largest entry of 1, in the fill-reducing order."""

    entries: np.ndarray
    symmetric: bool
    first_sample: int
    solver: LinearSolver | None = None
    compliance: float = 0.0
    """The size of its response to a uniform load."""


class Operators:
    """Multiples of one matrix share an `Operator`. Solvers are kept within a budget, and beyond it set up on use."""

    def __init__(self, pattern: scipy.sparse.csr_array, dimension: int, options: dict[str, Any], budget: float) -> None:
        self.size, self.budget = pattern.shape[0], budget
        self.solves = 0
        self._dense_fill = dimension == 3 and self.size > 2500
        # The growth laws of nested dissection, with constants from linear elements on a square and a cube.
        self.fill = {1: 2.0, 2: 2.3 * math.log2(self.size), 3: 9 * self.size ** (1 / 3)}[dimension]
        one_factor_fits = 12 * self.fill * self.size <= max(budget, 1e8)
        self.options = options or ({} if one_factor_fits else {"pc_type": "gamg"})

        # The pattern is the same in every sample, so it is ordered once. Its entries number the original ones.
        self._order = _fill_reducing_order(pattern)
        self._inverse_order = np.argsort(self._order)
        numbered = scipy.sparse.csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr))
        ordered = numbered[self._order][:, self._order]
        ordered.sort_indices()
        self._entry_order = ordered.data - 1
        self._indices, self._indptr = ordered.indices.astype(PETSc.IntType), ordered.indptr.astype(PETSc.IntType)
        rows = np.repeat(np.arange(self.size), np.diff(self._indptr))
        self._mirror = np.lexsort((rows, self._indices))
        self._diagonal = np.flatnonzero(rows == self._indices)[rows]

        self._signature_weights = np.random.default_rng(0).random(pattern.nnz)
        self._by_signature: dict[str, list[Operator]] = {}
        self._spare: tuple[Operator, LinearSolver] | None = None
        self._rhs, self._solution = vectors.sequential(self.size), vectors.sequential(self.size)

    def add(self, entries: np.ndarray, sample: int) -> tuple[Operator, float]:
        """An operator, and the factor by which its solutions become those of this matrix."""
        entries = entries[self._entry_order]
        row_sizes = np.maximum.reduceat(np.abs(entries), self._indptr[:-1])
        largest = row_sizes.max()
        if not row_sizes.all():
            raise InputError(f"in sample {sample}, {SINGULAR}")
        entries /= largest
        candidates = self._by_signature.setdefault(f"{np.abs(entries) @ self._signature_weights:.9e}", [])
        for operator in candidates[-8:]:
            if self._equal(entries, operator.entries):
                return operator, 1 / largest
        operator = Operator(entries, self._equal(entries, entries[self._mirror]), sample)
        self._probe(operator)
        candidates.append(operator)
        return operator, 1 / largest

    def keep_only(self, operator: Operator) -> None:
        """Forget the other operators, for callers that stream samples."""
        self._by_signature = {key: [operator] for key, found in self._by_signature.items() if operator in found}

    def solve(self, operator: Operator, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        self._rhs.array_w[:] = rhs[self._order]
        try:
            (operator.solver or self._set_up(operator)).solve(self._rhs, self._solution, transposed)
        except (InputError, PETSc.Error) as error:
            with naming_sample(operator.first_sample):
                if isinstance(error, InputError):
                    raise
                raise InputError(f"PETSc failed with petsc_options={self.options}: {_gist(error)}") from error
        self.solves += 1
        return self._solution.array_r[self._inverse_order]

    def entries(self, operator: Operator) -> np.ndarray:
        """The operator's entries in the order in which they were added."""
        entries = np.empty_like(operator.entries)
        entries[self._entry_order] = operator.entries
        return entries

    def _equal(self, first: np.ndarray, second: np.ndarray) -> bool:
        return bool((np.abs(first - second) <= ROUNDING * np.abs(first[self._diagonal])).all())

    def _set_up(self, operator: Operator) -> LinearSolver:
        if self._spare is not None and self._spare[0] is operator:
            return self._spare[1]
        self._spare = None
        arrays = self._indptr, self._indices, operator.entries
        matrix = PETSc.Mat().createAIJWithArrays((self.size, self.size), arrays, comm=PETSc.COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.symmetric)
        solver = LinearSolver(matrix, symmetric=operator.symmetric, dense_fill=self._dense_fill, options=self.options)
        if solver.may_be_kept and solver.bytes <= self.budget:
            self.budget -= solver.bytes
            operator.solver = solver
        else:
            self._spare = operator, solver
        return solver

    def _probe(self, operator: Operator) -> None:
        """Solve once and look at the residual: rounding hides a zero pivot from the factorisation."""
        response = self.solve(operator, np.ones(self.size))
        with np.errstate(all="ignore"):
            terms = operator.entries * response[self._order][self._indices]
            residual = np.abs(np.add.reduceat(terms, self._indptr[:-1]) - 1).max()
            # How much cancels to leave the load: a lower bound on the condition, whatever the rows' scales.
            cancellation = np.abs(terms).max()
        iterates = (operator.solver or self._set_up(operator)).iterates
        with naming_sample(operator.first_sample):
            from_rounding = residual <= 1e-10 * cancellation
            if not cancellation < SINGULAR_CONDITION or (from_rounding and residual > 0.5):
                raise InputError(SINGULAR)
            if not from_rounding and residual > (1e-2 if iterates else 1e-8):
                raise InputError(
                    f"the KSP did not converge: it leaves a relative residual of {residual:.1e}; check petsc_options, "
                    "or pivot with {'pc_type': 'lu', 'pc_factor_mat_solver_type': 'mumps'}"
                )
        operator.compliance = float(scipy.linalg.blas.dnrm2(response))


def _gist(error: PETSc.Error) -> str:
    """PETSc's message comes after the C traceback."""
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


def _fill_reducing_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    arrays = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data
    matrix = PETSc.Mat().createAIJ(pattern.shape, csr=arrays, comm=PETSc.COMM_SELF)
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return matrix.getOrdering(method)[0].getIndices().astype(np.intp)
