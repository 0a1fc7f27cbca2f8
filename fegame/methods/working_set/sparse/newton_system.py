"""The interior-point method's linear system as one sparse matrix, in which no row of R is ever formed.

Each group of samples brings its response y and an adjoint p as unknowns. Its rows read R dx = N y, for a matrix N that
picks nodes, and dz = (N y − c) / compliance is eliminated. With S = Nᵀ diag(1 / compliance) N and the group's weight w,

    (mass + diag(barrier)) dx + Σ_groups Bᵀp = b
    A y − B dx = 0
    Aᵀp − (w M + S) y = −Nᵀ(c / compliance).

Players who observe through another mass matrix M₂ than the first feel Bᵀ(p + q), where Aᵀq = w (M₂ − M) y.
"""

import numpy as np
import scipy.sparse

from fegame.core.scenarios import SparseForm
from fegame.methods.working_set.rows import Rows
from fegame.methods.working_set.sparse.nodal_lu import NodalLU

LEAST_COMPLIANCE = 1e-16
"""For rows of unit length: rounding error, which keeps an equation's stiffness finite."""
STIFF = 1e-4
"""The compliance below which the adjoint equation knows dz better. Above it, its rounding would swamp a tiny dz."""
FIXED = 1e100
"""Stands for an infinite barrier."""


class SparseSystem:
    """The unknowns are dx, then y for all groups, then p, then each q."""

    correctors = 3

    def __init__(self, form: SparseForm, rows: Rows, *, coupled: bool) -> None:
        self.form, self.rows, self.game, self.coupled = form, rows, rows.game, coupled
        nodes = form.operators[0].shape[0]
        self.operator = scipy.sparse.block_diag(form.operators, format="csr")
        control = scipy.sparse.vstack(form.controls, format="csr") @ scipy.sparse.diags_array(1 / self.game.unit)
        weights = scipy.sparse.diags_array(form.weights * coupled)
        self.observed, *others = (scipy.sparse.kron(weights, mass, format="csr") for mass, _ in form.observers)
        others = others if coupled else []

        blocks: list[list] = [[None] * (3 + len(others)) for _ in range(3 + len(others))]
        blocks[0][0], blocks[0][2] = self.game.scenarios.mass, control.T
        blocks[1][0], blocks[1][1] = -control, self.operator
        blocks[2][1], blocks[2][2] = -self.observed, self.operator.T
        for field, (mass, (_, entries)) in enumerate(zip(others, form.observers[1:], strict=False), start=3):
            blocks[0][field] = scipy.sparse.diags_array(entries.astype(float)) @ control.T
            blocks[field][1], blocks[field][field] = self.observed - mass, self.operator.T
        self.matrix = scipy.sparse.block_array(blocks, format="coo")

        controls, states = control.shape[1], control.shape[0]
        self.dx, self.y = slice(0, controls), slice(controls, controls + states)
        self.p = slice(self.y.stop, self.y.stop + states)
        # The barrier and S change from step to step, on the diagonals of two blocks.
        varying = np.r_[self.dx, self.p], np.r_[self.dx, self.y]
        homes = np.concatenate([_homes(form), np.arange(self.matrix.shape[0] - controls) % nodes])
        self.factors = NodalLU(self.matrix, varying, homes)
        self._factorised = np.empty(0)

    def jacobian(self, dx: np.ndarray) -> np.ndarray:
        return self.game.jacobian(dx) if self.coupled else self.game.scenarios.mass @ dx

    def factorise(self, barrier: np.ndarray, compliance: np.ndarray) -> None:
        form, rows, numbering = self.form, self.rows, self.game.scenarios.numbering
        samples, sides, nodes = numbering.locate(rows.indices)
        factors = (2 * sides - 1) * form.scales[samples] / rows.lengths
        places = np.arange(len(rows)), form.groups[samples] * numbering.nodes + nodes
        self.pick = scipy.sparse.csr_array((factors, places), shape=(len(rows), self.operator.shape[0]))
        self.compliance, self.movable = compliance + LEAST_COMPLIANCE, np.isfinite(barrier)
        self.stiffness = (1 / self.compliance) @ self.pick.power(2)
        values = np.concatenate([np.minimum(barrier, FIXED), -self.stiffness])
        if not np.array_equal(values, self._factorised):
            self.factors.factorise(values)
            self._factorised = values

    def solve(self, b: np.ndarray, c: np.ndarray, rtol: float, atol: float) -> tuple[np.ndarray, np.ndarray]:
        right = np.zeros(self.matrix.shape[0])
        right[self.dx], right[self.p] = b, -(c / self.compliance) @ self.pick
        solution = self.factors.solve(right)
        state, adjoint = solution[self.y], solution[self.p]
        dz = (self.pick @ state - c) / self.compliance
        # That magnifies the error of y where rows are stiff, but there the adjoint equation tells their sum.
        missing = adjoint @ self.operator - self.observed @ state - dz @ self.pick
        shares = self.pick @ (missing / np.where(self.stiffness > 0, self.stiffness, 1)) / self.compliance
        dz += np.where(self.compliance < STIFF, shares, 0)
        return solution[self.dx] * self.movable, dz


def _homes(form: SparseForm) -> np.ndarray:
    """For each control, the node that it loads most. One that loads none gets a new node of its own."""
    loads = abs(form.controls[0]).tocsc()
    counts, homes = np.diff(loads.indptr), loads.shape[0] + np.cumsum(np.diff(loads.indptr) == 0) - 1
    by_size = np.lexsort((loads.data, np.repeat(np.arange(counts.size), counts)))
    homes[counts > 0] = loads.indices[by_size[loads.indptr[1:][counts > 0] - 1]]
    return homes
