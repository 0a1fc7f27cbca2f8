"""Finds the distinct operators among the samples' matrices. If A_m = c A, then A_m⁻¹ b = A⁻¹ b / c."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fegame.errors import InputError
from fegame.jit import compiled
from fegame.pde.solvers.linear_solver import SINGULAR
from fegame.pde.solvers.simd import larger, signed, unsigned

ROUNDING = 64 * np.finfo(float).eps
"""Matrices count as equal when they differ by less than this share of each row's diagonal entry."""
NEGLIGIBLE = np.finfo(float).eps
"""An entry under this share of its row's diagonal entry is a zero that rounding in the assembly has missed."""
_CANDIDATES = 8
"""A matrix is compared with this many of the same signature, so that near misses cannot take quadratic time."""


@dataclass(eq=False)
class Operator:
    """The matrix of a state equation, scaled to a largest entry of 1. Samples with multiples of it share it."""

    entries: np.ndarray  # on the samples' common pattern
    symmetric: bool
    first_sample: int
    compliance: float = 0.0
    """The size of its response to a uniform load, once it has been factorised."""


class DistinctOperators:
    """Of matrices on one pattern, which is symmetric, has sorted rows, and holds the diagonal."""

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self.mirror = np.argsort(pattern.indices, kind="stable")
        """For the entry in row i and column j, the one in row j and column i."""
        self._indptr, self._diagonal = unsigned(pattern.indptr), np.flatnonzero(rows == pattern.indices)
        self._significant = rows == pattern.indices
        self._signature_weights = np.random.default_rng(0).random(pattern.nnz)
        self._by_signature: dict[str, list[Operator]] = {}

    def find(self, entries: np.ndarray, sample: int) -> tuple[Operator, float]:
        """An operator, new or not, and the factor by which its solutions become those of this matrix."""
        largest, has_empty_row = _largest_entry(self._indptr, entries)
        if has_empty_row:
            raise InputError(f"in sample {sample}, {SINGULAR}")
        entries = entries / largest
        signature = _inspect(self._indptr, self._diagonal, entries, self._signature_weights, self._significant)
        candidates = self._by_signature.setdefault(f"{signature:.9e}", [])
        for operator in candidates[-_CANDIDATES:]:
            if _are_equal(self._indptr, self._diagonal, entries, operator.entries):
                return operator, 1 / largest
        symmetric = _are_equal(self._indptr, self._diagonal, entries, entries.take(self.mirror))
        candidates.append(Operator(entries, symmetric, sample))
        return candidates[-1], 1 / largest

    def significant_entries(self) -> np.ndarray:
        """Marks all but those that were zero in every matrix so far, like the long sides of right triangles."""
        return self._significant | self._significant[self.mirror]

    def keep_only(self, operators: list[Operator]) -> None:
        self._by_signature = {
            signature: [operator]
            for signature, candidates in self._by_signature.items()
            for operator in candidates
            if operator in operators
        }


@compiled
def _largest_entry(indptr: np.ndarray, entries: np.ndarray) -> tuple[float, bool]:
    """And whether some row is all zeros."""
    largest = 0.0
    for entry in range(len(entries)):
        largest = larger(largest, abs(entries[entry]))
    for row in range(len(indptr) - 1):
        entry = signed(indptr[row])
        while entry < indptr[row + 1] and entries[entry] == 0:
            entry += 1
        if entry == indptr[row + 1]:
            return largest, True
    return largest, False


@compiled
def _inspect(
    indptr: np.ndarray, diagonal: np.ndarray, entries: np.ndarray, weights: np.ndarray, significant: np.ndarray
) -> float:
    """Mark the significant entries. Returns a signature, in which equal matrices agree but for rounding."""
    signature = 0.0
    for row in range(len(diagonal)):
        threshold = NEGLIGIBLE * abs(entries[diagonal[row]])
        for entry in range(indptr[row], indptr[row + 1]):
            signature += weights[entry] * abs(entries[entry])
            significant[entry] |= abs(entries[entry]) > threshold
    return signature


@compiled
def _are_equal(indptr: np.ndarray, diagonal: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    for row in range(len(diagonal)):
        tolerance = ROUNDING * abs(first[diagonal[row]])
        for entry in range(indptr[row], indptr[row + 1]):
            if abs(first[entry] - second[entry]) > tolerance:
                return False
    return True
