"""Factors of a dense matrix, in its place: Cholesky's where they exist, since they take half the time, else LU."""

import numpy as np
from scipy.linalg import blas, lapack

from fegame.core.pulse import pulse


class Factors:
    def __init__(self, matrix: np.ndarray, *, symmetric: bool = False) -> None:
        """The matrix is in C order, so LAPACK sees its transpose."""
        pulse("solving for the multipliers")
        self.factors, self.pivots = matrix.T, None
        if matrix.size == 0:
            return
        if symmetric:
            diagonal = matrix.diagonal().copy()
            self.factors, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
            untouched = np.triu(self.factors, 1)
            matrix = untouched + untouched.T + np.diag(diagonal)
        self.factors, self.pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)

    def solve(self, right: np.ndarray) -> np.ndarray:
        if right.size == 0:
            return right
        if self.pivots is None and right.ndim == 1:  # Twice as fast as LAPACK's routine.
            return blas.dtrsv(self.factors, blas.dtrsv(self.factors, right, lower=True), lower=True, trans=1)
        if self.pivots is None:
            return lapack.dpotrs(self.factors, right, lower=True)[0]
        return lapack.dgetrs(self.factors, self.pivots, right, trans=1)[0]
