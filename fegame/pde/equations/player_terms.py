"""The integrals of the players' gains and targets.

A control loads the PDE with ∫ gain u v. The tracking cost is taken apart as

    ½ ∫ (y − target)² = ½ yᵀ M y − yᵀ b + ½ c,    b = ∫ target v,    c = ∫ target².

The mass matrix M is exact. So b and c need a rule that is exact for y² too, or the three terms are no square any more,
and a player with a small cost exploits the difference.
"""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fegame.errors import InputError
from fegame.pde.declared.naming import describe
from fegame.pde.declared.player import Player
from fegame.pde.declared.regions import Region
from fegame.pde.equations import assembly, forms
from fegame.pde.equations.controls import Controls
from fegame.pde.equations.inputs import Inputs, SystemPart

QUADRATURE_DEGREE = 8
"""The least default degree for a target or gain that is an expression, and so need not be a polynomial."""


def control_operator(
    players: Sequence[Player], controls: Controls, free: np.ndarray, inputs: Inputs
) -> tuple[SystemPart[scipy.sparse.csr_array], list[assembly.MatrixAssembler]]:
    """From the stacked strategies to the load on the free nodes; and the assemblers, for their release."""
    space, keep_free = controls.space, scipy.sparse.diags_array(free.astype(float))
    assemblers = []

    def of_player(name: str, given: Any, region: Region, root_mass: np.ndarray) -> SystemPart[scipy.sparse.csr_array]:
        gain = forms.as_expression(name, given, space)
        measure = _measure(name, gain, space, region, exact_degree=2 * _degree(space) + _degree_of_field(gain))
        assemble = assembly.MatrixAssembler(name, gain * ufl.TrialFunction(space) * ufl.TestFunction(space) * measure)
        assemblers.append(assemble)

        def evaluate() -> scipy.sparse.csr_array:
            columns = assemble()[:, region.nodes]
            assembly.finite(name, columns.data)
            return keep_free @ columns @ scipy.sparse.diags_array(1 / root_mass)

        return inputs.part(evaluate, given)

    parts = [
        of_player(f"players[{i}].gain", player.gain, controls.regions[i], controls.root_mass[controls.blocks[i]])
        for i, player in enumerate(players)
    ]

    def joined() -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(scipy.sparse.hstack([part() for part in parts]))

    return SystemPart(joined, any(part.random for part in parts)), assemblers


def targets(
    players: Sequence[Player], space: fem.FunctionSpace, observed: Sequence[Region], inputs: Inputs
) -> SystemPart[tuple[np.ndarray, np.ndarray]]:
    """b and c, with one row a player."""
    size = space.dofmap.index_map.size_local

    def of_player(name: str, given: Any, region: Region) -> SystemPart[tuple[np.ndarray, float]]:
        target = forms.as_expression(name, given, space)
        measure = _measure(name, target, space, region, exact_degree=2 * max(_degree(space), _degree_of_field(target)))
        load = assembly.vector_assembler(name, target * ufl.TestFunction(space) * measure, size)
        norm = assembly.compile_form(name, target**2 * measure)
        return inputs.part(lambda: (assembly.finite(name, load()), fem.assemble_scalar(norm)), given)

    parts = [of_player(f"players[{i}].target", player.target, observed[i]) for i, player in enumerate(players)]

    def joined() -> tuple[np.ndarray, np.ndarray]:
        loads, norms = zip(*(part() for part in parts), strict=True)
        return np.array(loads), np.array(norms)

    return SystemPart(joined, any(part.random for part in parts))


def _measure(name: str, field: Any, space: fem.FunctionSpace, region: Region, exact_degree: int) -> ufl.Measure:
    """With the degree of the user's measure only if that is at least `exact_degree`."""
    if found := forms.quadrature_functions(field):
        for function in found:
            _require_exact_rule(name, function, space, region)
        return region.measure  # The form compiler takes the Function's own rule.
    if region.quadrature_degree is not None and region.quadrature_degree >= exact_degree:
        return region.measure(degree=region.quadrature_degree)
    if isinstance(field, fem.Constant | fem.Function):
        return region.measure
    return region.measure(degree=max(QUADRATURE_DEGREE, 2 * _degree(space) + 4))


def _require_exact_rule(name: str, function: fem.Function, space: fem.FunctionSpace, region: Region) -> None:
    cause = f"{name} cannot be integrated: {describe(function)} in it lives on quadrature points"
    if region.measure.integral_type() != "cell":
        raise InputError(f"{cause} of cells, but the region is one of facets; use a Function in a Lagrange or DG space")
    element, degree = space.ufl_element().basix_element, 2 * _degree(space)

    def reference_mass(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        basis = element.tabulate(0, points)[0, :, :, 0]
        return (basis.T * weights) @ basis

    exact = reference_mass(*basix.make_quadrature(element.cell_type, degree))
    if not np.allclose(reference_mass(*function.ufl_element().custom_quadrature()), exact, rtol=0, atol=1e-12):
        raise InputError(
            f"{cause} that are too few for the mass matrix; give its element the degree {degree} or more, "
            "or use a Function in a DG space"
        )


def _degree(space: fem.FunctionSpace) -> int:
    return space.ufl_element().embedded_superdegree


def _degree_of_field(field: Any) -> int:
    """An expression counts as a constant: how finely to resolve it is the user's choice."""
    is_polynomial = isinstance(field, fem.Function) and not forms.quadrature_functions(field)
    return _degree(field.function_space) if is_polynomial else 0
