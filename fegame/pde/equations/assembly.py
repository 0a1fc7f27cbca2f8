"""Compiles forms and expressions once, for all samples."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

from fegame.errors import InputError
from fegame.pde.declared.naming import quoted

TABLE_TOLERANCE = 1e-13
"""FFCx rounds basis values this close to 0 or 1. Its default, 1e-6, would move points that lie just beside a node."""


def compile_form(name: str, form: ufl.Form) -> fem.Form:
    return _compiled(name, lambda options: fem.form(form, jit_options=options))


class MatrixAssembler:
    """Each call assembles into, and returns, the same matrix."""

    def __init__(self, name: str, form: ufl.Form) -> None:
        self._form = compile_form(name, form)
        self._matrix = matrix = fem.create_matrix(self._form)
        arrays = matrix.data, matrix.indices.copy(), matrix.indptr.astype(np.int32)
        self._view = scipy.sparse.csr_array(arrays, (len(matrix.indptr) - 1,) * 2)

    def __call__(self) -> scipy.sparse.csr_array:
        if self._matrix is None:
            self._matrix = fem.create_matrix(self._form)
        self._view.data = self._matrix.data
        self._view.data[:] = 0
        fem.assemble_matrix(self._matrix, self._form)
        return self._view

    def release(self) -> None:
        """Until the next call. A DOLFINx matrix holds communicators, and so does any view of its entries."""
        self._matrix, self._view.data = None, np.empty(0)


def operator_assembler(operator: ufl.Form, space: fem.FunctionSpace) -> MatrixAssembler:
    """The pattern holds the whole diagonal, even if the integrals leave out a part of the mesh."""
    assemble = MatrixAssembler("operator", operator)
    if np.diff(assemble().indptr).all():
        return assemble
    tags = next((integral.subdomain_data() for integral in operator.integrals_by_type("cell")), None)
    nothing = fem.Constant(space.mesh, 0.0) * ufl.TrialFunction(space) * ufl.TestFunction(space)
    return MatrixAssembler("operator", operator + nothing * ufl.dx(subdomain_data=tags))


def vector_assembler(name: str, form: ufl.Form, size: int) -> Callable[[], np.ndarray]:
    compiled = compile_form(name, form)
    return lambda: fem.assemble_vector(np.zeros(size), compiled)


def compile_expression(name: str, field: Any, points: np.ndarray, domain: mesh.Mesh) -> fem.Expression:
    """For evaluation at these points of the reference cell."""
    tolerances = {"table_rtol": TABLE_TOLERANCE, "table_atol": TABLE_TOLERANCE}
    return _compiled(name, lambda options: fem.Expression(field, points, domain.comm, dict(tolerances), options))


def finite(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"the values of {name} are NaN or infinite")
    return values


def _compiled(name: str, build: Callable[[dict[str, Any]], Any]) -> Any:
    try:
        try:
            return build({})
        except TimeoutError:
            # A process that was killed while compiling leaves its lock in the shared cache for ever.
            with tempfile.TemporaryDirectory() as folder:
                return build({"cache_dir": folder})
    except (ValueError, RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"{name} cannot be compiled: {quoted(error)}") from error
