"""Legacy DOLFIN's XML: the mesh through meshio, and the groups from its mesh functions.

meshio takes every file named like the mesh for cell data, and so fails on the facet file that dolfin-convert writes.
"""

import gzip
import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np

from fegame.errors import InputError
from fegame.inputs.files import decode, parse_xml
from fegame.inputs.meshes.cells import Cells, first_alike
from fegame.inputs.meshes.formats.elements import meshio_blocks
from fegame.inputs.meshes.formats.extras import read_with_meshio
from fegame.inputs.meshes.mesh_file import TAGS_ONLY, Block, MeshFile
from fegame.inputs.meshes.tag_arrays import TagArray, groups_from_arrays

_COMPANION = r"_(physical_region|facet_region|[^_.]+)\.xml(\.gz)?"
"""What follows the mesh's name in that of a file with its tags. With more words, it may be another mesh's."""
_HEAD = 4096
"""Enough bytes to hold a file's first elements."""


def read_dolfin_xml(path: Path) -> MeshFile:
    if is_mesh_function(path):
        raise InputError(f"it holds only tags; {TAGS_ONLY}, or as cells=this_file")
    element = parse_xml(_content(path)).find("mesh")
    if element is None:
        raise InputError("this is not a DOLFIN mesh: it has no <mesh>")
    mesh = _bare_mesh(element)

    functions = _Functions(mesh)
    for collection in element.iterfind("domains/mesh_value_collection"):
        functions.add("domains", collection)
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    for other in sorted(path.parent.iterdir()):
        if re.fullmatch(re.escape(stem) + _COMPANION, other.name) and is_mesh_function(other):
            try:
                functions.add(other.name, _function(other))
            except (ValueError, LookupError, ElementTree.ParseError) as error:
                functions.warnings.append(f"the tags in {other.name} are left out: {error}")
    tags = functions.as_file()
    return replace(tags, blocks=mesh.blocks + tags.blocks)


def is_mesh_function(path: Path) -> bool:
    return bool(re.search(r"<dolfin[^>]*>\s*<mesh_(function|value_collection)", decode(_content(path)[:_HEAD])))


def read_mesh_function(path: Path, mesh: MeshFile) -> MeshFile:
    functions = _Functions(mesh)
    functions.add(path.name, _function(path))
    return functions.as_file()


def _content(path: Path) -> bytes:
    return gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()


def _function(path: Path) -> ElementTree.Element:
    root = parse_xml(_content(path))
    collection = root.find(".//mesh_value_collection")
    return root[0] if collection is None else collection


def _bare_mesh(element: ElementTree.Element) -> MeshFile:
    if element.get("celltype") not in ("triangle", "tetrahedron"):
        raise InputError(f"meshio reads no {element.get('celltype')} cells from DOLFIN XML; save the mesh as XDMF")
    bare = ElementTree.Element("mesh", element.attrib)
    for name in ("vertices", "cells"):
        part = element.find(name)
        # meshio would leave an entry that is missing as it found it in memory.
        if part is None or sorted(int(each.attrib["index"]) for each in part) != list(range(int(part.attrib["size"]))):
            raise ValueError(f"it does not list the {name} that it announces")
        bare.append(part)
    with TemporaryDirectory() as folder:
        ElementTree.ElementTree(bare).write(Path(folder, "mesh.xml"))
        mesh = read_with_meshio("dolfin", Path(folder, "mesh.xml"))
    return MeshFile(mesh.points, meshio_blocks(mesh))


class _Functions:
    """Collects mesh functions, which name a cell or a facet by DOLFIN's number for it."""

    def __init__(self, mesh: MeshFile) -> None:
        self.points, self.cells = mesh.points, Cells(mesh.blocks)
        self.arrays: list[TagArray] = []
        self.warnings: list[str] = []
        # DOLFIN sorts each cell's vertices, and facet i is then opposite vertex i.
        vertices = np.sort(self.cells.vertices)
        self.sides = np.stack([np.delete(vertices, i, axis=1) for i in range(vertices.shape[1])], axis=1)

    def add(self, name: str, function: ElementTree.Element) -> None:
        dim, cells = int(function.attrib["dim"]), self.cells
        if dim not in (cells.shape.dim, cells.shape.dim - 1) or not len(function):
            return
        if cells.shape.vertices != cells.shape.dim + 1:
            raise InputError(f"DOLFIN's mesh functions cannot be matched to {cells.shape.name} cells")
        is_on_cells = dim == cells.shape.dim
        values = np.array([float(each.attrib["value"]) for each in function])
        if function.get("type") in ("int", "uint", "size_t"):
            values = values.clip(max=2**53).astype(np.int64)  # the largest size_t often stands for "no tag"

        if function.tag == "mesh_value_collection":
            rows = cells.cell_of_element[_indices(function, "cell_index", len(cells.cell_of_element))]
            sides = _indices(function, "local_entity", cells.sides_per_cell)
            nodes = cells.nodes[rows] if is_on_cells else self.sides[rows, sides]
        else:
            size = len(cells.cell_of_element) if is_on_cells else int(np.count_nonzero(cells.cells_at_side))
            if len(values) != size:
                raise InputError(f"it has {len(values)} values, but the mesh has {size} entities of dimension {dim}")
            values = values[np.argsort(_indices(function, "index", size))]
            nodes = cells.nodes[cells.cell_of_element] if is_on_cells else self._numbered_facets(name, values != 0)
        self.arrays.append(TagArray(name, Block(cells.shape if is_on_cells else cells.side_shape, nodes), values))

    def as_file(self) -> MeshFile:
        groups, warnings = groups_from_arrays(self.arrays)
        return MeshFile(self.points, groups, warnings=self.warnings + warnings)

    def _numbered_facets(self, name: str, is_tagged: np.ndarray) -> np.ndarray:
        """The facets in DOLFIN's order, which the file does not state.

        Its later versions sort them by their vertices, and its earlier ones take them as the cells bring them up.
        A wrong order scatters the tags over the domain, so the right one puts more of them on the boundary.
        """
        sides = self.sides.reshape(-1, self.sides.shape[2])
        first, cells_at_facet = np.unique(first_alike(sides), return_counts=True)
        as_met, is_boundary = sides[first], cells_at_facet == 1
        orders = [np.lexsort(as_met.T[::-1]), np.arange(len(as_met))]
        on_boundary = [np.count_nonzero(is_boundary[order] & is_tagged) for order in orders]
        order = orders[int(np.argmax(on_boundary))]
        # It is beyond doubt if only one order has all tags on the boundary, or all the boundary tagged.
        if is_tagged.any() and on_boundary.count(min(is_tagged.sum(), is_boundary.sum())) != 1:
            self.warnings.append(
                f"{name} numbers the facets in an order that depends on DOLFIN's version, and its tags leave that "
                "order in doubt; check where the facet groups lie, or save them as XDMF"
            )
        return as_met[order]


def _indices(function: ElementTree.Element, attribute: str, size: int) -> np.ndarray:
    indices = np.array([int(each.attrib[attribute]) for each in function])
    if not 0 <= indices.min() <= indices.max() < size:
        raise InputError(f"its {attribute} goes beyond the {size} that the mesh has; it belongs to another mesh")
    return indices
