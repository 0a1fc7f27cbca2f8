"""VTK's unstructured grids, through meshio. Cell arrays of whole numbers are the groups."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fegame.errors import InputError
from fegame.inputs.files import decode
from fegame.inputs.meshes.formats.elements import meshio_blocks
from fegame.inputs.meshes.formats.extras import read_with_meshio
from fegame.inputs.meshes.mesh_file import ONE_PIECE, SUPPORTED, MeshFile
from fegame.inputs.meshes.tag_arrays import TagArray, groups_from_arrays

_DUPLICATE_CELL = 1
"""The bit of vtkGhostType that marks a cell which belongs to another piece."""


def read_vtu(path: Path) -> MeshFile:
    content = path.read_bytes()
    if not re.search(rb"""encoding=["']raw""", content):  # all text, so an editor may have saved it in its own way
        content = re.sub(r"^<\?xml.*?\?>", "", decode(content).strip()).encode()
    pieces = re.findall(rb"""<Piece\s[^>]*NumberOfCells\s*=\s*["']\s*(\d+)""", content)
    if len(pieces) > 1:  # meshio would keep only the last one's cells
        raise InputError(f"it is partitioned into {len(pieces)} pieces; save it whole (in ParaView, Clean to Grid)")
    with TemporaryDirectory() as folder:
        # meshio refuses versions after 1.0. They differ in the order of curved cells' nodes, which is not relied on.
        copy = Path(folder, "mesh.vtu")
        copy.write_bytes(re.sub(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""", rb"\g<1>1.0", content, count=1))
        mesh = read_with_meshio("vtu", copy)

    blocks = meshio_blocks(mesh)
    if pieces and sum(len(block.nodes) for block in blocks) != int(pieces[0]):  # meshio skips what it does not know
        raise InputError(f"some of its cells are of a type that is not supported; {SUPPORTED}")
    arrays = [
        TagArray(name, block, values)
        for name, per_block in mesh.cell_data.items()
        for block, values in zip(blocks, per_block, strict=True)
    ]
    groups, warnings = groups_from_arrays(arrays)
    if any(np.any(ghosts & _DUPLICATE_CELL) for ghosts in mesh.cell_data.get("vtkGhostType", [])):
        warnings.append(f"it has ghost cells, so {ONE_PIECE}")
    return MeshFile(mesh.points.astype(np.float64), blocks + groups, warnings=warnings)
