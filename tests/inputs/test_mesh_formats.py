"""The formats that need an extra, against Gmsh's own files of the same meshes, VTK's reader and known geometry."""

import gzip
import signal
import sys
from itertools import combinations

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import io, mesh
from mesh_checks import DATA, centres

from fegame import InputError, read_mesh

meshio = pytest.importorskip("meshio")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CURVED = ["rod", "ring_triangle", "ring_quadrilateral", "ring_tetrahedron", "ring_hexahedron"]
CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], float)
ONE_CELL = {"TRI3": CUBE[[0, 1, 3], :2], "QUAD4": CUBE[:4, :2], "TETRA4": CUBE[[0, 1, 3, 4]], "HEX8": CUBE}


def cell_shapes(domain):
    """For each cell, the mean and the spread of the images of points that every symmetry of the cell permutes."""
    geometry, name = domain.mesh.geometry, domain.mesh.topology.cell_name()
    element = domain.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    vertices = element.points[: {"interval": 2, "triangle": 3, "hexahedron": 8}.get(name, 4)]
    weights = element.tabulate(0, 0.7 * vertices + 0.3 * vertices.mean(axis=0))[0, :, :, 0]
    dim = domain.mesh.topology.dim
    domain.mesh.topology.create_connectivity(dim, dim)
    images = (
        weights
        @ geometry.x[
            mesh.entities_to_geometry(
                domain.mesh, dim, np.arange(domain.mesh.topology.index_map(dim).size_local, dtype=np.int32)
            )
        ]
    )
    rows = np.hstack([images.mean(axis=1), images.std(axis=1)])
    return rows[np.argsort(rows[:, :3] @ [1, np.pi, np.e])]


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), file_format="NETCDF3_64BIT_OFFSET"):
    """Blocks are (number, name, type, nodes), side sets (number, name, elements, sides), node sets (.., nodes)."""
    with pytest.importorskip("netCDF4").Dataset(path, "w", format=file_format) as file:

        def add(name, values, **dimensions):
            for dimension, size in dimensions.items():
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            values = np.asarray(values)
            variable = file.createVariable(name, {"i": "i4", "f": "f8", "S": "S1"}[values.dtype.kind], (*dimensions,))
            variable[:] = values
            return variable

        file.setncatts({"api_version": np.float32(6), "version": np.float32(6), "title": ""})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        total = sum(len(block[3]) for block in blocks)
        for dimension, size in {
            "num_dim": points.shape[1],
            "num_elem": total,
            "len_string": 33,
            "time_step": None,
        }.items():
            file.createDimension(dimension, size)
        file.createVariable("time_whole", "f8", ("time_step",))
        for axis, values in zip("xyz", points.T, strict=False):
            add(f"coord{axis}", values, num_nodes=len(points))
        for kind, size, sets in [
            ("eb", "num_el_blk", blocks),
            ("ss", "num_side_sets", side_sets),
            ("ns", "num_node_sets", node_sets),
        ]:
            if sets:
                add(f"{kind}_prop1", [each[0] for each in sets], **{size: len(sets)}).setncattr("name", "ID")
                add(f"{kind}_status", [1] * len(sets), **{size: 0})
                names = np.array([each[1].encode() for each in sets], "S33").view("S1").reshape(-1, 33)
                add(f"{kind}_names", names, **{size: 0, "len_name": 33})
        for i, (_, _, kind, nodes) in enumerate(blocks, 1):
            sizes = {f"num_el_in_blk{i}": len(nodes), f"num_nod_per_el{i}": len(nodes[0])}
            add(f"connect{i}", np.add(nodes, 1), **sizes).elem_type = kind
        for i, (_, _, elements, sides) in enumerate(side_sets, 1):
            add(f"elem_ss{i}", elements, **{f"num_side_ss{i}": len(sides)})
            add(f"side_ss{i}", sides, **{f"num_side_ss{i}": 0})
        for i, (_, _, nodes) in enumerate(node_sets, 1):
            add(f"node_ns{i}", np.add(nodes, 1), **{f"num_nod_ns{i}": len(nodes)})
    return path


