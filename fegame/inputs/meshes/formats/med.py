"""Salome's MED, through meshio. Each element or node is in one numbered family, and each family in named groups."""

from dataclasses import replace
from io import BytesIO
from pathlib import Path

import h5py
import numpy as np

from fegame.errors import InputError
from fegame.inputs.files import decode
from fegame.inputs.meshes.cells import facets_of_node_sets
from fegame.inputs.meshes.formats.elements import meshio_blocks
from fegame.inputs.meshes.formats.extras import read_with_meshio
from fegame.inputs.meshes.mesh_file import Group, MeshFile, split_by_group

_UNKNOWN_TO_MESHIO = {"QU9": "9-node quadrilaterals", "H27": "27-node hexahedra"}


def read_med(path: Path) -> MeshFile:
    copy = BytesIO(path.read_bytes())
    try:
        with h5py.File(copy, "r+") as file:
            groups_of_family = _simplify(file)
    except (OSError, RuntimeError) as error:
        raise InputError(f"this is not a MED file, or it is damaged or truncated: {error}") from None
    mesh = read_with_meshio("med", copy)

    blocks = meshio_blocks(mesh)
    for block, families in zip(list(blocks), mesh.cell_data.get("cell_tags", []), strict=False):
        for family in split_by_group(block.shape, block.nodes, families, no_group=0):
            names = [name for number in family.groups for name in groups_of_family.get(number, [])]
            blocks.append(replace(family, groups=(*family.groups, *names)))

    node_families = mesh.point_data.get("point_tags", np.empty(0, int))
    families_of: dict[Group, list[int]] = {}
    for number in np.unique(node_families[node_families != 0]).tolist():
        for group in groups_of_family.get(number) or [number]:
            families_of.setdefault(group, []).append(number)
    node_sets = {group: np.flatnonzero(np.isin(node_families, numbers)) for group, numbers in families_of.items()}
    return MeshFile(mesh.points, [*blocks, *facets_of_node_sets(blocks, node_sets)])


def _simplify(file: h5py.File) -> dict[Group, list[Group]]:
    """Take out the fields and the families, and return each family's groups.

    meshio fails on a family that is in no group, on a name that is not ASCII, and if only some shapes have families.
    """
    paths: list[str] = []
    file.visit(paths.append)
    groups_of_family: dict[Group, list[Group]] = {}
    for path in paths:
        folder, _, name = path.rpartition("/")
        if folder.endswith("/MAI") and name in _UNKNOWN_TO_MESHIO:
            raise InputError(f"meshio reads no {_UNKNOWN_TO_MESHIO[name]} from MED files; save the mesh as .msh")
        if folder.endswith("/MAI") and "FAM" not in file[path]:
            file[path]["FAM"] = np.zeros(file[path]["NOD"].attrs["NBR"], int)
        if folder.endswith(("/ELEME", "/NOEUD")):
            family = file[path]
            names = family["GRO/NOM"][()] if "GRO" in family else []
            spelt = [decode(row.tobytes().partition(b"\0")[0]).strip() for row in names]
            groups_of_family[int(family.attrs["NUM"])] = list(dict.fromkeys(spelt))
            del file[path]
    if "CHA" in file:
        del file["CHA"]
    return groups_of_family
