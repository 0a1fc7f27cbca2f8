"""Write small mesh files, and measure what was read from them."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh

DATA = Path(__file__).parents[1] / "data" / "inputs"


def sizes(domain, *measures):
    """The integral of one by each measure, all from a single form."""
    switches = fem.Constant(domain.mesh, np.zeros(len(measures)))
    form = fem.form(sum(switches[i] * measure for i, measure in enumerate(measures)))
    values = []
    for row in np.eye(len(measures)):
        switches.value = row
        values.append(fem.assemble_scalar(form))
    return values


def midpoints(domain, dim, entities):
    domain.mesh.topology.create_connectivity(dim, domain.mesh.topology.dim)
    return mesh.compute_midpoints(domain.mesh, dim, entities)


def write_msh(folder, points, elements):
    """A file of version 2.2. An element is its type, its group and its nodes."""
    nodes = [" ".join(map(str, (label, *point))) for label, point in enumerate(points, 1)]
    rows = [" ".join(map(str, (label, kind, 1, *rest))) for label, (kind, *rest) in enumerate(elements, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    path = folder / "mesh.msh"
    path.write_text("\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements"])))
    return path


def write_xdmf(path, domain, *tag_sets, encoding=io.XDMFFile.Encoding.HDF5):
    with io.XDMFFile(MPI.COMM_SELF, path, "w", encoding=encoding) as file:
        file.write_mesh(domain)
        for index, tags in enumerate(tag_sets):
            tags.name = f"tags{index}"
            file.write_meshtags(tags, domain.geometry)
    return path


def centres(domain, kind, *groups):
    """The sorted midpoints of what the measure "dx", "ds" or "dS" of these groups is tagged with. Compiles nothing."""
    measure = getattr(domain, kind)(*groups)
    tags = measure.subdomain_data()
    found = midpoints(domain, tags.dim, tags.indices[np.isin(tags.values, measure.subdomain_id())])
    return sorted(found[:, : domain.mesh.geometry.dim].round(6).tolist())


def write_grid(path, points, kind, elements, number_type="Int", **tags):
    """XDMF with one kind of element and its own list of nodes, as meshio writes it."""

    def item(values, stated):
        values = np.asarray(values)
        shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
        return f'<DataItem DataType="{stated}" Dimensions="{shape}">{text}</DataItem>'

    attributes = "".join(
        f'<Attribute Name="{name}" Center="Cell">{item(values, number_type)}</Attribute>'
        for name, values in tags.items()
    )
    path.write_text(
        f'<Xdmf><Domain><Grid><Geometry GeometryType="{"XYZ"[: len(points[0])]}">{item(points, "Float")}</Geometry>'
        f'<Topology TopologyType="{kind}">{item(elements, "Int")}</Topology>{attributes}</Grid></Domain></Xdmf>'
    )
    return path
