"""From the elements of a file to a DOLFINx mesh and its groups."""

from collections import defaultdict

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh

from fegame import compat
from fegame.errors import InputError
from fegame.inputs.meshes.groups import STRAY, Groups
from fegame.inputs.meshes.mesh_file import Block, MeshFile, Shape


def build(file: MeshFile) -> tuple[mesh.Mesh, Groups, Groups]:
    """The mesh, its groups of cells and its groups of facets."""
    blocks = [block for block in file.blocks if len(block.nodes)]
    shape = _cell_shape(blocks)
    cell_blocks = [block for block in blocks if block.shape == shape]
    facet_blocks = [block for block in blocks if block.shape.dim == shape.dim - 1 and block.groups]

    # A cell is listed again for each further group that holds it, and a node may belong to no cell.
    listed = np.concatenate([block.nodes for block in cell_blocks])
    first, cell_of_listed = np.unique(_first_alike(listed[:, : shape.vertices]), return_inverse=True)
    cells = listed[first]
    _check_cells(cells, shape)
    used, renumbered = np.unique(cells, return_inverse=True)
    element = basix.ufl.element("Lagrange", shape.name, shape.degree, shape=(shape.dim,))
    domain = compat.create_mesh(renumbered.reshape(cells.shape), _flatten(file.points[used], shape), element)
    domain.topology.create_connectivity(shape.dim - 1, shape.dim)

    def groups(dim: int, blocks: list[Block], entities: np.ndarray) -> Groups:
        names = {number: name for (group_dim, number), name in file.names.items() if group_dim == dim}
        return Groups(domain, dim, _members(blocks, entities), names)

    file_order = np.asarray(domain.topology.original_cell_index)
    return (
        domain,
        groups(shape.dim, cell_blocks, np.argsort(file_order)[cell_of_listed]),
        groups(shape.dim - 1, facet_blocks, _locate_facets(domain, cells[file_order, : shape.vertices], facet_blocks)),
    )


def _cell_shape(blocks: list[Block]) -> Shape:
    dim = max((block.shape.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("it holds no cells; generate the mesh before saving it")
    shapes = {block.shape for block in blocks if block.shape.dim == dim}
    if len(shapes) > 1:
        found = " and ".join(sorted(f"{shape.name} ({shape.nodes} nodes)" for shape in shapes))
        raise InputError(f"it mixes {found} cells; mesh the domain with one kind")
    return shapes.pop()


def _check_cells(cells: np.ndarray, shape: Shape) -> None:
    """DOLFINx takes these for granted, and may corrupt memory otherwise."""
    if not np.diff(np.sort(cells)).all():
        raise InputError("a cell is degenerate: it uses the same node twice")
    sub_entities = basix.topology(basix.CellType[shape.name])
    sides = cells[:, sub_entities[-2]].reshape(-1, len(sub_entities[-2][0]))
    if np.bincount(_first_alike(sides)).max() > 2:
        raise InputError("its cells overlap: three of them share a side")
    if shape.degree == 1:
        return
    # A vertex, an edge or a quadrilateral has one node, which the cells around it share and nothing else uses.
    owned = []
    for entities, dofs in zip(sub_entities, basix.ufl.element("Lagrange", shape.name, 2).entity_dofs, strict=True):
        if dofs[0]:
            nodes = cells[:, dofs].ravel()
            owned.append(nodes[np.unique(_first_alike(cells[:, entities].reshape(len(nodes), -1)))])
    if not np.array_equal(np.sort(np.concatenate(owned)), np.unique(cells)):
        raise InputError("its second-order cells do not agree on the nodes between their vertices")


def _flatten(points: np.ndarray, shape: Shape) -> np.ndarray:
    """Drop the coordinates that a file stores although they do not vary."""
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite")
    extent = np.ptp(points, axis=0)
    if len(extent) < shape.dim or (extent[shape.dim :] > 1e-10 * extent.max()).any():
        place, group = ("along the x-axis", "Surface") if shape.dim == 1 else ("in the x-y plane", "Volume")
        raise InputError(
            f"its {shape.name} cells do not lie {place}. If they are only the boundary, add a Physical {group}: "
            "once there are physical groups, Gmsh saves no element outside them"
        )
    return np.ascontiguousarray(points[:, : shape.dim], dtype=np.float64)


def _locate_facets(domain: mesh.Mesh, cell_nodes: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """The facet that each element of the blocks is. `cell_nodes` are the file's nodes at each cell's vertices."""
    topology = domain.topology
    node_of_vertex = np.empty(topology.index_map(0).size_local, np.int64)
    node_of_vertex[topology.connectivity(topology.dim, 0).array] = cell_nodes.ravel()
    topology.create_connectivity(topology.dim - 1, 0)
    vertices = topology.connectivity(topology.dim - 1, 0)
    facets = node_of_vertex[vertices.array].reshape(vertices.num_nodes, -1)
    if any(block.shape.vertices != facets.shape[1] for block in blocks):
        raise InputError("its boundary elements have another shape than the sides of its cells")

    elements = np.concatenate([facets[:0], *(block.nodes[:, : facets.shape[1]] for block in blocks)])
    near = np.flatnonzero(np.isin(facets, elements).all(axis=1))
    match = _first_alike(np.concatenate([facets[near], elements]))[len(near) :]
    return np.append(near, STRAY)[match.clip(max=len(near))]


def _first_alike(rows: np.ndarray) -> np.ndarray:
    """For each row, the first one that has the same entries in any order."""
    rows = np.sort(rows)
    order = np.lexsort(rows.T)
    is_new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
    first = np.empty_like(order)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def _members(blocks: list[Block], entities: np.ndarray) -> dict[int, np.ndarray]:
    """Each group's entities, given the entity of every element of the blocks."""
    parts = defaultdict(list)
    for block in blocks:
        part, entities = np.split(entities, [len(block.nodes)])
        for group in block.groups:
            parts[group].append(part)
    return {group: np.concatenate(part) for group, part in parts.items()}
