"""What a mesh file holds, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from dolfinx import cpp, mesh


@dataclass(frozen=True)
class Shape:
    """A kind of element, with its codes in the two file formats."""

    name: str
    dim: int
    degree: int
    vertices: int
    nodes: int
    gmsh_code: int
    xdmf_code: int
    xdmf_name: str

    def reorder(self, nodes: np.ndarray, permutation: Callable[..., np.ndarray]) -> np.ndarray:
        """Rows of nodes in DOLFINx's order, vertices first."""
        return nodes if self.dim == 0 else nodes[:, permutation(mesh.to_type(self.name), self.nodes)]


SHAPES = (
    Shape("point", 0, 1, 1, 1, 15, 1, "polyvertex"),
    Shape("interval", 1, 1, 2, 2, 1, 2, "polyline"),
    Shape("interval", 1, 2, 2, 3, 8, 34, "edge_3"),
    Shape("triangle", 2, 1, 3, 3, 2, 4, "triangle"),
    Shape("triangle", 2, 2, 3, 6, 9, 36, "triangle_6"),
    Shape("quadrilateral", 2, 1, 4, 4, 3, 5, "quadrilateral"),
    Shape("quadrilateral", 2, 2, 4, 9, 10, 35, "quadrilateral_9"),
    Shape("tetrahedron", 3, 1, 4, 4, 4, 6, "tetrahedron"),
    Shape("tetrahedron", 3, 2, 4, 10, 11, 38, "tetrahedron_10"),
    Shape("hexahedron", 3, 1, 8, 8, 5, 9, "hexahedron"),
    Shape("hexahedron", 3, 2, 8, 27, 12, 50, "hexahedron_27"),
)
SUPPORTED = (
    "use lines, triangles, quadrilaterals, tetrahedra or hexahedra, of first or complete second order "
    "(in Gmsh, Mesh.SecondOrderIncomplete = 0)"
)
GMSH_ORDER, VTK_ORDER = cpp.io.perm_gmsh, cpp.io.perm_vtk


@dataclass(frozen=True)
class Block:
    """Elements of one shape that belong to the same groups. An element may recur in other blocks."""

    shape: Shape
    nodes: np.ndarray
    groups: tuple[int, ...] = ()


@dataclass(frozen=True)
class MeshFile:
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and group number


def split_by_group(shape: Shape, nodes: np.ndarray, groups: np.ndarray, *, no_group: int | None) -> Iterator[Block]:
    """Blocks from elements that carry one group number each."""
    for group in np.unique(groups).tolist():
        yield Block(shape, nodes[groups == group], () if group == no_group else (group,))
