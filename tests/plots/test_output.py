"""Exported files and figures."""

import dataclasses
import math
import sys
from xml.etree import ElementTree

import launch
import matplotlib
import numpy as np
import pytest
import river_basin
import ufl
from dolfinx import fem
from matplotlib.collections import LineCollection, TriMesh
from output_games import CAPS, assert_exported, expected_fields, heated, read_arrays, unfinished, unit_mesh

import fegame
from fegame.pde.subcells import subcells
from fegame.pde.sweeps import ensemble

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@pytest.fixture(scope="module")
def rod():
    return fegame.solve(heated(unit_mesh("interval")))


@pytest.fixture(scope="module")
def square():
    return fegame.solve(heated(unit_mesh("triangle")))


def lines_of(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


@pytest.mark.parametrize(
    ("cell", "degree", "topology"),
    [
        ("interval", 2, "Polyline"),
        ("triangle", 1, "Triangle"),
        ("quadrilateral", 2, "Quadrilateral"),
        ("tetrahedron", 2, "Tetrahedron"),
        ("hexahedron", 1, "Hexahedron"),
    ],
)
def test_the_file_holds_the_statistics_of_the_states(cell, degree, topology, tmp_path):
    result, path = unfinished(heated(unit_mesh(cell), degree)), tmp_path / "new folder" / "at 12:00.xdmf"
    result.export(path)
    arrays = assert_exported(result, path)
    assert np.unique(arrays["violation_frequency"]).size > 1
    grid = ElementTree.parse(path).find("Domain/Grid")
    assert (grid.get("Name"), grid.find("Topology").get("TopologyType")) == ("max_iterations", topology)


def test_a_bound_that_binds_is_not_breached(square, tmp_path):
    square.export(tmp_path / "fields.xdmf")
    arrays = assert_exported(square, tmp_path / "fields.xdmf")
    assert arrays["binding_frequency"].any()
    assert not arrays["violation_frequency"].any()


def test_samples_come_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(ensemble, "_CHUNK", 2 * 9)
    result = unfinished(heated(unit_mesh("interval")))
    result.export(tmp_path / "fields.xdmf")
    assert_exported(result, tmp_path / "fields.xdmf")


def test_a_small_spread_survives_a_large_mean(tmp_path):
    for name, level in {"low": 0.0, "high": 1e8}.items():
        unfinished(heated(unit_mesh("interval"), level=level)).export(tmp_path / f"{name}.xdmf")
    low, high = (read_arrays(tmp_path / f"{name}.xdmf")["state_std"] for name in ("low", "high"))
    np.testing.assert_allclose(high, low, rtol=1e-4)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_subcells_tile_the_mesh(cell, degree):
    V = fem.functionspace(unit_mesh(cell), ("Lagrange", degree))
    dim, pieces, points = V.mesh.topology.dim, np.concatenate(subcells(V)), V.tabulate_dof_coordinates()
    edges = (points[pieces] - points[pieces[:, :1]])[..., :dim]
    if pieces.shape[1] == dim + 1:
        volumes = np.abs(np.linalg.det(edges[:, 1:])) / math.factorial(dim)
    else:
        volumes = np.abs(np.linalg.det(edges[:, [1, 3, 4][:dim]]))
        np.testing.assert_allclose(edges[:, 2], edges[:, 1] + edges[:, 3], atol=1e-14)
    assert volumes.sum() == pytest.approx(1)
    assert volumes.min() > 0.1 / len(pieces)
    assert np.unique(pieces).size == len(points)


def test_a_linear_function_on_a_curved_mesh(tmp_path):
    ring = fegame.read_mesh(launch.ROOT / "tests/data/inputs/ring_triangle.msh").mesh
    result = unfinished(heated(ring))
    result.export(tmp_path / "fields.xdmf")
    assert len(assert_exported(result, tmp_path / "fields.xdmf")["Geometry"]) < len(ring.geometry.x)


def test_an_export_spares_a_saved_result_of_the_same_name(rod, tmp_path):
    rod.save(tmp_path / "run.h5")
    rod.export(tmp_path / "run.xdmf")
    assert fegame.load(tmp_path / "run.h5", rod._game).converged


@pytest.mark.parametrize(
    ("action", "name", "message"),
    [
        ("export", "fields.vtk", "must end in .xdmf"),
        ("export", "file/fields.xdmf", "cannot be written"),
        ("plot", "figure", "must end in an image format"),
        ("plot", "file/figure.png", "cannot be written"),
    ],
)
def test_a_bad_path_is_refused(rod, action, name, message, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fegame.InputError, match=message):
        getattr(rod, action)(tmp_path / name)


def test_what_cannot_be_drawn_is_refused(tmp_path):
    finite = fegame.solve(river_basin.build()[0])
    for action in (finite.plot, lambda: finite.export(tmp_path / "fields.xdmf")):
        with pytest.raises(fegame.InputError, match="needs a PDEGame"):
            action()
    with pytest.raises(fegame.InputError, match="export"):
        unfinished(heated(unit_mesh("hexahedron"))).plot()


def test_the_figure_in_1d_shows_controls_and_the_samples_that_bind(rod):
    inside, ends, states = rod.plot().axes
    positions = rod.strategies[0].function_space.tabulate_dof_coordinates()[:, 0]
    order = np.argsort(positions)
    np.testing.assert_allclose(lines_of(inside, "control")[0], np.c_[positions, rod.strategies[0].x.array][order][:5])
    assert [line[0, 1] for line in lines_of(inside, "bound")] == [-2, 2]
    np.testing.assert_allclose(lines_of(ends, "control")[0][:, 0], [0, 1], atol=1e-15)
    binding = [state for m, cap in enumerate(CAPS) if np.isclose((state := rod.state(m).x.array[order]).max(), cap)]
    assert binding
    for state in binding:
        assert any(np.array_equal(line[:, 1], state) for line in lines_of(states, "worst samples"))


def test_no_line_bridges_a_gap_in_a_region():
    result = unfinished(heated(unit_mesh("interval"), region=lambda x: np.abs(x[0] - 0.5625) > 0.05))
    (curve,) = lines_of(result.plot().axes[0], "control")
    np.testing.assert_allclose(curve[4:7, 0], [0.5, np.nan, 0.625])


def test_the_figure_in_2d_shows_regions_and_where_the_cap_binds(square):
    inside, edge, mean, spread, margin = square.plot().axes
    assert [axes.get_title().split()[0] for axes in (inside, edge, mean)] == ["Control", "Boundary", "Mean"]
    _, control = (each for each in inside.collections if isinstance(each, TriMesh))
    assert max(path.vertices[:, 0].max() for path in control.get_paths()) == pytest.approx(0.5)
    assert len([each for each in edge.collections if isinstance(each, LineCollection)][-1].get_segments()) == 14
    states = np.array([square.state(m).x.array for m in range(5)])
    # The load shifts each state by a constant, so the spread is constant too.
    std = expected_fields(square)["state_std"].mean()
    assert spread.collections[-1].get_clim() == pytest.approx((0.9 * std, 1.1 * std))
    points = square.strategies[0].function_space.tabulate_dof_coordinates()[:, :2]
    binding = np.isclose(states, CAPS[:, None]).any(axis=0)
    np.testing.assert_array_equal(lines_of(margin, "upper bound binds")[0], points[binding])


@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.parametrize("options", [{"count": 1, "bounded": False}, {"state_region": ufl.ds}])
def test_a_figure_says_that_its_run_did_not_converge(cell, options):
    assert "NOT CONVERGED (max_iterations)" in unfinished(heated(unit_mesh(cell), **options)).plot().get_suptitle()


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_run_that_blew_up_can_be_drawn(cell, tmp_path):
    result = dataclasses.replace(unfinished(heated(unit_mesh(cell))), status="diverged")
    result._record.point.strategies[0].set(np.nan)
    assert "diverged" in result.plot(tmp_path / "figure.png").get_suptitle()


def test_plotting_leaves_matplotlib_as_it_was(square, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # Importing it now fails.
    settings = dict(dict.items(matplotlib.rcParams))  # Looking up the backend would choose one.
    assert not square.plot(tmp_path / "figure.png").get_suptitle()
    assert dict(dict.items(matplotlib.rcParams)) == settings
    assert matplotlib.image.imread(tmp_path / "figure.png").std() > 0.1


def test_output_is_collective_even_with_more_ranks_than_samples(tmp_path):
    code = """
        from mpi4py import MPI
        from pathlib import Path
        import pytest, fegame
        from output_games import assert_exported, expected_fields, heated, unfinished, unit_mesh

        rank = MPI.COMM_WORLD.rank
        for count in (1, 5):
            result = unfinished(heated(unit_mesh("interval"), count=count))
            result.export(f"{rank}/fields.xdmf")
            assert_exported(result, Path("0/fields.xdmf"), count)
        assert len(result.plot(f"{rank}/figure.png").axes) == 3
        with pytest.raises(fegame.InputError, match="cannot be written"):
            result.export("0/figure.png/fields.xdmf")
    """
    launch.run_code(2, code, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["0"]
