"""The linear system of one interior-point step:

    (J + diag(barrier)) dx + Rᵀ dz = b
    R dx − diag(compliance) dz = c

Nearly dependent rows make the normal equations in dx break down, so dz stays an unknown. With a diagonal plus the
low-rank model in place of J, the system is solved directly, and that preconditions GMRES.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from fegame.methods.working_set.low_rank import LowRank
from fegame.methods.working_set.rows import Rows
from fegame.methods.working_set.sparse_core import SparseCore

DIAGONAL = 0.75
"""Stands for the mass matrix, whose eigenvalues lie around it in these units."""
NEGLIGIBLE_BARRIER = 0.1


class NewtonSystem:
    """Works in v = dx / damping, in which the diagonal is the identity. An infinite barrier fixes a variable."""

    def __init__(self, jacobian: Callable[[np.ndarray], np.ndarray], model: LowRank, rows: Rows) -> None:
        self.jacobian, self.rows = jacobian, rows
        # Each mode costs the sparse core a solve, which is also the price of a GMRES iteration.
        self.model = model.strong_part if rows.sparse else model
        self.basis = self.model.basis

    def factorise(self, barrier: np.ndarray, compliance: np.ndarray) -> None:
        self.neglected = np.where(barrier < NEGLIGIBLE_BARRIER, barrier, 0)
        self.damping = 1 / np.sqrt(DIAGONAL + barrier - self.neglected)
        self.core = None  # Free the last factors before the next are built.
        if self.rows.sparse:
            self.core = SparseCore(self.rows, self.damping, compliance[self.rows.implicit])

        # Woodbury's identity leaves a small dense system in the model's modes and the dense rows' dz.
        rank, matrix = self.basis.rank, self._damped_gram(barrier >= NEGLIGIBLE_BARRIER)
        matrix[:rank] = self.model.core @ matrix[:rank]
        diagonal = np.einsum("ii->i", matrix)
        diagonal[:rank] += 1
        diagonal[rank:] += compliance[: len(self.rows.dense)] + 1e-14 * np.abs(diagonal[rank:]) + 1e-30
        self.balance = np.concatenate([np.maximum(np.abs(diagonal[:rank]), 1), np.abs(diagonal[rank:])]) ** -0.5
        matrix *= self.balance
        matrix *= self.balance[:, None]
        self.factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def solve(self, b: np.ndarray, c: np.ndarray, rtol: float, atol: float) -> tuple[np.ndarray, np.ndarray]:
        """The second equation holds exactly. The first one's residual is at most `rtol` times the step, or `atol`."""
        v, dz = self._solve_model(self.damping * b, c)
        atol = max(atol, rtol * float(np.linalg.norm(v)))
        if np.linalg.norm(residual := -self._model_error(v)) > atol:
            zero = np.zeros_like(c)
            operator = scipy.sparse.linalg.LinearOperator(
                (v.size, v.size), lambda y: y + self._model_error(self._solve_model(y, zero)[0]), dtype=float
            )
            correction, _ = scipy.sparse.linalg.gmres(operator, residual, rtol=1e-10, atol=atol, restart=150, maxiter=1)
            v, dz = self._solve_model(self.damping * b + correction, c)
        return self.damping * v, dz

    def _model_error(self, v: np.ndarray) -> np.ndarray:
        dx = self.damping * v
        return self.damping * (self.jacobian(dx) + (self.neglected - DIAGONAL) * dx - self.model.apply(dx))

    def _solve_model(self, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rank, dense = self.basis.rank, self.rows.dense
        dense_c, implicit_c = np.split(c, [len(dense)])
        if rank + len(dense):
            dx = self.damping * (b if self.core is None else self.core.solve(b, implicit_c)[0])
            right = self.balance * np.concatenate([self.model.core @ self.basis.project(dx), dense @ dx - dense_c])
            border = self.balance * scipy.linalg.lu_solve(self.factors, right, trans=1, check_finite=False)
            b, dense_c = b - self.damping * (self.basis.expand(border[:rank]) + border[rank:] @ dense), border[rank:]
        if self.core is None:
            return b, dense_c
        v, implicit_dz = self.core.solve(b, implicit_c)
        return v, np.concatenate([dense_c, implicit_dz])

    def _damped_gram(self, held: np.ndarray) -> np.ndarray:
        """W C⁻¹ Wᵀ, for the damped border W of modes and dense rows, and the core C."""
        if self.core is not None:
            border = np.vstack([scipy.linalg.block_diag(*self.basis.rows), self.rows.dense])
            return self.core.gram(border * self.damping)
        if held.mean() < 0.5:
            # Most controls are far from their bounds, so only the others' columns change from step to step.
            gram = self._free_gram - self._gram(held, np.sqrt(np.maximum(1 / DIAGONAL - self.damping**2, 0)))
            if (gram.diagonal() > 0.05 * self._free_gram.diagonal()).all():
                return gram
        return self._gram(self.damping > 0, self.damping)

    @cached_property
    def _free_gram(self) -> np.ndarray:
        everywhere = np.ones(self.damping.size, dtype=bool)
        return self._gram(everywhere, everywhere / np.sqrt(DIAGONAL))

    def _gram(self, columns: np.ndarray, scales: np.ndarray) -> np.ndarray:
        basis, dense = self.basis.scaled(columns, scales), self.rows.dense.compress(columns, axis=1)
        dense *= scales[columns]
        mixed = basis.project(dense.T)
        return np.block([[basis.gram(), mixed], [mixed.T, dense @ dense.T]])