@pytest.mark.parametrize(("name", "living_room"), [("room.inp", "living_room"), ("room.med", "living room")])
def test_overlapping_named_groups_are_those_of_the_gmsh_file(name, living_room):
    room, original = read_mesh(DATA / name), read_mesh(DATA / "room_4.1.msh")
    assert centres(room, "dx", living_room) == centres(original, "dx", "living room")
    for kind, group in [("dx", "heater"), ("ds", "heater"), ("ds", "Fußboden"), ("ds", "ends"), ("dS", "door")]:
        assert centres(room, kind, group) == centres(original, kind, group)


@pytest.mark.parametrize(
    "path", sorted([*DATA.glob("r[io][nd]*.inp"), *DATA.glob("r[io][nd]*.med")]), ids=lambda path: path.name
)
def test_curved_cells_that_gmsh_exported(path):
    domain, original = read_mesh(path), read_mesh(path.with_suffix(".msh"))
    assert cell_shapes(domain) == pytest.approx(cell_shapes(original))
    boundary = "tip" if path.stem == "rod" else "inner"
    assert centres(domain, "ds", boundary) == centres(original, "ds", boundary)


@pytest.mark.parametrize("name", CURVED)
def test_curved_cells_that_meshio_or_dolfinx_wrote_or_in_any_order(name, tmp_path):
    original, converted = read_mesh(DATA / f"{name}.msh"), meshio.gmsh.read(DATA / f"{name}.msh")
    meshio.vtu.write(tmp_path / "m.vtu", meshio.Mesh(converted.points, converted.cells, cell_data=converted.cell_data))
    assert centres(read_mesh(tmp_path / "m.vtu"), "ds", 2) == centres(original, "ds", 2)
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "dolfinx.pvd", "w") as file:
        file.write_mesh(original.mesh)

    cells = converted.cells[-1]
    nodes, vertices = cells.data.copy(), original.mesh.ufl_cell().num_vertices
    vertices = vertices() if callable(vertices) else vertices
    nodes[:, vertices:] = nodes[:, vertices + np.random.default_rng(0).permutation(nodes.shape[1] - vertices)]
    write_exodus(tmp_path / "m.exo", converted.points, [(1, "", cells.type.replace("line", "bar"), nodes)])
    paths = [*tmp_path.rglob("*.vtu"), tmp_path / "m.exo"]
    assert len(paths) == 3
    for path in paths:
        assert cell_shapes(read_mesh(path)) == pytest.approx(cell_shapes(original))


def test_a_vtu_file_in_pieces_or_with_unknown_cells_is_refused(tmp_path):
    path = tmp_path / "m.vtu"
    meshio.vtu.write(path, meshio.Mesh(CUBE[:4], [("triangle", [(0, 1, 2), (0, 2, 3)])]), binary=False)
    text = path.read_text()
    path.write_text(text.replace("</Piece>", "</Piece>" + text[text.index("<Piece") : text.index("</Piece>") + 8]))
    with pytest.raises(InputError, match="2 pieces"):
        read_mesh(path)
    path.write_text(text.replace("5\n5\n", "5\n6\n"))  # a triangle strip
    with pytest.raises(InputError, match="not supported"):
        read_mesh(path)


def test_med_families_keep_their_numbers_and_node_groups_give_facets(tmp_path):
    square = meshio.Mesh(
        CUBE[:4], [("triangle", [(0, 1, 2), (0, 2, 3)])], {"point_tags": [1, 2, 3, 0]}, {"cell_tags": [[-1, -6]]}
    )
    square.point_tags, square.cell_tags = {1: ["floor"], 2: ["floor", "right"], 3: ["right"]}, {-6: ["upper"]}
    meshio.med.write(tmp_path / "m.med", square)
    domain = read_mesh(tmp_path / "m.med")
    assert centres(domain, "dx", -1) == [[0.666667, 0.333333]]
    assert centres(domain, "dx", -6) == centres(domain, "dx", "upper") == [[0.333333, 0.666667]]
    assert (centres(domain, "ds", "floor"), centres(domain, "ds", "right")) == ([[0.5, 0]], [[1, 0.5]])


