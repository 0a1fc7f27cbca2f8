"""The part of a Newton system that belongs to samples with many rows, in one sparse factorisation.

Each such family brings its state y and its adjoint q as unknowns, so that no row is ever formed. With v = b − Bᵀq,

    A y + B Bᵀq = B b,    Aᵀq − diag(stiffness) y = −load.
"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fegame.methods.method import Stalled
from fegame.methods.working_set.rows import Rows


class SparseCore:
    def __init__(self, rows: Rows, damping: np.ndarray, compliance: np.ndarray) -> None:
        names, size = rows.names[rows.implicit], rows.scenarios.neighbours.shape[0]
        samples, sides, nodes = rows.scenarios.locate(names)
        families = sorted(rows.sparse)
        self.operator = operator = scipy.sparse.block_diag(
            [rows.sparse[each].operator for each in families], format="csr"
        )
        factors = (2 * sides - 1) * rows.scales[samples] / rows.lengths[rows.implicit]
        columns = np.searchsorted(families, rows.family[samples]) * size + nodes
        # y is measured so that the rows are of size 1, whatever the model's units.
        state_unit = np.median(np.abs(factors)) if names.size else 1.0
        self.pick = scipy.sparse.csr_array(
            (factors / state_unit, (np.arange(names.size), columns)), shape=(names.size, operator.shape[0])
        )
        control = scipy.sparse.vstack([rows.sparse[family].control for family in families], format="csr")
        self.control = control @ scipy.sparse.diags_array(state_unit * damping / rows.unit)
        self.compliance = compliance + 1e-16
        self.stiffness = (1 / self.compliance) @ self.pick.power(2)
        stiffness = scipy.sparse.diags_array(self.stiffness)
        matrix = scipy.sparse.block_array([[operator, self.control @ self.control.T], [-stiffness, operator.T]])
        self.factors = _BlockFactors(scipy.sparse.csr_array(matrix), 2 * len(families))

    def solve(self, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v, and the implicit rows' dz."""
        right = np.concatenate([self.control @ b, -self.pick.T @ (c / self.compliance)])
        state, adjoint = np.split(self.factors.solve(right[None])[0], 2)
        dz = (self.pick @ state - c) / self.compliance
        # That magnifies the error of y where rows are stiff, but there the adjoint equation tells their sum.
        missing = (adjoint @ self.operator - dz @ self.pick) / np.where(self.stiffness > 0, self.stiffness, 1)
        return b - self.control.T @ adjoint, dz + self.pick @ missing / self.compliance

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """The products of the rows with the v that each gives as b, with c = 0."""
        gram, half = rows @ rows.T, self.control.shape[0]
        for start in range(0, len(rows), 64):
            chunk = slice(start, start + 64)
            adjoints = self.factors.solve(np.pad(rows[chunk] @ self.control.T, ((0, 0), (0, half))))[:, half:]
            gram[:, chunk] -= rows @ (self.control.T @ adjoints.T)
        return gram


class _BlockFactors:
    """LU that eliminates all unknowns of a node together, without pivoting.

    Every set of nodes gives a well-posed local problem, so this is stable, and more accurate than threshold pivoting,
    which the stiffness of a binding row misleads.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, fields: int) -> None:
        self.order = np.arange(matrix.shape[0]).reshape(fields, -1).T.ravel()
        ordered = matrix[self.order][:, self.order]
        ordered.sort_indices()
        arrays = ordered.indptr.astype(PETSc.IntType), ordered.indices.astype(PETSc.IntType), ordered.data
        self.solver = PETSc.PC().create(PETSc.COMM_SELF)
        self.solver.setOperators(PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF))
        self.solver.setType("lu")
        self.solver.setFactorSolverType("mumps")
        self.solver.setFactorSetUpSolverType()
        self.factors = self.solver.getFactorMatrix()
        # No column matching; the approximate-minimum-fill order; blocks of `fields` unknowns; no pivoting.
        for control, value in {6: 0, 7: 2, 15: -fields}.items():
            self.factors.setMumpsIcntl(control, value)
        self.factors.setMumpsCntl(1, 0)
        self.solver.setUp()
        if self.solver.getFailedReason():
            raise Stalled(f"MUMPS failed on the binding constraints, with INFOG(1) = {self.factors.getMumpsInfog(1)}")

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """Each row is a right-hand side."""
        right = PETSc.Mat().createDense(rows.shape[::-1], comm=PETSc.COMM_SELF)
        right.setUp()
        right.getDenseArray()[:] = rows.T[self.order]
        right.assemble()
        solution, out = right.duplicate(), np.empty(rows.shape)
        self.factors.matSolve(right, solution)
        out.T[self.order] = solution.getDenseArray()
        return out
