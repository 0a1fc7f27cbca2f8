"""Which reader takes which file. A new format needs one function from a path to a `MeshFile`, and an entry here."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError

from fegame.errors import InputError
from fegame.inputs.meshes.formats.abaqus import read_abaqus
from fegame.inputs.meshes.formats.dolfin_xml import is_mesh_function, read_dolfin_xml, read_mesh_function
from fegame.inputs.meshes.formats.exodus import read_exodus
from fegame.inputs.meshes.formats.geo import read_geo
from fegame.inputs.meshes.formats.med import read_med
from fegame.inputs.meshes.formats.msh import read_msh
from fegame.inputs.meshes.formats.vtu import read_vtu
from fegame.inputs.meshes.formats.xdmf import read_xdmf
from fegame.inputs.meshes.mesh_file import MeshFile

READERS: dict[tuple[str, ...], Callable[[Path], MeshFile]] = {
    (".msh", ".msh2", ".msh4"): read_msh,
    (".geo",): read_geo,
    (".xdmf", ".xmf"): read_xdmf,
    (".vtu",): read_vtu,
    (".inp",): read_abaqus,
    (".med",): read_med,
    (".exo", ".e", ".ex2", ".exii", ".g", ".gen"): read_exodus,
    (".xml", ".xml.gz"): read_dolfin_xml,
}


def read_file(path: Path) -> MeshFile:
    reader = _reader(path)
    if not path.stat().st_size:
        raise InputError("the file is empty")
    with _reporting_damage():
        return reader(path)


def read_tags(path: Path, mesh: MeshFile) -> MeshFile:
    """A further file for `mesh`. Only DOLFIN's mesh functions cannot be read without it."""
    with _reporting_damage():
        if _reader(path) is read_dolfin_xml and is_mesh_function(path):
            return read_mesh_function(path, mesh)
    return read_file(path)


def _reader(path: Path) -> Callable[[Path], MeshFile]:
    for endings, reader in READERS.items():
        if path.name.lower().endswith(endings):
            return reader
    known = ", ".join(endings[0] for endings in READERS)
    raise InputError(f"a mesh must be a Gmsh file or another whose name ends in one of {known}")


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, ParseError, EOFError, zlib.error) as error:
        raise InputError(f"the file is damaged or truncated: {error}") from None
