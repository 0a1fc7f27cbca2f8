"""Checks the user's forms, conditions and fields."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fegame import compat
from fegame.errors import InputError
from fegame.pde.declared.naming import describe
from fegame.pde.declared.player import Field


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
        family = f"{'discontinuous ' if element.discontinuous else ''}{element.family_name}"
        raise InputError(f"operator must be on a continuous Lagrange space, not one of {family} elements")
    if not element.basix_element.interpolation_is_identity:
        raise InputError("operator must be on a Lagrange space whose unknowns are values at nodes, as by default")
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
    for number, bc in enumerate(bcs):
        inside = bc.dof_indices()[0].max(initial=0) < space.dofmap.index_map.size_local
        if not (compat.constrains(bc, space) and inside):
            raise InputError(f"bcs must be conditions on the operator's space, but bcs[{number}] is on another")
    return list(bcs)


def as_expression(name: str, field: Field, space: fem.FunctionSpace) -> Any:
    """Numbers become Constants, so that games which differ only in them share their compiled forms."""
    if is_number(field):
        return fem.Constant(space.mesh, float(field))
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
        raise InputError(f"{name} lives on another mesh than the operator")
    return field


def quadrature_functions(field: Any) -> list[fem.Function]:
    """The Functions in an expression that have values only at the points of one quadrature rule."""
    return [function for function in extract_coefficients(field) if function.ufl_element().has_custom_quadrature]


def is_number(field: Field) -> bool:
    return isinstance(field, Real | ufl.constantvalue.RealValue) or _is_zero(field)


def _check_rank(name: str, form: Any, rank: int) -> None:
    wanted = {1: "a linear UFL form (rank 1)", 2: "a bilinear UFL form (rank 2)"}[rank]
    if isinstance(form, fem.Form):
        raise InputError(f"{name} must be {wanted}, not a compiled one: leave out fem.form")
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be {wanted}, not {describe(form)}")
    if len(form.arguments()) != rank:
        raise InputError(f"{name} must be {wanted}, but has rank {len(form.arguments())}")
    try:
        # The compiler would find this too, but leave its lock in the cache, for which every later run then waits.
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch:
        arguments = {1: "the test function", 2: "the trial function and the test function"}[rank]
        raise InputError(f"{name} must be {wanted} in each of its terms: each must be linear in {arguments}") from None


def _is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.constantvalue.Zero)
