"""Meshes that Gmsh, meshio and DOLFINx wrote, against the lengths, areas and volumes of their geometries."""

import re
from math import pi

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io, mesh
from launch import run_code
from mesh_checks import DATA, midpoints, sizes, write_grid, write_msh, write_xdmf

from fegame import InputError
from fegame.inputs.meshes.read import read_mesh

ROOMS = ["room_2.2.msh", "room_2.2_binary.msh", "room_4.1.msh", "room_4.1_binary.msh", "room_everything.msh"]
CURVED = {  # the size of the domain and of its facet group 2
    "rod": (3, 1),
    "ring_triangle": (3 * pi / 4, pi / 2),
    "ring_quadrilateral": (3 * pi / 4, pi / 2),
    "ring_tetrahedron": (3 * pi / 4, pi / 2),
    "ring_hexahedron": (3 * pi / 4, pi / 2),
}
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
HALVES = [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4)]


@pytest.mark.parametrize("name", ROOMS)
def test_overlapping_groups_measure_their_parts_of_the_room(name):
    room = read_mesh(DATA / name)
    assert (room.mesh.geometry.dim, room.mesh.comm.size) == (2, 1)
    cells = [room.dx(), room.dx("heater"), room.dx(2), room.dx(3), room.dx("heater", 3)]
    facets = [room.ds(), room.ds("heater"), room.ds("Fußboden"), room.ds("ends"), room.ds("ends", 1, np.int32(5))]
    assert sizes(room, *cells, *facets) == pytest.approx([3, 1, 2, 3, 3, 8, 1, 3, 2, 5])
    assert midpoints(room, 1, room.facets("door")) == pytest.approx(np.array([[1, 0.5, 0]]))
    assert set(midpoints(room, 2, room.cell_tags.find(1))[:, 0] < 1) == {True}
    assert set(midpoints(room, 1, room.facet_tags.find(5))[:, 1]) == {0}


def test_groups_that_cross_keep_their_cells(tmp_path):
    random = np.random.default_rng(0)
    grid = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    grid.topology.create_connectivity(2, 2)
    cells = mesh.entities_to_geometry(grid, 2, np.arange(32, dtype=np.int32))
    points = np.vstack([grid.geometry.x, [[7, 7, 7]]])
    for _ in range(5):
        belongs = random.random((4, 32)) < 0.5
        belongs[0] = True
        elements = [(2, group, *random.permutation(cells[cell] + 1)) for group, cell in np.argwhere(belongs)]
        square = read_mesh(write_msh(tmp_path, points, random.permutation(elements)))
        for group in (1, 2, 3):
            tagged = square.cell_tags.indices[np.isin(square.cell_tags.values, square.dx(group).subdomain_id())]
            expected = grid.geometry.x[cells[belongs[group]]].mean(axis=1)
            assert sorted(midpoints(square, 2, tagged).round(9).tolist()) == sorted(expected.round(9).tolist())


@pytest.mark.parametrize("name", CURVED)
def test_curved_cells_keep_their_shape_in_both_formats(name, tmp_path):
    domain = read_mesh(DATA / f"{name}.msh")
    copy = read_mesh(write_xdmf(tmp_path / "mesh.xdmf", domain.mesh, domain.cell_tags, domain.facet_tags))
    for each in (domain, copy):  # straight cells would be 4.5 % and 1.1 % short
        assert sizes(each, each.dx(1), each.ds(2)) == pytest.approx(CURVED[name], rel=5e-4)


@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_xdmf_of_dolfinx_keeps_its_tags_even_zero(cell, encoding, tmp_path):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, cell)
    top = np.sort(mesh.locate_entities_boundary(cube, 2, lambda x: x[2] > 0.99))
    tags = mesh.meshtags(cube, 2, top, np.zeros_like(top))
    copy = read_mesh(write_xdmf(tmp_path / "cube.xdmf", cube, tags, encoding=encoding))
    assert midpoints(copy, 2, copy.facets(0))[:, 2] == pytest.approx(np.ones(len(top)))
    assert len(copy.facets()) == 6 * len(top)


def test_xdmf_of_meshio_with_mixed_elements():
    room = read_mesh(DATA / "room_meshio.xdmf")
    assert sizes(room, room.dx(), room.dx(2), room.ds(1), room.ds(5)) == pytest.approx([3, 2, 1, 3])


def test_xdmf_that_is_ambiguous_or_lacks_its_data(tmp_path):
    room = read_mesh(DATA / "room_4.1.msh")
    path = write_xdmf(tmp_path / "room.xdmf", room.mesh, room.cell_tags, room.cell_tags)
    with pytest.raises(InputError, match="'tags0' and 'tags1' both use the number 1"):
        read_mesh(path)
    path.with_suffix(".h5").unlink()
    with pytest.raises(InputError, match=r"room\.h5, cannot be read"):
        read_mesh(path)


def test_a_file_without_groups_and_with_an_unused_node():
    room = read_mesh(DATA / "room_no_groups.msh")
    assert sizes(room, room.dx(), room.ds()) == pytest.approx([3, 8])
    assert len(room.facets()) == 8
    assert room.mesh.geometry.x.max() == 3
    assert repr(room) == "<2D mesh of 12 triangle cells; cell groups: none; facet groups: none>"


