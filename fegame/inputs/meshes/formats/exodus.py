"""Exodus II, through netCDF4. Element blocks are the cell groups, and side sets and node sets the facet groups.

meshio's reader is no help here: it drops the blocks' numbers and names and all side sets, and fails on TETRA4.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fegame.errors import InputError
from fegame.inputs.files import decode
from fegame.inputs.meshes.cells import facets_of_node_sets
from fegame.inputs.meshes.formats.elements import ordered_block, side_blocks
from fegame.inputs.meshes.formats.extras import import_extra
from fegame.inputs.meshes.mesh_file import ONE_PIECE, Block, Group, MeshFile, Shape, find_shape

_NAMES = {
    ("SPHERE", "CIRCLE"): "point",
    ("BAR", "BEAM", "TRUSS", "EDGE"): "interval",
    ("TRI",): "triangle",
    ("QUAD", "SHELL"): "quadrilateral",
    ("TET",): "tetrahedron",
    ("HEX",): "hexahedron",
}
_SIDES = {
    "interval": [[1], [2]],
    "triangle": [[1, 2], [2, 3], [3, 1]],
    "quadrilateral": [[1, 2], [2, 3], [3, 4], [4, 1]],
    "tetrahedron": [[1, 2, 4], [2, 3, 4], [1, 3, 4], [1, 2, 3]],
    "hexahedron": [[1, 2, 5, 6], [2, 3, 6, 7], [3, 4, 7, 8], [1, 4, 5, 8], [1, 2, 3, 4], [5, 6, 7, 8]],
}
_SHELL_FACES = 2
"""A shell's first sides are its two faces, and its edges follow."""


class _Set(NamedTuple):
    """An element block, a side set or a node set. `place` ends the names of its variables."""

    place: int
    number: int
    name: str


class _Elements(NamedTuple):
    spelling: str
    shape: Shape
    nodes: np.ndarray


def read_exodus(path: Path) -> MeshFile:
    netcdf = import_extra("netCDF4", "meshio")
    content = path.read_bytes()
    try:
        # From memory, a truncated file is an error. From disk, netCDF would fill it up with zeros.
        with netcdf.Dataset(path.name, memory=content) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            return _read(file)
    except (OSError, RuntimeError, AttributeError) as error:
        raise InputError(f"this is not an Exodus file, or it is damaged or truncated: {error}") from None


def _read(file: Any) -> MeshFile:
    axes = [file[name][:] for name in ("coordx", "coordy", "coordz") if name in file.variables]
    points = np.array(axes or file["coord"][:], np.float64).T

    blocks, names, elements = [], {}, []
    for each in _sets(file, "eb", "connect"):
        elements.append(_elements(file[f"connect{each.place}"]))
        _, shape, nodes = elements[-1]
        blocks.append(replace(ordered_block(shape, nodes, points), groups=(each.number,)))
        names[shape.dim, each.number] = each.name
    facet_dim = max((block.shape.dim for block in blocks), default=0) - 1

    side_sets = _sets(file, "ss", "elem_ss")
    blocks += _side_set_blocks(file, side_sets, elements, in_space=points.shape[1] == 3)
    names |= {(facet_dim, each.number): each.name for each in side_sets}

    node_sets: dict[Group, np.ndarray] = {}
    taken = {name for (dim, _), name in names.items() if dim == facet_dim and name}
    for each in _sets(file, "ns", "node_ns"):
        if each.name in taken:
            continue
        group: Group = each.number
        if (facet_dim, each.number) in names:  # node sets are numbered apart from side sets
            group = each.name or f"nodeset {each.number}"
        names.setdefault((facet_dim, each.number), each.name)
        node_sets[group] = file[f"node_ns{each.place}"][:] - 1
    blocks += list(facets_of_node_sets(blocks, node_sets))

    is_piece = "num_processors" in file.dimensions and len(file.dimensions["num_processors"]) > 1
    warnings = [f"it was written for several processors, so {ONE_PIECE}"] if is_piece else []
    return MeshFile(points, blocks, {key: name for key, name in names.items() if name}, warnings)


def _sets(file: Any, kind: str, prefix: str) -> list[_Set]:
    """The sets of a kind that are not empty, and so have a variable whose name begins with `prefix`."""
    places = sorted(int(rest) for name in file.variables if (rest := name.removeprefix(prefix)).isdigit())
    numbers = (
        file[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in file.variables else range(1, 1 + max(places or [0]))
    )
    names = file[f"{kind}_names"][:] if f"{kind}_names" in file.variables else np.zeros((len(numbers), 1), "S1")
    spelt = [decode(row.tobytes().partition(b"\0")[0]).strip() for row in names]
    return [_Set(place, numbers[place - 1], spelt[place - 1]) for place in places]


def _elements(variable: Any) -> _Elements:
    spelling, nodes = variable.elem_type.upper(), variable[:].astype(np.int64) - 1
    name = next((name for starts, name in _NAMES.items() if spelling.startswith(starts)), spelling)
    return _Elements(spelling, find_shape(name, nodes.shape[1], spelling), nodes)


def _side_set_blocks(file: Any, side_sets: list[_Set], elements: list[_Elements], *, in_space: bool) -> Iterator[Block]:
    """A side set lists elements, which are counted through all blocks, and a side of each."""
    listed = [(file[f"elem_ss{each.place}"][:] - 1, file[f"side_ss{each.place}"][:]) for each in side_sets]
    starts = np.cumsum([0, *(len(each.nodes) for each in elements)])
    if any(((rows < 0) | (rows >= starts[-1])).any() for rows, _ in listed):
        raise InputError("a side set uses an element that the file does not define")
    # Exodus counts a triangle in space as a shell, but not every program does: then it uses sides 1 or 2 and no 4 or 5.
    used = {side for _, sides in listed for side in np.unique(sides).tolist()}
    triangles_are_shells = in_space and (bool(used & {4, 5}) or not used & {1, 2})

    for (spelling, shape, nodes), start in zip(elements, starts, strict=False):
        is_shell = "SHELL" in spelling or (shape.name == "triangle" and triangles_are_shells)
        faces = _SHELL_FACES if is_shell else 0
        for each, (rows, sides) in zip(side_sets, listed, strict=True):
            here = (start <= rows) & (rows < start + len(nodes))
            is_face = (sides >= 1) & (sides <= faces)
            chosen = here & ~is_face
            yield from side_blocks(shape, nodes[rows[chosen] - start], sides[chosen] - faces, _SIDES, each.number)