def test_a_med_file_in_which_only_the_facets_have_families(tmp_path):
    (tmp_path / "m.med").write_bytes((DATA / "room.med").read_bytes())
    with h5py.File(tmp_path / "m.med", "r+") as file:
        (step,) = file["ENS_MAA/room"].values()
        del step["MAI/TR3/FAM"]
    assert centres(read_mesh(tmp_path / "m.med"), "ds", "ends") == [[0, 0.5], [3, 0.5]]


@pytest.mark.parametrize(("kind", "sides"), [("TRI3", 3), ("QUAD4", 4), ("TETRA4", 4), ("HEX8", 6)])
def test_exodus_sides_are_those_that_vtk_reads(kind, sides, tmp_path):
    points = ONE_CELL[kind]
    side_sets = [(10 * side, "", [1], [side]) for side in range(1, sides + 1)]
    path = write_exodus(tmp_path / "m.e", points, [(1, "", kind, [range(len(points))])], side_sets)
    reader = pytest.importorskip("pyvista", "0.45", reason="older ones do not read Exodus").get_reader(path)
    reader.side_sets.enable_all()
    domain = read_mesh(path)
    for (number, *_), side in zip(side_sets, reader.read()["Side Sets"], strict=True):
        expected = side.get_cell(0).points.mean(axis=0)[: points.shape[1]]
        assert centres(domain, "ds", number) == [pytest.approx(expected, abs=1e-6)]


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(("kind", "first_edge"), [("TRI3", 1), ("TRI3", 3), ("TRISHELL3", 3)])
def test_exodus_blocks_and_sets_keep_their_numbers_and_names(kind, first_edge, file_format, tmp_path):
    blocks = [(20, "steel", kind, [(0, 1, 2)]), (10, "", kind, [(0, 2, 3)])]
    side_sets = [(1, "floor and left", [1, 2], [first_edge, first_edge + 2])]
    node_sets = [(1, "", [1, 2]), (2, "top", [2, 3])]
    domain = read_mesh(write_exodus(tmp_path / "m.exo", CUBE[:4], blocks, side_sets, node_sets, file_format))
    assert centres(domain, "dx", "steel") == centres(domain, "dx", 20) == [[0.666667, 0.333333]]
    assert centres(domain, "dx", 10) == [[0.333333, 0.666667]]
    assert centres(domain, "ds", "floor and left") == centres(domain, "ds", 1) == [[0, 0.5], [0.5, 0]]
    assert centres(domain, "ds", "nodeset 1") == [[1, 0.5]]
    assert centres(domain, "ds", "top") == centres(domain, "ds", 2) == [[0.5, 1]]


ABAQUS = """*Heading
*Part, name=Plate
*Node
 10, 0., 0.
 20, 1., 0.
** a comment among the nodes
 30, 2., 0.
*Include, input=more.txt
*Element, type=DC2D4
 1, 10, 20, 50, 40
*Element, type=CPE4R,
  elset=Right
 2, 20, 30,
 60, 50
*Elset, elset=Set-1, generate
 1, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Elset, elset=Set-1, instance=Plate-1
 2,
*Elset, elset=Both
 Plate-1.Set-1, Plate-1.right
*Nset, nset="Floor", instance=Plate-1
 10, 20
*Nset, nset=FLOOR, instance=Plate-1
 30
*Elset, elset=_Top_S3, internal, instance=Plate-1, generate
 1, 2, 1
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
Plate-1.2, S2
*End Assembly
*Step
*Node Output
NT
"""


@pytest.fixture
def abaqus_file(tmp_path):
    (tmp_path / "more.txt").write_text("*NODE\n40, 0, 1, 0\n50, 1, 1, 0\n60, 2, 1, 0\n")
    (tmp_path / "m.inp").write_text(ABAQUS)
    return tmp_path / "m.inp"


