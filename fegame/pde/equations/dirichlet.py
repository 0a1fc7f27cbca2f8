"""Dirichlet conditions, eliminated from a matrix whose pattern all samples share."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from dolfinx import fem


class Dirichlet:
    """A fixed node keeps only its diagonal entry. That, unlike a 1, leaves multiples of a matrix multiples."""

    def __init__(self, bcs: Sequence[fem.DirichletBC], matrix: scipy.sparse.csr_array) -> None:
        self.bcs, self.size = bcs, matrix.shape[0]
        self.free = np.ones(self.size, dtype=bool)
        for bc in bcs:
            self.free[bc.dof_indices()[0]] = False
        self.fixed = np.flatnonzero(~self.free)
        rows, columns = np.repeat(np.arange(self.size), np.diff(matrix.indptr)), matrix.indices
        self._kept = np.flatnonzero((self.free[rows] & self.free[columns]) | (rows == columns))
        self._lifted = np.flatnonzero(self.free[rows] & ~self.free[columns])
        self._lifted_rows, self._lifted_columns = rows[self._lifted], columns[self._lifted]
        self._fixed_diagonal = np.flatnonzero(~self.free[rows[self._kept]])
        row_starts = np.searchsorted(rows[self._kept], np.arange(self.size + 1))
        self.pattern = scipy.sparse.csr_array((np.ones(self._kept.size), columns[self._kept], row_starts), matrix.shape)

    def values(self) -> np.ndarray:
        """The present boundary data, and zero at the free nodes."""
        values = np.zeros(self.size)
        for bc in self.bcs:
            bc.set(values)
        return values

    def operator(self, entries: np.ndarray) -> np.ndarray:
        """The entries of an assembled matrix that lie on `pattern`."""
        kept = entries[self._kept]
        # Where only fixed nodes see the coefficient vanish, the problem is still well posed.
        if not (diagonal := kept[self._fixed_diagonal]).all():
            kept[self._fixed_diagonal[diagonal == 0]] = np.abs(kept).max()
        return kept

    def matrix(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def load(self, entries: np.ndarray, source: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The right-hand side whose solution, plus `values`, is the state."""
        lifting = entries[self._lifted] * values[self._lifted_columns]
        return source * self.free - np.bincount(self._lifted_rows, lifting, minlength=self.size)
