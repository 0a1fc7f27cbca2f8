"""Whether a file's elements make a mesh. DOLFINx takes most of this for granted, and may corrupt memory otherwise."""

import basix.ufl
import numpy as np
from scipy.spatial import KDTree

from fegame.errors import InputError
from fegame.inputs.meshes.cells import Cells, first_alike, place
from fegame.inputs.meshes.mesh_file import TAGS_ONLY, MeshFile, check_nodes_exist

FLAT = 1e-10
"""A coordinate counts as constant if it varies by less than this share of the mesh's size: by rounding only."""


def check(file: MeshFile) -> list[str]:
    """Refuse what is no mesh, and return warnings about what is probably not the mesh that was meant."""
    if not len(file.points) and any(block.groups for block in file.blocks):
        raise InputError(f"it holds only tags, and no coordinates; {TAGS_ONLY}")
    for block in file.blocks:
        check_nodes_exist(block.nodes, file.points)
    cells = Cells(file.blocks)
    _check_geometry(cells, file.points)
    _check_topology(cells)
    if cells.shape.degree == 2:
        _check_second_order(cells)
    facet_shapes = {block.shape for block in file.blocks if block.shape.dim == cells.side_shape.dim and block.groups}
    if any(shape.vertices != cells.side_shape.vertices for shape in facet_shapes):
        raise InputError("its boundary elements have another shape than the sides of its cells")
    return _unmerged_nodes(cells, file.points)


def _check_geometry(cells: Cells, points: np.ndarray) -> None:
    """The cells must fill a line, a plane or space, so that the further coordinates can be dropped."""
    name, dim = cells.shape.name, cells.shape.dim
    used = points[np.unique(cells.nodes)]
    if not np.isfinite(used).all():
        raise InputError("a node's coordinates are not finite")
    extent = np.ptp(used, axis=0)
    rounding = FLAT * extent.max()
    if len(extent) < dim or (extent[dim:] > rounding).any():
        where, group = ("along the x-axis", "Surface") if dim == 1 else ("in the x-y plane", "Volume")
        raise InputError(
            f"its {name} cells do not lie {where}. If it holds only the facet tags of a mesh, {TAGS_ONLY}. "
            f"In Gmsh, add a Physical {group}: once there are physical groups, Gmsh saves no element outside them"
        )
    # A mesh may have a few stray nodes, such as an arc's centre. One flat side of a mesh has all the rest beside it.
    beside = np.count_nonzero((abs(points[:, dim:] - used[0, dim:]) > rounding).any(axis=1))
    if beside >= len(used):
        raise InputError(
            f"it holds only the facet tags of a mesh: its {name} elements leave out the {beside} nodes beside them; "
            f"{TAGS_ONLY}"
        )


def _check_topology(cells: Cells) -> None:
    if not np.diff(np.sort(cells.nodes)).all():
        raise InputError("a cell is degenerate: it uses the same node twice")
    if cells.cells_at_side.max() > 2:
        raise InputError("its cells overlap: three of them share a side")


def _check_second_order(cells: Cells) -> None:
    """A vertex, an edge or a quadrilateral has one node, which the cells around it share and nothing else uses."""
    entity_dofs = basix.ufl.element("Lagrange", cells.shape.name, 2).entity_dofs
    owned = []
    for entities, dofs in zip(cells.sub_entities, entity_dofs, strict=True):
        if dofs[0]:
            nodes = cells.nodes[:, dofs].ravel()
            owned.append(nodes[np.unique(first_alike(cells.nodes[:, entities].reshape(len(nodes), -1)))])
    if not np.array_equal(np.sort(np.concatenate(owned)), np.unique(cells.nodes)):
        raise InputError("its second-order cells do not agree on the nodes between their vertices")


def _unmerged_nodes(cells: Cells, points: np.ndarray) -> list[str]:
    """A seam looks like boundary, so only the boundary's vertices are compared. A slit may be meant: no error."""
    boundary = np.flatnonzero(cells.cells_at_side == 1)
    vertices, first = np.unique(cells.sides[boundary], return_index=True)
    if not len(vertices):
        return []
    cell_at_vertex = boundary[first // cells.side_shape.vertices] // cells.sides_per_cell
    distances, _ = KDTree(points[vertices]).query(points[vertices], k=2)
    doubled = vertices[distances[:, 1] <= cells.tolerances(points, cell_at_vertex)]
    if not len(doubled):
        return []
    return [
        f"{len(doubled)} coincident nodes are not merged, the first at {place(points[doubled[0], : cells.shape.dim])}. "
        "The cells on either side are not connected, and the seam counts as boundary. Unless it is meant as a slit, "
        "merge the nodes (in Gmsh, with BooleanFragments or Coherence)"
    ]