def test_an_abaqus_model_with_a_part_sets_and_a_surface(abaqus_file):
    domain = read_mesh(abaqus_file)
    assert "cell groups: 'Both', 'Plate-1.Set-1', 'Right', 'Set-1'; facet groups: 'Floor', 'Top'" in repr(domain)
    assert centres(domain, "dx", "Right") == centres(domain, "dx", "Set-1") == [[1.5, 0.5]]
    assert centres(domain, "dx", "Plate-1.Set-1") == [[0.5, 0.5]]
    assert centres(domain, "dx", "Both") == [[0.5, 0.5], [1.5, 0.5]]
    assert centres(domain, "ds", "Floor") == [[0.5, 0], [1.5, 0]]
    assert centres(domain, "ds", "Top") == [[0.5, 1], [1.5, 1], [2, 0.5]]


@pytest.mark.parametrize(
    ("kind", "points", "expected"),
    [
        ("CPS3", ONE_CELL["TRI3"], np.divide([(1, 0), (1, 1), (0, 1)], 2)),
        ("DC3D4", ONE_CELL["TETRA4"], np.divide([(1, 1, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1)], 3)),
        ("C3D8R", CUBE, np.divide([(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)], 2)),
    ],
)
def test_abaqus_faces(kind, points, expected, tmp_path):
    lines = ["*NODE", *(",".join(map(str, (label, *point))) for label, point in enumerate(points, 1))]
    lines += [f"*ELEMENT, TYPE={kind}", ",".join(map(str, [1, *range(1, len(points) + 1)]))]
    lines += [f"*SURFACE, NAME=face{face}\n1, S{face}" for face in range(1, len(expected) + 1)]
    (tmp_path / "m.inp").write_text("\n".join(lines))
    domain = read_mesh(tmp_path / "m.inp")
    for face, midpoint in enumerate(expected, 1):
        assert centres(domain, "ds", f"face{face}") == [pytest.approx(midpoint, abs=1e-6)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*End Part", "*End Part\n*Part, name=Other\n*End Part", "several parts"),
        ("*End Instance", "5., 0., 0.\n*End Instance", r"\*INSTANCE card moves"),
        ("more.txt", "lost.txt", "lost.txt, which is missing"),
        ("more.txt", "m.inp", "includes itself"),
        ("DC2D4", "CPS8R", "'CPS8R' is not supported"),
        (" 30, 2.", " 20, 2.", "node 20 twice"),
        ("_Top_S3, S3", "_Top_S3, S5", "side 5 of a quadrilateral"),
        ("Plate-1.right", "Left", "'LEFT', which it has not defined"),
        ("50, 40", "50, 41", "node 41"),
        (" 2,\n*Elset", " 2, 3\n*Elset", "element 3"),
    ],
)
def test_what_cannot_be_read_from_abaqus_is_refused(old, new, message, abaqus_file):
    abaqus_file.write_text(ABAQUS.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_mesh(abaqus_file)


def write_function(path, dim, values):
    entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    path.write_text(
        f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(values)}">{entities}</mesh_function></dolfin>'
    )
    return path


@pytest.mark.parametrize("numbering", [sorted, list], ids=["sorted facets", "facets as met"])
def test_dolfin_xml_with_the_files_of_dolfin_convert(numbering, tmp_path):
    room, original = meshio.gmsh.read(DATA / "room_2.2.msh"), read_mesh(DATA / "room_2.2.msh")
    points, triangles = room.points[:, :2], room.cells_dict["triangle"]
    meshio.dolfin.write(tmp_path / "m.xml", meshio.Mesh(points, [("triangle", triangles)]))
    write_function(tmp_path / "m_physical_region.xml", 2, room.cell_data_dict["gmsh:physical"]["triangle"])
    edges = numbering(dict.fromkeys(edge for cell in triangles for edge in [*combinations(sorted(cell), 2)][::-1]))
    write_function(tmp_path / "m_facet_region.xml", 1, [5 * (points[list(edge), 1] == 0).all() for edge in edges])
    (tmp_path / "m_fine.xml").write_bytes((tmp_path / "m.xml").read_bytes())
    domain = read_mesh(tmp_path / "m.xml")
    assert centres(domain, "dx", 2) == centres(original, "dx", 2)
    assert centres(domain, "ds", 5) == centres(original, "ds", 5)

    sides = (tmp_path / "m_facet_region.xml").rename(tmp_path / "sides.xml")
    assert centres(read_mesh(tmp_path / "m.xml", facets=sides), "ds", 5) == centres(original, "ds", 5)
    with pytest.raises(InputError, match="only tags"):
        read_mesh(sides)
    with pytest.raises(InputError, match="3 values, but the mesh has 22"):
        read_mesh(tmp_path / "m.xml", facets=write_function(sides, 1, [1, 2, 3]))
    write_function(sides, 1, [int((points[list(edge), 0] == 1).all()) for edge in edges])
    with pytest.warns(UserWarning, match="order in doubt"):
        read_mesh(tmp_path / "m.xml", facets=sides)


