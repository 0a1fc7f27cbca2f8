"""The cells among a file's elements, and their sides, in the file's own node numbers."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import basix
import numpy as np

from fegame.errors import InputError
from fegame.inputs.meshes.mesh_file import Block, Group, straight_shape

SAME_PLACE = 1e-3
"""Points closer than this share of a cell's shortest edge coincide. It leaves room for single precision."""


class Cells:
    """The elements of the highest dimension, each once: a file lists a cell again for each further group."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        filled = [block for block in blocks if len(block.nodes)]
        dim = max((block.shape.dim for block in filled), default=0)
        if dim == 0:
            raise InputError("it holds no cells; generate the mesh before saving it")
        self.blocks = [block for block in filled if block.shape.dim == dim]
        shapes = {block.shape for block in self.blocks}
        if len(shapes) > 1:
            found = " and ".join(sorted(f"{shape.name} ({shape.nodes} nodes)" for shape in shapes))
            raise InputError(f"it mixes {found} cells; mesh the domain with one kind")
        self.shape = shapes.pop()
        self.sub_entities = basix.topology(basix.CellType[self.shape.name])

        elements = np.concatenate([block.nodes for block in self.blocks]).astype(np.int64)
        first, self.cell_of_element = np.unique(first_alike(elements[:, : self.shape.vertices]), return_inverse=True)
        self.nodes = elements[first]
        self.vertices = self.nodes[:, : self.shape.vertices]
        self.sides_per_cell = len(self.sub_entities[-2])
        self.side_shape = straight_shape(dim - 1, len(self.sub_entities[-2][0]))

    @cached_property
    def sides(self) -> np.ndarray:
        """The vertices of each cell's sides, cell after cell. An interior facet is there twice."""
        return self.vertices[:, self.sub_entities[-2]].reshape(-1, self.side_shape.vertices)

    @cached_property
    def cells_at_side(self) -> np.ndarray:
        """For each row of `sides`, the number of cells that share it, or 0 if an earlier row is the same facet."""
        return np.bincount(first_alike(self.sides), minlength=len(self.sides))

    def tolerances(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The distance below which two points coincide, near each of these cells."""
        corners = self.vertices[cells]
        edges = [np.linalg.norm(points[corners[:, a]] - points[corners[:, b]], axis=1) for a, b in self.sub_entities[1]]
        return SAME_PLACE * np.min(edges, axis=0)


def facets_of_node_sets(blocks: Sequence[Block], node_sets: Mapping[Group, np.ndarray]) -> Iterator[Block]:
    """A node set stands for the boundary facets whose vertices are all in it, unless a facet group has its name."""
    if not node_sets:
        return
    cells = Cells(blocks)
    boundary = cells.sides[cells.cells_at_side == 1]
    taken = {group for block in blocks if block.shape.dim == cells.side_shape.dim for group in block.groups}
    for group, nodes in node_sets.items():
        if group not in taken:
            yield Block(cells.side_shape, boundary[np.isin(boundary, nodes).all(axis=1)], (group,))


def first_alike(rows: np.ndarray) -> np.ndarray:
    """For each row, the first one that has the same entries in any order."""
    rows = np.sort(rows)
    order = np.lexsort(rows.T)
    is_new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
    first = np.empty_like(order)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point)})"
