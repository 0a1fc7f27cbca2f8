"""What a mesh file holds, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from dolfinx import cpp, mesh

from fegame.errors import InputError

Group = int | str
"""A group's number in the file, or its name in formats that do not number their groups."""


@dataclass(frozen=True)
class Shape:
    """A kind of element, with its codes in Gmsh and XDMF files."""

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

ONE_PIECE = "it seems to be one piece of a partitioned mesh, whose cuts would count as boundary; save the mesh whole"
TAGS_ONLY = "give it beside the mesh's own file, as in read_mesh(mesh_file, facets=this_file)"


def find_shape(name: str, nodes: int, spelling: str = "") -> Shape:
    """The shape with this DOLFINx name and number of nodes. `spelling` is what the file calls it."""
    for shape in SHAPES:
        if (shape.name, shape.nodes) == (name, nodes):
            return shape
    raise InputError(f"its {spelling or name} elements with {nodes} nodes are not supported; {SUPPORTED}")


def straight_shape(dim: int, vertices: int) -> Shape:
    return next(shape for shape in SHAPES if (shape.dim, shape.nodes, shape.degree) == (dim, vertices, 1))


@dataclass(frozen=True)
class Block:
    """Elements of one shape that belong to the same groups. An element may recur in other blocks."""

    shape: Shape
    nodes: np.ndarray
    """For each element, its rows of `MeshFile.points` in DOLFINx's order. That of a facet's vertices is free."""
    groups: tuple[Group, ...] = ()

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : self.shape.vertices]


@dataclass(frozen=True)
class MeshFile:
    points: np.ndarray
    """Empty if the file holds only tags, on the nodes of another file."""
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    """The names of numbered groups, by dimension and number."""
    warnings: list[str] = field(default_factory=list)
    """They travel with the mesh, because only rank 0 runs the reader."""


def split_by_group(shape: Shape, nodes: np.ndarray, groups: np.ndarray, *, no_group: int | None) -> Iterator[Block]:
    """Blocks from elements that carry one group number each."""
    order = np.argsort(groups, kind="stable")
    numbers, starts = np.unique(groups[order], return_index=True)
    for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
        yield Block(shape, nodes[rows], () if number == no_group else (int(number),))


def check_nodes_exist(nodes: np.ndarray, points: np.ndarray) -> None:
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise InputError("an element uses a node that the file does not define")


def are_whole(values: np.ndarray) -> bool:
    """Whether these are integers, however they are stored. Beyond 2^53 a float is whole only for lack of digits."""
    return values.dtype.kind in "iu" or bool(np.all((np.round(values) == values) & (abs(values) <= 2**53)))
