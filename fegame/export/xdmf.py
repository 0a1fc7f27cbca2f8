"""A result as XDMF, for ParaView.

DOLFINx's writer wants the geometry's degree, and gives each field a grid of its own. Here all fields share one grid, so
that ParaView's filters can combine them.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np
from dolfinx import fem

from fegame.core import checks
from fegame.core.game import Game
from fegame.core.internals import internals
from fegame.core.vectors import Profile
from fegame.errors import InputError
from fegame.mpi import runtime
from fegame.mpi.files import write_on_root
from fegame.pde.game import PDEGame, discretisation
from fegame.pde.statistics import state_statistics
from fegame.pde.subcells import subcells

_TOPOLOGIES = {
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}


def export(game: Game, x: Profile, path: str | PathLike[str], *, status: str) -> None:
    """Collective. The run's `status` names the grid."""
    file = checks.path("path", path)
    if not isinstance(game, PDEGame):
        raise InputError("export needs a PDEGame; this game has no mesh, and its arrays are in result.strategies")
    if file.suffix.lower() != ".xdmf":
        raise InputError(f"path must end in .xdmf, not {file.name!r}")
    with runtime.one_blas_thread():
        statistics = state_statistics(game, x)
    controls = internals(game).exchange.export_strategies(x)
    fields = {control.name: control.x.array for control in controls} | {
        "state_mean": statistics.mean,
        "state_std": statistics.std,
        "violation_frequency": statistics.violation_frequency,
        "binding_frequency": statistics.binding_frequency,
    }
    write_on_root(game.comm, file, lambda file: write(file, discretisation(game).model.space, fields, status))


def arrays_file(path: Path) -> Path:
    """Not NAME.h5, which may be a saved result. In XDMF, a colon ends a file's name."""
    return path.with_name(f"{path.name.replace(':', '_')}.h5")


def write(path: Path, space: fem.FunctionSpace, fields: Mapping[str, np.ndarray], status: str) -> None:
    cells = np.concatenate(subcells(space))
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name=status, GridType="Uniform")
    kind = _TOPOLOGIES[space.mesh.topology.cell_name()]
    sizes = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
    # Opened first, so that a failure leaves no earlier description beside the new arrays.
    with path.open("wb") as description:
        arrays_file(path).unlink(missing_ok=True)  # A viewer may hold a lock on it.
        with h5py.File(arrays_file(path), "w", locking=False) as arrays:  # Some file systems have no locks.
            _store(arrays, "cells", cells, SubElement(grid, "Topology", sizes, TopologyType=kind))
            _store(arrays, "points", space.tabulate_dof_coordinates(), SubElement(grid, "Geometry", GeometryType="XYZ"))
            for name, values in fields.items():
                attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
                _store(arrays, name, values, attribute)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(description, encoding="utf-8", xml_declaration=True)


def _store(arrays: h5py.File, name: str, values: np.ndarray, parent: Element) -> None:
    arrays[name] = values
    SubElement(
        parent,
        "DataItem",
        Format="HDF",
        DataType="Float" if values.dtype.kind == "f" else "Int",
        Precision=str(values.itemsize),
        Dimensions=" ".join(map(str, values.shape)),
    ).text = f"{Path(arrays.filename).name}:/{name}"
