"""Moves data in and out of the solvers' layout, [row, right side, lane], and multiplies sparse matrices within it."""

import numpy as np
import scipy.sparse

from fegame.jit import compiled
from fegame.pde.solvers.simd import Packs, aligned_empty, is_zero, unsigned, zero_like


@compiled
def interleave(source: np.ndarray, chosen: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """out[position[j], lane] ← source[chosen[lane], j], or 0 where chosen[lane] is negative."""
    for j in range(len(position)):
        for lane in range(len(chosen)):
            out[position[j], lane] = source[chosen[lane], j] if chosen[lane] >= 0 else 0.0


@compiled
def deinterleave(source: np.ndarray, chosen: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """out[chosen[lane], j] ← source[position[j], lane], unless chosen[lane] is negative."""
    for j in range(len(position)):
        for lane in range(len(chosen)):
            if chosen[lane] >= 0:
                out[chosen[lane], j] = source[position[j], lane]


@compiled
def copy_rows(source: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """out[j] ← the first entries of source[position[j]]. `out` may be a few columns of a wider array."""
    for j in range(len(position)):
        for lane in range(out.shape[1]):
            out[j, lane] = source[position[j], lane]


def multiply(matrix: scipy.sparse.csr_array, x: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """out[position] ← matrix x. Both arrays are C-ordered, and are read as rows of equal width."""
    width = x.size // matrix.shape[1]
    if out.size != width * matrix.shape[0] or len(position) != matrix.shape[0]:
        raise ValueError(f"a matrix of shape {matrix.shape} does not map {x.shape} to {out.shape}")
    _multiply(
        unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data, Packs(x, width), position, Packs(out, width)
    )


def multiply_transposed(matrix: scipy.sparse.csr_array, x: np.ndarray, position: np.ndarray) -> np.ndarray:
    """matrixᵀ x[position], as columns × the width of x's rows."""
    if not len(x) == len(position) == matrix.shape[0]:
        raise ValueError(f"the transpose of a matrix of shape {matrix.shape} does not act on {x.shape}")
    width = x.size // len(x)
    out = aligned_empty(matrix.shape[1], width)
    out.fill(0)
    _add_transposed(
        unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data, Packs(x, width), position, Packs(out, width)
    )
    return out


@compiled
def _multiply(
    indptr: np.ndarray, indices: np.ndarray, entries: np.ndarray, x: Packs, position: np.ndarray, out: Packs
) -> None:
    for row in range(len(position)):
        total = zero_like(x)
        for entry in range(indptr[row], indptr[row + 1]):
            total += entries[entry] * x[indices[entry]]
        out[position[row]] = total


@compiled
def _add_transposed(
    indptr: np.ndarray, indices: np.ndarray, entries: np.ndarray, x: Packs, position: np.ndarray, out: Packs
) -> None:
    for row in range(len(position)):
        value = x[position[row]]
        if not is_zero(value):
            for entry in range(indptr[row], indptr[row + 1]):
                out[indices[entry]] += entries[entry] * value
