"""Tags from further files, tags with odd numbers, and files that are not quite the mesh that was meant."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from mesh_checks import DATA, centres, midpoints, sizes, write_grid, write_msh, write_xdmf

import fegame
from fegame import InputError, read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# [0, 2] x [0, 1] in four triangles, and the same with a seam at x = 1.
POINTS = np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)], float)
TRIANGLES = np.array([(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)])
SEAM_POINTS, SEAM_TRIANGLES = np.vstack([POINTS, POINTS[[1, 4]]]), [(0, 1, 4), (0, 4, 3), (6, 2, 5), (6, 5, 7)]


@pytest.fixture
def plate(tmp_path):
    """Its first node is unused, so that DOLFINx's node numbers differ from the file's."""
    return write_grid(tmp_path / "plate.xdmf", [(9, 9), *POINTS], "Triangle", TRIANGLES + 1, part=[1, 1, 2, 2])


def test_tags_of_further_files_are_found_by_position(plate, tmp_path):
    sides = write_grid(tmp_path / "s.xdmf", POINTS[::-1] + 1e-7, "Polyline", [(5, 4), (1, 4)], side=[7, 8])
    cells = write_grid(tmp_path / "c.xdmf", [(2, 1, 5), (2, 0, 5), (1, 0, 5)], "Triangle", [(0, 1, 2)], part=[2])
    domain = read_mesh(plate, facets=sides, cells=cells)
    assert centres(domain, "ds", 7) == [[0.5, 0]]
    assert centres(domain, "dS", 8) == [[1, 0.5]]
    assert centres(domain, "dx", 2) == [[1.666667, 0.333333]]
    assert centres(domain, "dx", 1) == [[0.333333, 0.666667], [0.666667, 0.333333]]


@pytest.mark.parametrize("name", ["rod", "ring_triangle", "ring_quadrilateral", "ring_tetrahedron", "ring_hexahedron"])
def test_named_groups_come_to_a_curved_mesh_from_another_format(name, tmp_path):
    original = read_mesh(DATA / f"{name}.msh")
    bare = write_xdmf(tmp_path / "bare.xdmf", original.mesh)
    domain = read_mesh(bare, facets=DATA / f"{name}.msh", cells=DATA / f"{name}.msh")
    assert repr(domain) == repr(original)
    assert centres(domain, "ds", 2) == centres(original, "ds", 2)
    assert centres(domain, "dx", 1) == centres(original, "dx", 1)


def test_tags_that_dolfinx_wrote_without_their_mesh(tmp_path):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 2, mesh.CellType.hexahedron)
    top = mesh.locate_entities_boundary(cube, 2, lambda x: x[2] > 0.99)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "top.xdmf", "w") as file:
        file.write_meshtags(mesh.meshtags(cube, 2, top, 3), cube.geometry)
    domain = read_mesh(write_xdmf(tmp_path / "cube.xdmf", cube), facets=tmp_path / "top.xdmf")
    assert centres(domain, "ds", 3) == [[0.5, 0.5, 1]]
    with pytest.raises(InputError, match=r"only tags.*facets="):
        read_mesh(tmp_path / "top.xdmf")


@pytest.mark.parametrize("lines", [[(0, 1)], [(0, 1), (1, 2)], [(0, 1), (0, 3)]])
def test_a_file_of_facet_tags_alone_is_no_mesh(lines, tmp_path):
    with pytest.raises(InputError, match=r"only the facet tags.*facets="):
        read_mesh(write_grid(tmp_path / "s.xdmf", POINTS, "Polyline", lines, side=[7] * len(lines)))


@pytest.mark.parametrize(
    ("argument", "points", "kind", "elements", "message"),
    [
        ("facets", 1000 * POINTS, "Polyline", [(0, 1)], "1 of its 1 tagged elements are not facets of the mesh"),
        ("facets", POINTS, "Polyline", [(1, 3)], "not facets of the mesh"),  # the midpoint of the other diagonal
        ("facets", POINTS, "Polyline", [(0, 6)], "a node that the file does not define"),
        ("facets", POINTS * np.nan, "Polyline", [(0, 1)], "not finite"),
        ("facets", POINTS, "Polyline", [(0, 1), (1, 2)], "1 values for 2 elements"),
        ("facets", POINTS, "Triangle", [(0, 1, 4)], "no facet tags"),
        ("cells", POINTS, "Polyline", [(0, 1)], "no cell tags"),
        ("cells", POINTS, "Quadrilateral", [(0, 1, 4, 3)], "the mesh's cells are triangles"),
    ],
)
def test_tags_of_another_mesh_are_refused(argument, points, kind, elements, message, plate, tmp_path):
    with pytest.raises(InputError, match=rf"^\S*other\.xdmf: .*{message}"):
        read_mesh(plate, **{argument: write_grid(tmp_path / "other.xdmf", points, kind, elements, tag=[7])})


def test_the_lips_of_a_slit_are_told_apart_or_refused(tmp_path):
    slit = write_grid(tmp_path / "slit.xdmf", SEAM_POINTS, "Triangle", SEAM_TRIANGLES)
    lips = write_grid(tmp_path / "lips.xdmf", SEAM_POINTS, "Polyline", [(1, 4), (6, 7)], lip=[1, 2])
    with pytest.warns(UserWarning, match="coincident"):
        domain = read_mesh(slit, facets=lips)
    cell_at = domain.mesh.topology.connectivity(1, 2)
    beside = [midpoints(domain, 2, cell_at.links(domain.facets(lip)[0]))[0, 0] for lip in (1, 2)]
    assert beside == pytest.approx([2 / 3, 4 / 3])
    with pytest.raises(InputError, match=r"two facets around \(1, 0.5"):
        read_mesh(slit, facets=write_grid(lips, POINTS, "Polyline", [(1, 4)], lip=[1]))


def test_interior_groups_have_a_measure(tmp_path):
    elements = [*((2, 1, *cell) for cell in TRIANGLES + 1), (1, 5, 2, 5), (1, 6, 2, 5), (1, 6, 1, 5), (1, 6, 1, 2)]
    domain = read_mesh(write_msh(tmp_path, np.pad(POINTS, ((0, 0), (0, 1))), elements))
    measured = sizes(domain, domain.dS(5), domain.dS(6), domain.dS(), domain.ds(6))
    assert measured == pytest.approx([1, 1 + 2**0.5, 1 + 2 * 2**0.5, 1])


def test_any_integer_names_a_group(tmp_path):
    numbers = [-1, 0, -6, 2**31 - 1]
    domain = read_mesh(write_grid(tmp_path / "m.xdmf", POINTS * [1, 3], "Triangle", TRIANGLES, part=numbers))
    assert sizes(domain, *map(domain.dx, numbers), domain.dx(-1, -6)) == pytest.approx([1.5, 1.5, 1.5, 1.5, 3])
    for number, cell in zip(numbers, TRIANGLES, strict=True):
        expected = (POINTS * [1, 3])[cell].mean(axis=0)
        assert centres(domain, "dx", number) == [pytest.approx(expected, abs=1e-6)]
        assert midpoints(domain, 2, domain.cell_tags.find(number))[0, :2] == pytest.approx(expected)
    wide = read_mesh(write_grid(tmp_path / "m.xdmf", POINTS, "Triangle", TRIANGLES, part=[1, 1, 1, 2**32 + 1]))
    assert (len(centres(wide, "dx", 1)), len(centres(wide, "dx", 2**32 + 1))) == (3, 1)


def test_negative_groups_in_a_gmsh_file(tmp_path):
    elements = [(2, group, *cell) for group, cell in zip([-1, 1, 1, -6], TRIANGLES + 1, strict=True)]
    domain = read_mesh(write_msh(tmp_path, np.pad(POINTS, ((0, 0), (0, 1))), elements))
    assert [len(centres(domain, "dx", group)) for group in (-1, 1, -6, 6)] == [1, 2, 1, 1]


@pytest.mark.long
def test_negative_groups_make_the_same_game_as_positive_ones(tmp_path):
    def equilibrium(a, b, side):
        cells = write_grid(tmp_path / "c.xdmf", POINTS, "Triangle", TRIANGLES, part=[a, b, b, b])
        sides = write_grid(tmp_path / "s.xdmf", POINTS, "Polyline", [(2, 5)], side=[side])
        domain = read_mesh(cells, facets=sides)
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        diffusion = ufl.inner(ufl.grad(y), ufl.grad(v))
        game = fegame.PDEGame(
            operator=diffusion * domain.dx() + 4 * diffusion * domain.dx(a) + y * v * domain.ds(side),
            source=v * domain.dx(b),
            players=[
                fegame.Player(5, 10, region=domain.dx(a), observed=domain.dx(b)),
                fegame.Player(1, 10, region=domain.ds(side), observed=domain.dx(a)),
            ],
            state_bounds=(None, 2),
            state_region=domain.dx(a),
        )
        result = fegame.solve(game)
        return np.concatenate([each.x.array for each in (*result.strategies, result.state())])

    assert equilibrium(-1, -6, -1) == pytest.approx(equilibrium(1, 2, 1), abs=1e-8)


def test_whole_floats_are_tags_unless_there_are_integers(tmp_path):
    def read(number_type, **tags):
        return read_mesh(write_grid(tmp_path / "m.xdmf", POINTS, "Triangle", TRIANGLES, number_type, **tags))

    assert "cell groups: 1, 2;" in repr(read("Float", part=[1.0, 1.0, 2.0, 2.0], load=[1, 1, 1, 0.5]))
    with pytest.warns(UserWarning, match="'part' and 'load' both use the number 1"):
        assert "cell groups: none" in repr(read("Float", part=[1.0, 1.0, 2.0, 2.0], load=[1.0] * 4))
    with pytest.raises(InputError, match="holds a fraction"):
        read("Int", part=[1, 1, 2, 2.5])
    path = write_grid(tmp_path / "m.xdmf", POINTS, "Triangle", TRIANGLES, "Float", part=[1, 1, 2, 2], load=[1.0] * 4)
    path.write_text(path.read_text().replace('"Float" Dimensions="4">1 1', '"Int" Dimensions="4">1 1'))
    assert "cell groups: 1, 2;" in repr(read_mesh(path))


def test_xdmf_with_default_types_flat_arrays_and_nodes_from_one(tmp_path):
    (tmp_path / "m.xdmf").write_text(
        '<Xdmf><Domain><Grid><Topology Type="Triangle" BaseOffset="1"><DataItem Dimensions="3">1 2 3</DataItem>'
        '</Topology><Geometry Type="XY"><DataItem Dimensions="6">0 0 25e-1 0 0 15e-1</DataItem></Geometry>'
        "</Grid></Domain></Xdmf>"
    )
    assert sorted(read_mesh(tmp_path / "m.xdmf").mesh.geometry.x.tolist()) == [[0, 0, 0], [0, 1.5, 0], [2.5, 0, 0]]


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_a_version_with_trailing_zeros(version, tmp_path):
    original = DATA / f"room_{version}.msh"
    (tmp_path / "m.msh").write_bytes(original.read_bytes().replace(b" 0 8", b"00000 0 8", 1))
    assert repr(read_mesh(tmp_path / "m.msh")) == repr(read_mesh(original))


@pytest.mark.parametrize(
    ("points", "kind", "cells", "message"),
    [
        (SEAM_POINTS, "Triangle", SEAM_TRIANGLES, r"4 coincident nodes.*\(1, 0\)"),
        (1e-9 * SEAM_POINTS + 1e-16 * np.arange(8)[:, None], "Triangle", SEAM_TRIANGLES, "4 coincident nodes"),
        ([(0, 0), (1, 0), (1, 0), (2, 0)], "Polyline", [(0, 1), (2, 3)], r"2 coincident nodes.*\(1\)"),
        (
            [(0, 0, 1), (0, 0, -1), *2 * [(0, 0, 0), (1, 0, 0), (0, 1, 0)]],
            "Tetrahedron",
            [(0, 2, 3, 4), (1, 5, 6, 7)],
            "6 co",
        ),
    ],
)
def test_unmerged_nodes_are_pointed_out(points, kind, cells, message, tmp_path):
    with pytest.warns(UserWarning, match=message) as caught:
        read_mesh(write_grid(tmp_path / "m.xdmf", points, kind, cells))
    assert caught[0].filename == __file__


def test_thin_cells_are_not_taken_for_unmerged_nodes(tmp_path):
    assert len(read_mesh(write_grid(tmp_path / "m.xdmf", POINTS * [1, 1e-8], "Triangle", TRIANGLES)).facets()) == 6


def test_one_piece_of_a_partition_is_pointed_out_and_the_whole_is_not():
    with pytest.warns(UserWarning, match="only partition 1"):
        read_mesh(DATA / "room_piece_1.msh")
    assert repr(read_mesh(DATA / "room_partitioned.msh")) == repr(read_mesh(DATA / "room_2.2.msh"))


def test_a_periodic_section_is_pointed_out_unless_it_is_empty(tmp_path):
    room, path = (DATA / "room_2.2.msh").read_bytes(), tmp_path / "m.msh"
    path.write_bytes(room + b"$Periodic\n1\n1 6 4\n2\n5 1\n6 4\n$EndPeriodic\n")
    with pytest.warns(UserWarning, match=r"\$Periodic section is ignored"):
        read_mesh(path)
    path.write_bytes(room + b"$Periodic\n0\n$EndPeriodic\n")
    assert len(read_mesh(path).facets()) == 8
