"""Groups from formats that have none, and store arrays with a value for each element instead."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fegame.errors import InputError
from fegame.inputs.meshes.mesh_file import Block, are_whole, split_by_group

_GMSH_GROUPS = "gmsh:physical"
_BOOKKEEPING = ("gmsh:geometrical", "vtk")
"""How the names begin of integer arrays that programs add for their own use."""


class TagArray(NamedTuple):
    """An array's values on a block. One name may recur on several blocks."""

    name: str
    block: Block
    values: np.ndarray


def groups_from_arrays(arrays: Sequence[TagArray]) -> tuple[list[Block], list[str]]:
    """A block for each group, and warnings."""
    blocks: list[Block] = []
    warnings = []
    for dim in sorted({array.block.shape.dim for array in arrays}):
        tags = _tags_among([array for array in arrays if array.block.shape.dim == dim])
        if clash := _shared_number(tags):
            if tags[0].values.dtype.kind != "f":
                raise InputError(f"{clash}; keep one")
            warnings.append(f"{clash}, so neither gives groups; store the one that should as integers")
            continue
        for name, block, values in tags:
            no_group = 0 if name == _GMSH_GROUPS else None
            blocks += split_by_group(block.shape, block.nodes, values.ravel(), no_group=no_group)
    return blocks, warnings


def _tags_among(arrays: list[TagArray]) -> list[TagArray]:
    """Gmsh's groups, else the arrays of integers, else those of whole floats, which might as well be coefficients."""
    scalars = [each for each in arrays if each.values.size == len(each.values) and each.values.dtype.kind in "iuf"]
    others = {each.name for each in scalars if each.name.startswith(_BOOKKEEPING) or not are_whole(each.values)}
    whole = [each for each in scalars if each.name not in others]
    from_gmsh = [each for each in whole if each.name == _GMSH_GROUPS]
    return from_gmsh or [each for each in whole if each.values.dtype.kind != "f"] or whole


def _shared_number(arrays: list[TagArray]) -> str | None:
    owners: dict[int, str] = {}
    for name, _, values in arrays:
        for number in np.unique(values).tolist():
            if (other := owners.setdefault(number, name)) != name:
                return f"the tags {other!r} and {name!r} both use the number {int(number)}"
    return None
