"""From the elements of a file to a DOLFINx mesh and its groups."""

from collections import defaultdict

import basix.ufl
import numpy as np
from dolfinx import mesh

from fegame import compat
from fegame.inputs.meshes.cells import Cells, first_alike
from fegame.inputs.meshes.groups import STRAY, Groups
from fegame.inputs.meshes.mesh_file import Block, Group, MeshFile


def build(file: MeshFile) -> tuple[mesh.Mesh, Groups, Groups]:
    """The mesh, its groups of cells and its groups of facets. The file must have passed `checks.check`."""
    cells = Cells(file.blocks)
    shape = cells.shape
    facet_blocks = [block for block in file.blocks if block.shape.dim == shape.dim - 1 and block.groups]

    used, renumbered = np.unique(cells.nodes, return_inverse=True)  # a node may belong to no cell
    points = np.ascontiguousarray(file.points[used, : shape.dim], dtype=np.float64)
    element = basix.ufl.element("Lagrange", shape.name, shape.degree, shape=(shape.dim,))
    domain = compat.create_mesh(renumbered.reshape(cells.nodes.shape), points, element)
    domain.topology.create_connectivity(shape.dim - 1, shape.dim)

    def groups(dim: int, blocks: list[Block], entities: np.ndarray) -> Groups:
        names = {number: name for (group_dim, number), name in file.names.items() if group_dim == dim}
        return Groups(domain, dim, _members(blocks, entities), names)

    file_order = np.asarray(domain.topology.original_cell_index)
    return (
        domain,
        groups(shape.dim, cells.blocks, np.argsort(file_order)[cells.cell_of_element]),
        groups(shape.dim - 1, facet_blocks, _locate_facets(domain, cells.vertices[file_order], facet_blocks)),
    )


def _locate_facets(domain: mesh.Mesh, cell_nodes: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """The facet that each element of the blocks is. `cell_nodes` are the file's nodes at each cell's vertices."""
    topology = domain.topology
    node_of_vertex = np.empty(topology.index_map(0).size_local, np.int64)
    node_of_vertex[topology.connectivity(topology.dim, 0).array] = cell_nodes.ravel()
    topology.create_connectivity(topology.dim - 1, 0)
    vertices = topology.connectivity(topology.dim - 1, 0)
    facets = node_of_vertex[vertices.array].reshape(vertices.num_nodes, -1)

    elements = np.concatenate([facets[:0], *(block.vertices for block in blocks)])
    near = np.flatnonzero(np.isin(facets, elements).all(axis=1))
    match = first_alike(np.concatenate([facets[near], elements]))[len(near) :]
    return np.append(near, STRAY)[match.clip(max=len(near))]


def _members(blocks: list[Block], entities: np.ndarray) -> dict[Group, np.ndarray]:
    """Each group's entities, given the entity of every element of the blocks."""
    parts = defaultdict(list)
    for block in blocks:
        part, entities = np.split(entities, [len(block.nodes)])
        for group in block.groups if len(part) else ():
            parts[group].append(part)
    return {group: np.concatenate(part) for group, part in parts.items()}
