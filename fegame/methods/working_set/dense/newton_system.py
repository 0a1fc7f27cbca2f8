"""The interior-point method's linear system, on dense rows.

With H = D + Qᵀ C Q in place of J, and the Gram matrix Γ of `dual_matrix` for the weights 1 / (D + barrier), it reads

    (I + C Γ_QQ) w + C Γ_QR dz = C Q weights b
    Γ_RQ w + (Γ_RR + S + compliance) dz = R weights b − c.

That solves the second equation exactly, and preconditions GMRES on the first. The modes are not eliminated here, since
with a cost near zero C is huge, and pivoting across both blocks keeps more digits.
"""

import numpy as np
import scipy.sparse.linalg

from fegame.methods.working_set.dense.factors import Factors
from fegame.methods.working_set.dense.modes import Modes
from fegame.methods.working_set.dense.stored_conditions import StoredConditions
from fegame.methods.working_set.inner_solver import LinearMap

NEGLIGIBLE_BARRIER = 0.1
"""A smaller one, relative to D, is left to GMRES, so that most weights stay as they are from step to step."""
REGULARISATION = 1e-14
"""Relative to the Gram matrix's diagonal: about its rounding error."""
KRYLOV_STEPS = 150


class DenseSystem:
    """For J = Qᵀ C Q + remainder. It works in v = dx / damping, in which the diagonal is the identity."""

    correctors = 0

    def __init__(self, modes: Modes, remainder: LinearMap, rows: StoredConditions) -> None:
        self.modes, self.remainder, self.rows = modes, remainder, rows
        self.rank = rows.matrix.rank
        self.slots, self.force_slots = (np.append(np.arange(self.rank), own) for own in (rows.slots, rows.force_slots))
        rows.complementarity.forget()

    def jacobian(self, dx: np.ndarray) -> np.ndarray:
        return self.modes.coupling(dx) + self.remainder(dx)

    def factorise(self, barrier: np.ndarray, compliance: np.ndarray) -> None:
        rank, matrix = self.rank, self._gram(barrier)
        matrix[:rank] = self.modes.core @ matrix[:rank]
        diagonal = np.einsum("ii->i", matrix)
        diagonal[:rank] += 1
        least = self.rows.add_give(matrix[rank:, rank:])
        diagonal[rank:] += compliance + REGULARISATION * np.maximum(np.abs(diagonal[rank:]), least) + 1e-30
        self.balance = np.maximum(np.abs(diagonal), np.append(np.ones(rank), least)) ** -0.5
        matrix *= self.balance
        matrix *= self.balance[:, None]
        self.factors = Factors(matrix)

    def solve(self, b: np.ndarray, c: np.ndarray, rtol: float, atol: float) -> tuple[np.ndarray, np.ndarray]:
        v, dz = self._precondition(self.damping * b, c)
        atol = self._allowed(v, rtol, atol)
        if np.linalg.norm(residual := -self._left_out(v)) > atol:
            zero = np.zeros_like(c)
            operator = scipy.sparse.linalg.LinearOperator(
                (v.size, v.size), lambda y: y + self._left_out(self._precondition(y, zero)[0]), dtype=float
            )
            correction, _ = scipy.sparse.linalg.gmres(
                operator, residual, rtol=1e-10, atol=atol, restart=KRYLOV_STEPS, maxiter=1
            )
            v, dz = self._precondition(self.damping * b + correction, c)
        return self.damping * v, dz

    def _gram(self, barrier: np.ndarray) -> np.ndarray:
        """Γ as a new array. It also sets the damping."""
        self.neglected = np.where(barrier < NEGLIGIBLE_BARRIER * self.modes.diagonal, barrier, 0)
        weights = 1 / (self.modes.diagonal + barrier - self.neglected)
        self.damping = np.sqrt(weights)
        self.rows.matrix.reweigh(weights)
        return self.rows.matrix.gram[np.ix_(self.slots, self.force_slots)]

    def _allowed(self, v: np.ndarray, rtol: float, atol: float) -> float:
        """The damped residual at which GMRES stops."""
        return max(atol, rtol * float(np.linalg.norm(v)))

    def _left_out(self, v: np.ndarray) -> np.ndarray:
        """What the first equation has beyond its preconditioner."""
        dx = self.damping * v
        return self.damping * (self.remainder(dx) + (self.neglected - self.modes.diagonal) * dx)

    def _precondition(self, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images = self.rows.images(self.damping * b)
        solved, coefficients = self._solve_duals(images[self.slots], c), np.zeros(images.size)
        coefficients[self.force_slots] = solved
        return b - self.damping * self.rows.combination(coefficients), solved[self.rank :]

    def _solve_duals(self, images: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(w, dz), from the images of weights b under Q and R."""
        right = np.concatenate([self.modes.core @ images[: self.rank], images[self.rank :] - c])
        return self.balance * self.factors.solve(self.balance * right)
