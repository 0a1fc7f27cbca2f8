"""Blocks from the elements of meshio's formats, whose vertices go round each face as in VTK.

These formats order the further nodes of a second-order cell each in their own way, and converters often carry one
format's order into another. So the order is read off the geometry: the columns of nodes are assigned to the places
that the nodes of straight cells would have, such that the sum of the squared distances is least.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from fegame.errors import InputError
from fegame.inputs.meshes.mesh_file import (
    VTK_ORDER,
    Block,
    Group,
    Shape,
    check_nodes_exist,
    find_shape,
    straight_shape,
)

CELLS_COMPARED = 1000
"""All cells of a block have one order, so this many settle it, even if some are badly curved."""

_MESHIO_NAMES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}


def meshio_blocks(mesh: Any) -> list[Block]:
    """A block without groups for each of a `meshio.Mesh`'s."""
    blocks = []
    for cells in mesh.cells:
        name = next((name for word, name in _MESHIO_NAMES.items() if word in cells.type.lower()), cells.type)
        shape = find_shape(name, len(cells.data[0]), cells.type)
        blocks.append(ordered_block(shape, np.asarray(cells.data), mesh.points))
    return blocks


def ordered_block(shape: Shape, nodes: np.ndarray, points: np.ndarray) -> Block:
    nodes = nodes.astype(np.int64)
    check_nodes_exist(nodes, points)
    if shape.degree == 1:
        return Block(shape, shape.reorder(nodes, VTK_ORDER))
    compared = points[nodes[:: 1 + len(nodes) // CELLS_COMPARED]]
    if not np.isfinite(compared).all():
        raise InputError("a node's coordinates are not finite")
    if shape.dim == 1:  # Abaqus lists the middle node between the ends, and the others after them
        middle = ((compared - compared.mean(axis=1, keepdims=True)) ** 2).sum(axis=(0, 2)).argmin()
        return Block(shape, nodes[:, [*np.delete(np.arange(3), middle), middle]])

    vertices = straight_shape(shape.dim, shape.vertices).reorder(np.arange(shape.vertices)[None], VTK_ORDER)[0]
    straight = _straight_weights(shape) @ compared[:, vertices]
    distances = ((straight[:, :, None] - compared[:, None, shape.vertices :]) ** 2).sum(axis=(0, 3))
    _, further = linear_sum_assignment(distances)
    return Block(shape, nodes[:, [*vertices, *(shape.vertices + further)]])


def side_blocks(
    shape: Shape, nodes: np.ndarray, sides: np.ndarray, numbering: Mapping[str, Sequence[Sequence[int]]], group: Group
) -> Iterator[Block]:
    """One side of each element, whose `nodes` are in the file's order.

    `numbering` lists the vertices of each shape's sides. It and `sides` count from 1, as the formats' manuals do.
    """
    table = np.array(numbering.get(shape.name, ())) - 1
    if (unknown := sides[(sides < 1) | (sides > len(table))]).size:
        raise InputError(f"group {group!r} uses side {unknown[0]} of a {shape.name}, which has no such side")
    if len(sides):
        vertices = np.take_along_axis(nodes, table[sides - 1], axis=1)
        yield Block(straight_shape(shape.dim - 1, table.shape[1]), vertices.astype(np.int64), (group,))


def _straight_weights(shape: Shape) -> np.ndarray:
    """The matrix that takes a straight cell's vertices to its further nodes."""
    linear, quadratic = (
        basix.create_element(
            basix.ElementFamily.P, basix.CellType[shape.name], degree, basix.LagrangeVariant.equispaced
        )
        for degree in (1, 2)
    )
    return linear.tabulate(0, quadratic.points[shape.vertices :])[0, :, :, 0]
