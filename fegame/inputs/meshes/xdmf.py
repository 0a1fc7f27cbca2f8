"""XDMF as DOLFINx writes it, with a grid per set of tags, and as meshio does, with one grid of mixed elements.

Neither library reads the other's layout in full.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from fegame.errors import InputError
from fegame.inputs.meshes.mesh_file import SHAPES, SUPPORTED, VTK_ORDER, Block, MeshFile, Shape, split_by_group

_SHAPES: dict[int | str, Shape] = {key: shape for shape in SHAPES for key in (shape.xdmf_code, shape.xdmf_name)}


def read_xdmf(path: Path) -> MeshFile:
    root = ElementTree.parse(path).getroot()
    geometries = {(item.text or "").strip(): item for item in root.iterfind(".//Grid/Geometry/DataItem")}
    if len(geometries) != 1:
        raise InputError(f"it must hold one mesh, but holds {len(geometries)}")
    points = _array(geometries.popitem()[1], path.parent)

    blocks = []
    owners: dict[tuple[int, int], str] = {}
    for grid in root.iterfind(".//Grid[Topology]"):
        tag_sets = dict(_tag_sets(grid, path.parent))
        for shape, nodes, rows in _elements(grid.findall("Topology")[0], path.parent):
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
                raise InputError("an element uses a node that the file does not define")
            nodes = shape.reorder(nodes, VTK_ORDER)
            blocks.append(Block(shape, nodes))
            for name, tags in tag_sets.items():
                blocks += split_by_group(shape, nodes, tags[rows], no_group=0 if name == "gmsh:physical" else None)
                for group in np.unique(tags[rows]).tolist():
                    if (other := owners.setdefault((shape.dim, group), name)) != name:
                        raise InputError(f"the tags {other!r} and {name!r} both use the number {group}; keep one")
    return MeshFile(points, blocks)


def _tag_sets(grid: ElementTree.Element, folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The grid's attributes that hold one integer per element."""
    attributes = {attribute.get("Name", ""): attribute for attribute in grid.iterfind("Attribute[@Center='Cell']")}
    for name in ["gmsh:physical"] if "gmsh:physical" in attributes else attributes:
        values = _array(attributes[name].findall("DataItem")[0], folder)
        if name != "gmsh:geometrical" and values.dtype.kind in "iu" and values.size == len(values):
            yield name, values.ravel()


def _elements(topology: ElementTree.Element, folder: Path) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
    """For each shape: the nodes of its elements, and their places in the grid."""
    values = _array(topology.findall("DataItem")[0], folder).astype(np.int64).ravel()
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind != "mixed":
        nodes = values.reshape(-1, _shape(kind).nodes)
        yield _shape(kind), nodes, np.arange(len(nodes))
        return
    found = defaultdict(list)
    at = row = 0
    while at < len(values):
        shape = _shape(int(values[at]))
        at += 2 if shape.xdmf_name.startswith("poly") else 1  # these give their number of nodes too
        found[shape.xdmf_code].append((at, row))
        at, row = at + shape.nodes, row + 1
    for code, places in found.items():
        starts, rows = np.transpose(places)
        yield _shape(code), values[np.add.outer(starts, np.arange(_shape(code).nodes))], rows


def _shape(key: int | str) -> Shape:
    if key not in _SHAPES:
        raise InputError(f"XDMF's element type {key!r} is not supported; {SUPPORTED}")
    return _SHAPES[key]


def _array(item: ElementTree.Element, folder: Path) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "HDF":
        name, _, dataset = text.rpartition(":")
        try:
            with h5py.File(folder / name, "r") as file:
                return file[dataset][()]
        except (OSError, KeyError) as error:
            raise InputError(f"its data, {dataset} in {folder / name}, cannot be read: {error}") from None
    if storage != "XML":
        raise InputError(f"its data is stored as {storage!r}; write it as HDF5 or XML")
    values = np.array(text.split(), float).reshape([int(size) for size in item.attrib["Dimensions"].split()])
    # DOLFINx states no type for tags, but writes them without the decimal point that its real numbers have.
    stated = item.get("DataType", item.get("NumberType", "Float" if "." in text else "Int"))
    return values if stated == "Float" else values.astype(np.int64)