@pytest.mark.parametrize(
    ("method", "group", "message"),
    [
        ("dx", "attic", "no cell group 'attic'; its cell groups are: 'heater' (1), 'living room' (2), 3"),
        ("facets", 3, "no facet group 3; its facet groups are: 'heater' (1), 'Fußboden' (5), 'door' (6), 'ends' (7)"),
        ("ds", "door", "'door' lies inside the domain"),
        ("dS", "ends", "'ends' lies on the boundary"),
        ("dx", [1, 2], "a name or a number"),
        ("dx", True, "a name or a number"),
    ],
)
def test_a_wrong_group_is_explained(method, group, message):
    with pytest.raises(InputError, match=re.escape(message)):
        getattr(read_mesh(DATA / "room_4.1.msh"), method)(group)


def test_a_line_that_is_no_facet_fails_only_when_used(tmp_path):
    square = read_mesh(write_msh(tmp_path, SQUARE, [*HALVES, (1, 7, 2, 4), (1, 7, 1, 2), (1, 8, 1, 2)]))
    assert midpoints(square, 1, square.facets(8)).tolist() == [[0.5, 0, 0]]
    with pytest.raises(InputError, match="not sides of any cell"):
        square.facets(7)


@pytest.mark.parametrize(
    ("points", "elements", "message"),
    [
        (SQUARE, [], "no cells"),
        ([], HALVES, "node 1, which the file does not define"),
        (SQUARE, [(2, 1, 1, 2, 9)], "node 9, which the file does not define"),
        (SQUARE, [(2, 1, 1, 2, 2)], "degenerate"),
        (SQUARE, [*HALVES, (3, 1, 1, 2, 3, 4)], "mixes quadrilateral"),
        ([*SQUARE, (2, 0, 0)], [*HALVES, (2, 1, 1, 3, 5)], "three of them share a side"),
        ([(x, 0, 0) for x in range(5)], [(8, 1, 1, 3, 2), (8, 1, 3, 5, 1)], "do not agree on the nodes"),
        (SQUARE, [(7, 1, 1, 2, 3, 4, 1)], "type 7 is not supported"),
        (SQUARE, [(1, 1, 1, 2), (1, 1, 2, 3)], "add a Physical Surface"),
        ([*SQUARE[:3], (0, 1, 1)], HALVES, "add a Physical Volume"),
        ([*SQUARE[:3], (0, "nan", 0)], HALVES, "not finite"),
    ],
)
def test_a_faulty_mesh_is_explained(points, elements, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_mesh(write_msh(tmp_path, points, elements))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing.msh", None, "missing.msh: cannot be read"),
        ("room.stl", "", "must be a Gmsh file"),
        ("room.geo", "", "is empty"),
        ("room.msh", "Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        ("room.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "format 4 is not supported"),
        ("room.xdmf", "<Xdmf/>", "must hold one mesh"),
    ],
)
def test_a_wrong_file_is_explained(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", [*ROOMS, "room_meshio.xdmf"])
def test_a_file_that_lost_its_end_or_part_of_its_elements_is_refused(name, tmp_path):
    content = (DATA / name).read_bytes()
    damaged = [content[:length] for length in range(0, len(content) - 2, 37)]
    if name.endswith(".msh"):
        damaged += [content[: -14 - lost] + content[-14:] for lost in range(5, 200, 7)]
    for each in damaged:
        (tmp_path / name).write_bytes(each)
        with pytest.raises(InputError, match=name):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_text_mesh_that_a_windows_editor_saved(encoding, tmp_path):
    text = (DATA / "room_4.1.msh").read_text("utf-8")
    (tmp_path / "ROOM.MSH").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert repr(read_mesh(tmp_path / "ROOM.MSH")) == repr(read_mesh(DATA / "room_4.1.msh"))


@pytest.mark.long
def test_two_ranks_get_the_same_inputs_and_the_same_errors(tmp_path):
    (tmp_path / "table.csv").write_text("a,weight\n1.5,2\n")
    write_msh(tmp_path, SQUARE, [(2, 1, 1, 2, 2)])
    write_grid(tmp_path / "side.xdmf", [(3, 1), (3, 0)], "Polyline", [(0, 1)], side=[-4])
    code = f"""
        import warnings
        from mpi4py import MPI
        from dolfinx import fem
        from scipy import stats
        from fegame import InputError
        from fegame.inputs.random.matern import MaternField
        from fegame.inputs.meshes.read import read_mesh
        from fegame.inputs.random.sampling import draw
        from fegame.inputs.tables.read import read_table

        comm = MPI.COMM_WORLD
        room = read_mesh({str(DATA / "room_4.1_binary.msh")!r})
        assert room.mesh.comm.size == 1 and len(room.facets()) == 8
        assert read_table("table.csv")["a"].tolist() == [1.5]
        field = MaternField(fem.functionspace(room.mesh, ("Lagrange", 1)), correlation_length=1)
        field(comm.rank)
        first, second = comm.allgather([field(5).tolist(), draw([stats.norm()], 3, method="sobol").tolist()])
        assert first == second

        refused = 0
        for read, name in [(read_mesh, "missing.msh"), (read_mesh, "mesh.msh"), (read_table, "mesh.msh")]:
            try:
                read(name)
            except InputError:
                refused += 1
        assert comm.allreduce(refused) == 6

        assert len(read_mesh({str(DATA / "room_4.1.msh")!r}, facets="side.xdmf").facets(-4)) == 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            read_mesh({str(DATA / "room_piece_1.msh")!r})
        assert comm.allreduce(sum("only partition 1" in str(each.message) for each in caught)) == 2
    """
    run_code(2, code, cwd=tmp_path)
