"""A user's mesh, with measures and facets by physical group."""

import os
from pathlib import Path
from xml.etree.ElementTree import ParseError

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from fegame.errors import InputError
from fegame.inputs.files import reading
from fegame.inputs.meshes.building import build
from fegame.inputs.meshes.groups import Groups
from fegame.inputs.meshes.mesh_file import MeshFile
from fegame.inputs.meshes.msh import read_msh
from fegame.inputs.meshes.xdmf import read_xdmf
from fegame.mpi.parallel import on_root, shared_failure

_READERS = {".msh": read_msh, ".msh2": read_msh, ".msh4": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


class TaggedMesh:
    """A whole `mesh` on this rank with its `cell_tags` and `facet_tags`. Groups go by name or by number."""

    def __init__(self, domain: mesh.Mesh, cells: Groups, facets: Groups) -> None:
        self.mesh, self.cell_tags, self.facet_tags = domain, cells.tags, facets.tags
        self._cells, self._facets = cells, facets

    def dx(self, *groups: str | int) -> ufl.Measure:
        """The measure on the cells of these groups, or on all cells."""
        return self._measure("dx", self._cells, groups)

    def ds(self, *groups: str | int) -> ufl.Measure:
        """The measure on the boundary facets of these groups, or on the whole boundary."""
        for group in groups:
            if not np.isin(self.facets(group), self.facets()).any():
                raise InputError(f"group {group!r} lies inside the domain, but ds integrates over the boundary only")
        return self._measure("ds", self._facets, groups)

    def facets(self, *groups: str | int) -> np.ndarray:
        """The facets of these groups, or of the whole boundary, as `fem.locate_dofs_topological` takes them."""
        return self._facets.entities_of(groups) if groups else mesh.exterior_facet_indices(self.mesh.topology)

    def _measure(self, kind: str, known: Groups, groups: tuple[str | int, ...]) -> ufl.Measure:
        everywhere = ufl.Measure(kind, domain=self.mesh, subdomain_data=known.tags)
        tags = known.tags_of(groups)
        return everywhere(tags[0] if len(tags) == 1 else tags) if groups else everywhere

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells = f"{topology.index_map(topology.dim).size_local} {topology.cell_name()} cells"
        return f"<{topology.dim}D mesh of {cells}; cell groups: {self._cells}; facet groups: {self._facets}>"


def read_mesh(path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a Gmsh (.msh) or XDMF file on rank 0 of `comm`, and give every rank the whole mesh. Collective."""
    with reading(path) as file:
        content = on_root(comm, lambda: _parse(file))
        with shared_failure(comm):
            try:
                return TaggedMesh(*build(content))
            except RuntimeError as error:
                raise InputError(f"DOLFINx cannot make a mesh of its cells: {error}") from None


def _parse(path: Path) -> MeshFile:
    if path.suffix.lower() not in _READERS:
        raise InputError("a mesh must be a Gmsh file (.msh) or an XDMF file (.xdmf)")
    try:
        return _READERS[path.suffix.lower()](path)
    except InputError:
        raise
    except (ValueError, LookupError, ParseError) as error:
        raise InputError(f"the file is damaged or truncated: {error}") from None
