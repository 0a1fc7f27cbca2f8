"""Compiles forms and expressions once, for all samples."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, jit, mesh
from dolfinx.fem import petsc

from fegame.errors import InputError
from fegame.pde.declared.naming import quoted
from fegame.pde.equations import quadrature, symbolic
from fegame.pde.equations.spaces import size_of

TABLE_TOLERANCE = 1e-13
"""FFCx rounds basis values this close to 0 or 1. Its default, 1e-6, would move points that lie just beside a node."""


class MatrixAssembler:
    """Each call gives the entries on one pattern, in which blocks are unrolled. They are valid until the next call."""

    def __init__(self, name: str, form: ufl.Form, *, is_hot: bool = False) -> None:
        """A hot form is assembled so often that it pays to optimise it harder."""
        self._parts = _compiled_parts(name, form, _unrolling() if is_hot else None)
        self._form = self._parts[0] if len(self._parts) == 1 else _compiled_form(name, form)  # for its pattern
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._shape = tuple(map(size_of, spaces))
        # DOLFINx's own matrices are quicker than PETSc's, but take only small square blocks, and do not unroll them.
        self._blocked = any(space.dofmap.index_map_bs > 1 for space in spaces)
        self._matrix: Any = None
        if self._blocked:
            self._row_starts, self._columns, _ = self._assemble_blocks()
        else:
            self._matrix = fem.create_matrix(self._form)
            self._row_starts = self._matrix.indptr.astype(np.int32)
            self._columns = self._matrix.indices.copy()

    @property
    def entries_per_row(self) -> np.ndarray:
        return np.diff(self._row_starts)

    def __call__(self) -> np.ndarray:
        if self._blocked:
            return self._assemble_blocks()[2]
        if self._matrix is None:
            self._matrix = fem.create_matrix(self._form)
        self._matrix.data[:] = 0
        for part in self._parts:
            fem.assemble_matrix(self._matrix, part)
        return self._matrix.data

    def matrix(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        """With its own copy of the entries."""
        return scipy.sparse.csr_array((entries.copy(), self._columns, self._row_starts), self._shape)

    def release(self) -> None:
        """Until the next call. A DOLFINx matrix holds communicators, and so does any view of its entries."""
        if self._blocked and self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None

    def _assemble_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._matrix is None:
            self._matrix = petsc.create_matrix(self._form, "aij")
        self._matrix.zeroEntries()
        for part in self._parts:
            petsc.assemble_matrix(self._matrix, part)
        self._matrix.assemble()
        return self._matrix.getValuesCSR()


def assembled_matrix(name: str, form: ufl.Form) -> scipy.sparse.csr_array:
    """Once, and without the entries that are zero."""
    assemble = MatrixAssembler(name, form)
    matrix = assemble.matrix(assemble()).copy()
    assemble.release()
    matrix.eliminate_zeros()
    return matrix


def operator_assembler(name: str, operator: ufl.Form, space: fem.FunctionSpace) -> MatrixAssembler:
    """The pattern holds the whole diagonal, even if the integrals leave out a part of the mesh."""
    assemble = MatrixAssembler(name, operator, is_hot=True)
    if assemble.entries_per_row.all():
        return assemble
    assemble.release()
    tags = next((integral.subdomain_data() for integral in operator.integrals_by_type("cell")), None)
    nothing = fem.Constant(space.mesh, 0.0) * ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    return MatrixAssembler(name, operator + nothing * ufl.dx(subdomain_data=tags), is_hot=True)


def vector_assembler(name: str, form: ufl.Form) -> Callable[[], np.ndarray]:
    parts = _compiled_parts(name, form)
    size = size_of(form.arguments()[0].ufl_function_space())

    def assemble() -> np.ndarray:
        values = np.zeros(size)
        for part in parts:
            fem.assemble_vector(values, part)
        return values

    return assemble


def number_assembler(name: str, form: ufl.Form) -> Callable[[], Any]:
    parts = _compiled_parts(name, form)
    return lambda: sum(map(fem.assemble_scalar, parts))


def compile_expression(name: str, field: Any, points: np.ndarray, domain: mesh.Mesh) -> fem.Expression:
    """For evaluation at these points of the reference cell."""
    tolerances = {"table_rtol": TABLE_TOLERANCE, "table_atol": TABLE_TOLERANCE}
    return _compiled(name, lambda options: fem.Expression(field, points, domain.comm, dict(tolerances), options))


def finite(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"the values of {name} are NaN or infinite")
    return values


def _unrolling() -> dict[str, Any]:
    """The user's options for the C compiler, with -O3 for DOLFINx's -O2. That unrolls a cell's loops."""
    flags = jit.get_options()["cffi_extra_compile_args"]
    return {"cffi_extra_compile_args": ["-O3" if flag == "-O2" else flag for flag in flags]}


def _compiled_parts(name: str, form: ufl.Form, jit_options: dict[str, Any] | None = None) -> list[fem.Form]:
    return [_compiled_form(name, part, jit_options) for part in quadrature.safe_to_compile(form)]


def _compiled_form(name: str, form: ufl.Form, jit_options: dict[str, Any] | None = None) -> fem.Form:
    quicker = ufl.Form([each.reconstruct(symbolic.multiplied_out(each.integrand())) for each in form.integrals()])
    return _compiled(name, lambda options: fem.form(quicker, jit_options=(jit_options or {}) | options))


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