def test_compressed_dolfin_xml_with_its_domains(tmp_path):
    meshio.dolfin.write(tmp_path / "m.xml", meshio.Mesh(ONE_CELL["TETRA4"], [("tetra", [(3, 1, 0, 2)])]))
    domains = '<domains><mesh_value_collection type="uint" dim="2" size="1">'
    domains += '<value cell_index="0" local_entity="3" value="4"/></mesh_value_collection></domains></mesh>'
    (tmp_path / "m.xml.gz").write_bytes(
        gzip.compress((tmp_path / "m.xml").read_text().replace("</mesh>", domains).encode())
    )
    assert centres(read_mesh(tmp_path / "m.xml.gz"), "ds", 4) == [[0.333333, 0.333333, 0]]


def test_truncated_files_are_refused(tmp_path):
    triangle = meshio.Mesh(CUBE[:3], [("triangle", [(0, 1, 2)])])
    meshio.vtu.write(tmp_path / "m.vtu", triangle)
    meshio.dolfin.write(tmp_path / "m.xml", triangle)
    meshio.med.write(tmp_path / "m.med", triangle)
    write_exodus(tmp_path / "m.exo", triangle.points, [(1, "", "TRI3", [(0, 1, 2)])])
    for path in list(tmp_path.iterdir()):
        content = path.read_bytes()
        assert len(read_mesh(path).facets()) == 3
        for length in np.linspace(0, len(content) - 4, 12, dtype=int):
            path.write_bytes(content[:length])
            with pytest.raises(InputError, match=path.name):
                read_mesh(path)


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    (tmp_path / "m.exo").write_bytes(b"CDF")
    for module, name in [("meshio", DATA / "room.inp"), ("netCDF4", tmp_path / "m.exo")]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"needs {module}.*fegame\[meshio\]"):
            read_mesh(name)
    (tmp_path / "m.geo").write_text(SQUARE_SCRIPT)
    (tmp_path / "gmsh.py").write_text("raise ImportError('not installed')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"not installed.*fegame\[gmsh\]"):
        read_mesh(tmp_path / "m.geo")


SQUARE_SCRIPT = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Transfinite Curve{:} = 2;
Transfinite Surface{1};
Physical Curve("floor") = {1};
"""


def test_a_script_is_meshed_beside_the_users_own_gmsh_session(tmp_path):
    gmsh = pytest.importorskip("gmsh")
    (tmp_path / "square.txt").write_text(SQUARE_SCRIPT)
    (tmp_path / "m.geo").write_text('Include "square.txt";\nPeriodic Curve{2} = {-4};\n')
    handler = signal.getsignal(signal.SIGINT)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        with pytest.warns(UserWarning, match="Periodic"):
            domain = read_mesh(tmp_path / "m.geo")
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.ElementOrder")) == ("mine", 2)
    finally:
        gmsh.finalize()
    assert signal.getsignal(signal.SIGINT) is handler
    assert len(domain.mesh.geometry.x) == 4
    assert centres(domain, "ds", "floor") == [[0.5, 0]]


def test_a_script_keeps_the_mesh_that_it_makes_and_a_faulty_one_is_explained(tmp_path):
    pytest.importorskip("gmsh")
    path = tmp_path / "m.geo"
    path.write_text(SQUARE_SCRIPT + "Mesh 2;\nRefineMesh;\n", "utf-16")
    assert centres(read_mesh(path), "ds", "floor") == [[0.25, 0], [0.75, 0]]
    path.write_text(SQUARE_SCRIPT + "Point(9) = {0, 0;\n")
    with pytest.raises(InputError, match=r"Gmsh cannot mesh it.*line 6"):
        read_mesh(path)
