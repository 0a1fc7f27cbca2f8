"""Checks and compiles the user's UFL, once for all samples."""

import tempfile
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fegame import compat
from fegame.errors import InputError
from fegame.pde.declared.player import Field
from fegame.pde.declared.samples import Input


def state_space(operator: Any) -> fem.FunctionSpace:
    """The space of a bilinear form, if fegame can work in it."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise InputError("this PETSc is built for complex numbers, but fegame needs the real build")
    _check_rank("operator", operator, 2)
    test, trial = (argument.ufl_function_space() for argument in operator.arguments())
    if not isinstance(trial, fem.FunctionSpace) or test != trial:
        raise InputError("operator must have its trial and test functions in one DOLFINx function space")
    element = trial.ufl_element()
    if element.reference_value_shape != ():
        raise InputError("operator must be on a scalar space, not a vector-valued or mixed one")
    if element.family_name not in ("P", "Lagrange") or element.discontinuous:
        raise InputError(f"operator must be on a continuous Lagrange space, not {element}")
    if trial.mesh.comm.size > 1:
        raise InputError(
            f"the mesh is spread over {trial.mesh.comm.size} ranks, but each rank needs all of it: "
            "create it on MPI.COMM_SELF"
        )
    if trial.mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh must have float64 coordinates")
    return trial


def checked_source(source: Any, space: fem.FunctionSpace) -> ufl.Form | None:
    """The source, or None where UFL has simplified it to nothing."""
    if source is None or isinstance(source, ufl.ZeroBaseForm):
        return None
    if isinstance(source, ufl.Form) and all(_is_zero(integral.integrand()) for integral in source.integrals()):
        return None
    _check_rank("source", source, 1)
    if source.arguments()[0].ufl_function_space() != space:
        raise InputError("source must have its test function in the operator's space")
    return source


def checked_bcs(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else [] if bcs is None else bcs
    if not isinstance(bcs, list | tuple) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise InputError("bcs must be a list of fem.dirichletbc objects")
    if not all(compat.constrains(bc, space) for bc in bcs):
        raise InputError("bcs must be conditions on the operator's space")
    return list(bcs)


def inputs_of(*terms: Any) -> list[Input]:
    """The Constants and Functions in forms and expressions."""
    symbolic = [term for term in terms if isinstance(term, ufl.Form | ufl.core.expr.Expr)]
    return [found for term in symbolic for found in (*extract_coefficients(term), *extract_constants(term))]


def as_expression(name: str, field: Field, space: fem.FunctionSpace) -> Any:
    """Numbers become Constants, so that games which differ only in them share their compiled forms."""
    if _is_number(field):
        return fem.Constant(space.mesh, float(field))
    _require_mesh(name, field, space)
    return field


def with_shared_tags(name: str, form: ufl.Form, others: Sequence[ufl.Form]) -> ufl.Form:
    """Gives every integral the tags that any of its kind has. DOLFINx would take a `dx(2)` without them for zero."""
    integrals = []
    for integral in form.integrals():
        kind = integral.integral_type()
        tags = tags_of(kind, integral, [form, *others])
        if integral.subdomain_id() not in ("everywhere", "otherwise") and tags is None:
            raise InputError(f"{name} integrates over a tag, but no measure has subdomain_data=tags for it")
        integrals.append(integral.reconstruct(subdomain_data=tags))
    return ufl.Form(integrals)


def tags_of(kind: str, owner: Any, forms: Sequence[ufl.Form]) -> Any:
    """The mesh tags of a measure or integral, or else those of the first integral of its kind that has any."""
    owners = [owner, *(integral for form in forms for integral in form.integrals_by_type(kind))]
    return next((each.subdomain_data() for each in owners if each.subdomain_data() is not None), None)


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
    assemble = matrix_assembler("operator", operator)
    if np.diff(assemble().indptr).all():
        return assemble
    nothing = fem.Constant(space.mesh, 0.0) * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    return matrix_assembler("operator", with_shared_tags("operator", operator + nothing, []))


def matrix_assembler(name: str, form: ufl.Form) -> MatrixAssembler:
    return MatrixAssembler(name, form)


def vector_assembler(name: str, form: ufl.Form, size: int) -> Callable[[], np.ndarray]:
    compiled = compile_form(name, form)
    return lambda: fem.assemble_vector(np.zeros(size), compiled)


def interpolator(name: str, field: Field | None, space: fem.FunctionSpace, absent: float) -> Callable[[], np.ndarray]:
    """Each call gives the field's present values at the nodes, or `absent` if there is no field."""
    function = fem.Function(space)
    size = function.x.array.size
    if field is None or _is_number(field):
        return lambda: np.full(size, absent if field is None else float(field))
    if isinstance(field, fem.Constant):
        return lambda: np.full(size, float(field.value))
    if isinstance(field, fem.Function) and field.function_space == space:
        return lambda: field.x.array.copy()  # Interpolation would turn an infinite bound into NaN.
    _require_mesh(name, field, space)
    points = compat.interpolation_points(space)
    expression = _compiled(name, lambda options: fem.Expression(field, points, space.mesh.comm, jit_options=options))

    def interpolate() -> np.ndarray:
        function.interpolate(expression)
        return function.x.array.copy()

    return interpolate


def _compiled(name: str, build: Callable[[dict[str, Any]], Any]) -> Any:
    try:
        try:
            return build({})
        except TimeoutError:
            # A process that was killed while compiling leaves its lock in the shared cache for ever.
            with tempfile.TemporaryDirectory() as folder:
                return build({"cache_dir": folder})
    except (ValueError, RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"{name} cannot be compiled: {error}") from error


def _require_mesh(name: str, field: Field, space: fem.FunctionSpace) -> None:
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
        raise InputError(f"{name} lives on another mesh than the operator")


def _check_rank(name: str, form: Any, rank: int) -> None:
    wanted = {1: "a linear UFL form (rank 1)", 2: "a bilinear UFL form (rank 2)"}[rank]
    if isinstance(form, fem.Form):
        raise InputError(f"{name} must be {wanted}, not a compiled one: leave out fem.form")
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be {wanted}, not a {type(form).__name__}")
    if len(form.arguments()) != rank:
        raise InputError(f"{name} must be {wanted}, but has rank {len(form.arguments())}")
    try:
        # The compiler would find this too, but leave its lock in the cache, for which every later run then waits.
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch as error:
        raise InputError(f"{name} must be {wanted} in each of its terms: {error}") from None


def _is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.constantvalue.Zero)


def _is_number(field: Field) -> bool:
    return isinstance(field, Real | ufl.constantvalue.RealValue) or _is_zero(field)
