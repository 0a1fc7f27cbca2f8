"""A field's values at the nodes of a region.

A field may jump between cells, as one given per material does. A node then has one value in each of the region's cells
or facets that hold it, and keeps the least or the greatest of them.

A conditional such as `x[0] < 0.5` jumps too, but has only one value at the node itself. Its value in a cell is the
limit from inside the cell, extrapolated from two points at the distances ε and 2ε towards the cell's centre:

    f(0+) = 2 f(ε) − f(2ε).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from fegame import compat
from fegame.errors import InputError
from fegame.pde.declared import tags
from fegame.pde.declared.naming import describe
from fegame.pde.declared.player import Field
from fegame.pde.declared.regions import Region
from fegame.pde.equations import assembly, forms

INSET = 1e-5
"""ε, as a share of the way to the centre. It is far above the rounding of coordinates, and its square is negligible."""
JUMP = 10
"""A field jumps if it changes between 0 and ε by more than so many times its change between ε and 2ε."""
ROUNDING = 1e-13
"""Smaller relative changes are no jumps."""


def nodal_field(
    name: str, field: Field, space: fem.FunctionSpace, region: Region, *, greatest: bool
) -> Callable[[], np.ndarray]:
    """Each call gives the field's present values at `region.nodes`: the least that each has, or else the greatest."""
    nodes = region.nodes
    if forms.is_number(field):
        return lambda: np.full(nodes.size, float(field))
    if isinstance(field, fem.Constant):
        return lambda: np.full(nodes.size, float(field.value))
    if isinstance(field, fem.Function) and field.function_space == space:
        return lambda: field.x.array[nodes]  # Evaluating it would turn an infinite bound into NaN.
    field = forms.as_expression(name, field, space)
    if found := forms.quadrature_functions(field):
        raise InputError(
            f"{name} must have values at the nodes, but {describe(found[0])} in it lives on quadrature points; "
            "use a Function in a Lagrange or DG space"
        )
    return _CellwiseField(name, field, space, region, sign=-1 if greatest else 1)


class _CellwiseField:
    """Finds the least of sign × field. A corner is one node of one cell or facet."""

    def __init__(self, name: str, field: Any, space: fem.FunctionSpace, region: Region, sign: int) -> None:
        self._domain, self._sign, self._size = space.mesh, sign, region.nodes.size
        kind = region.measure.integral_type()
        entities, local_nodes = _entities_of_cells(space, tags.dimension(kind, space.mesh))

        # The columns are the corners of the reference cell's entities, and the rows the cells around the region.
        nodes = space.dofmap.list[:, np.concatenate(local_nodes)]
        entities = np.repeat(entities, [len(each) for each in local_nodes], axis=1)
        around = np.isin(nodes, region.nodes) & np.isin(entities, tags.all_entities(kind, space.mesh))
        self._cells = np.flatnonzero(around.any(axis=1)).astype(np.int32)
        self._around, self._inside = around[self._cells], np.isin(entities[self._cells], region.entities)
        self._positions = np.searchsorted(region.nodes, nodes[self._cells])

        reference = compat.interpolation_points(space)
        points = np.concatenate([reference[each] for each in local_nodes])
        inward = np.concatenate([reference[each].mean(axis=0) - reference[each] for each in local_nodes])
        switches = ufl.classes.Conditional, ufl.classes.Atan2
        self._switches = any(isinstance(node, switches) for node in unique_pre_traversal(field))
        insets = (0, INSET, 2 * INSET) if self._switches else (0,)
        points = np.concatenate([points + inset * inward for inset in insets])
        self._expression = assembly.compile_expression(name, field, points, space.mesh)

    def __call__(self) -> np.ndarray:
        values = self._sign * self._expression.eval(self._domain, self._cells).reshape(self._cells.size, -1)
        if not self._switches:
            return self._sign * self._least(values, self._inside)
        at_node, near, far = np.split(values, 3, axis=1)
        with np.errstate(invalid="ignore"):  # A branch may be infinite.
            change = np.where(near == far, 0, near - far)
            noise = ROUNDING * np.minimum(np.abs(near), np.abs(at_node))
            limits = np.where(np.abs(at_node - near) > JUMP * np.abs(change) + noise, near + change, at_node)
            # A value that no cell around the node has, in the region or outside it, was meant for that very node.
            own = self._least(at_node, self._inside)
            isolated = own < self._least(limits, self._around)
        return self._sign * np.where(isolated, own, self._least(limits, self._inside))

    def _least(self, values: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """For each node, over the marked corners. NaN wins."""
        least = np.full(self._size, np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, self._positions[corners], values[corners])
        return least


def _entities_of_cells(space: fem.FunctionSpace, dim: int) -> tuple[np.ndarray, list[list[int]]]:
    """Each cell's entities of one dimension, and for each of these its nodes on the reference cell."""
    topology, cells = space.mesh.topology, len(space.dofmap.list)
    topology.create_connectivity(topology.dim, dim)
    entities = topology.connectivity(topology.dim, dim).array.reshape(cells, -1)
    return entities, space.ufl_element().basix_element.entity_closure_dofs[dim]
