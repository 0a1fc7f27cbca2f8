"""A small game on any kind of cell, and what its exported file should hold."""

from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import numpy as np
import ufl
from dolfinx import fem, mesh

import fegame
from fegame.run.checkpoints.storage import Record
from fegame.run.result import point_in, summarise

WEIGHTS = np.array([1, 2, 3, 4, 10]) / 20
CAPS = np.array([0.3, 0.25, 0.35, 0.2, 0.4])


def unit_mesh(cell):
    if cell == "interval":
        return mesh.create_unit_interval(MPI.COMM_SELF, 8)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(MPI.COMM_SELF, 4, 3, getattr(mesh.CellType, cell))
    return mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, getattr(mesh.CellType, cell))


def heated(domain, degree=1, *, count=5, level=0.0, bounded=True, region=lambda x: x[0] < 0.5, **options):
    """One player acts in a region and one on the boundary. The load and the cap are random."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    load, cap = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    values = {load: level + np.array([0.1, -0.1, 0.2, 0, 0.15])[:count]}
    values |= {cap: level + CAPS[:count]} if bounded else {}
    return fegame.PDEGame(
        operator=(0.1 * ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx,
        source=load * v * ufl.dx,
        samples=fegame.Samples(values, WEIGHTS[:count]),
        players=[
            fegame.Player(level + 1, cost=0.1, bounds=(-2, 2), region=region),
            fegame.Player(level - 0.1, cost=1, region=ufl.ds),
        ],
        state_bounds=(level - 0.1, cap) if bounded else (None, None),
        **options,
    )


def unfinished(game):
    """A result that breaches its bounds at some nodes of some samples."""
    return summarise(game, Record("none", "no method", point_in(game, [0.5, -0.03]), [], status="max_iterations"))


def read_arrays(path):
    """Follows the XML to the HDF5 file, as a viewer does."""
    arrays = {}
    for entry in ElementTree.parse(path).find("Domain/Grid"):
        item = entry.find("DataItem")
        file, dataset = item.text.split(":")
        with h5py.File(path.parent / file) as data:
            array = arrays[entry.get("Name", entry.tag)] = data[dataset][()]
        assert item.get("Dimensions").split() == [str(size) for size in array.shape]
        assert int(item.get("Precision")) == array.itemsize
    return arrays


def expected_fields(result, count=5):
    states = np.array([result.state(m).x.array for m in range(count)])
    weights = WEIGHTS[:count] / WEIGHTS[:count].sum()
    mean, breaches = weights @ states, np.maximum(-0.1 - states, states - CAPS[:count, None])
    # The thresholds are 1e-6 and 1e-4 of the states' size, which is below 1.
    assert not ((np.abs(breaches) > 1e-9) & (np.abs(breaches) < 1e-4)).any()
    return {
        "control_1": result.strategies[0].x.array,
        "control_2": result.strategies[1].x.array,
        "state_mean": mean,
        "state_std": np.sqrt(weights @ (states - mean) ** 2),
        "violation_frequency": weights @ (breaches > 1e-9),
        "binding_frequency": weights @ (breaches > -1e-9),
    }


def assert_exported(result, path, count=5):
    arrays = read_arrays(path)
    for name, values in expected_fields(result, count).items():
        np.testing.assert_allclose(arrays[name], values, rtol=0, atol=1e-13, err_msg=name)
    np.testing.assert_array_equal(arrays["Geometry"], result.strategies[0].function_space.tabulate_dof_coordinates())
    return arrays
