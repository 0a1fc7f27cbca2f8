"""Judges a computed solution x of A x = b by its residual r = A x − b, for a probing load b whose entries are near 1.

A factorisation without pivoting may be unstable, rounding may hide a zero pivot from it, and an iteration may stop
early. None of them need say so. Both measures below are the same however the rows of A are scaled:

    backward error = max_i |r_i| / (|b_i| + Σ_j |A_ij x_j|)    the relative change of A and b that makes x exact
    cancellation   = max_ij |A_ij x_j|                         a lower bound on the condition of A
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fegame.errors import InputError
from fegame.jit import compiled
from fegame.pde.solvers.linear_solver import SINGULAR, Recipe, pivoting_options
from fegame.pde.solvers.simd import unsigned

STABLE = 1e-12
"""The largest backward error for which no other solver is tried. A stable factorisation leaves about 1e-15."""
SINGULAR_CONDITION = 1e15
"""Beyond it, rounding the matrix alone may change the states by a tenth."""
_FROM_ROUNDING = 1e-10
"""A residual under this share of the cancellation is put down to the operator, and not to its solver."""
_DIRECT_RESIDUAL, _ITERATIVE_RESIDUAL = 1e-8, 1e-2
"""Other residuals pass up to these. An iteration's is for the user to choose, so only its outright failure counts."""
_TRANSPOSED_SLACK = 1000
"""A transposed solve whose backward error is this many times that of the plain one has solved something else."""


class Residual(NamedTuple):
    backward_error: float
    objection: InputError | None
    """Why the solution cannot be used, if it cannot."""

    @classmethod
    def of(
        cls, pattern: scipy.sparse.csr_array, entries: np.ndarray, x: np.ndarray, load: np.ndarray, *, iterates: bool
    ) -> "Residual":
        largest, backward_error, cancellation = _measure(
            unsigned(pattern.indptr), unsigned(pattern.indices), entries, x, load
        )
        from_rounding = largest <= _FROM_ROUNDING * cancellation
        if cancellation >= SINGULAR_CONDITION or (from_rounding and largest > 0.5):  # Half of the load.
            return cls(backward_error, InputError(SINGULAR))
        if not from_rounding and largest > (_ITERATIVE_RESIDUAL if iterates else _DIRECT_RESIDUAL):
            message = (
                f"the KSP did not converge: it leaves a relative residual of {largest:.1e}; check petsc_options, "
                "or pivot with {'pc_type': 'lu', 'pc_factor_mat_solver_type': 'mumps'}"
            )
            return cls(backward_error, InputError(message))
        return cls(backward_error, None)

    @classmethod
    def failure(cls, error: InputError) -> "Residual":
        """Of a solver that gave no solution."""
        return cls(np.inf, error)


def next_recipe(tried: Recipe | None, options: dict[str, Any], plain: Residual, transposed: Residual) -> Recipe | None:
    """What to try after the kernel (None) or a recipe has left these residuals. None if they are small enough."""
    may_pivot = not options and (tried is None or not tried.options)
    if may_pivot and max(plain.backward_error, transposed.backward_error) > STABLE:
        return Recipe(pivoting_options())
    if plain.objection is not None:
        raise plain.objection
    # Some preconditioners have no transposed solve, and SuperLU_DIST answers one with a plain solve.
    is_suspect = transposed.backward_error > max(STABLE, _TRANSPOSED_SLACK * plain.backward_error)
    if tried is not None and not tried.transposes_explicitly and (is_suspect or transposed.objection is not None):
        return Recipe(tried.options, tried.dense_fill, transposes_explicitly=True)
    if transposed.objection is not None:
        raise transposed.objection
    return None


@compiled
def _measure(
    indptr: np.ndarray, indices: np.ndarray, entries: np.ndarray, x: np.ndarray, load: np.ndarray
) -> tuple[float, float, float]:
    largest = backward_error = cancellation = 0.0
    for row in range(len(load)):
        residual, magnitude = -load[row], abs(load[row])
        for entry in range(indptr[row], indptr[row + 1]):
            term = entries[entry] * x[indices[entry]]
            residual, magnitude, cancellation = residual + term, magnitude + abs(term), max(cancellation, abs(term))
        if not magnitude < np.inf:  # Or NaN.
            return np.inf, np.inf, np.inf
        largest, backward_error = max(largest, abs(residual)), max(backward_error, abs(residual) / magnitude)
    return largest, backward_error, cancellation
