"""Example 1 of Sun, Wang and Zhao: two players steer a random diffusion in 1D, whose state must not turn negative."""

from mpi4py import MPI

import dolfinx.fem.petsc  # noqa: F401 (most DOLFINx scripts have it, and fegame works beside it)
import numpy as np
import ufl
from dolfinx import fem, mesh

import fegame
from fegame.cli import run_demo

COLUMNS = ("xi1", "xi2", "xi3", "xi4")


def build(cells=256, samples=2000, seed=0, table=None, *, regions=(None, None), limit=1.0):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)[0]
    diffusivity, load, left, right = (fem.Constant(domain, 1.0) for _ in range(4))

    def scenarios(xi1, xi2, xi3, xi4, weights=None):
        values = {
            diffusivity: np.maximum(0.05, xi1),
            load: (2 * xi2 - 1) / 10,
            left: 0.75 + (2 * xi3 - 1) / 1000,
            right: 0.5 + xi4 / 1000,
        }
        return fegame.Samples(values, weights)

    def draw(count, seed):
        return scenarios(*np.random.default_rng(seed).random((count, 4)).T)

    game = fegame.PDEGame(
        operator=diffusivity * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        source=load * v * ufl.dx,
        bcs=[
            fem.dirichletbc(left, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
            fem.dirichletbc(right, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
        ],
        samples=draw(samples, seed) if table is None else scenarios(*(table[name] for name in COLUMNS), table.weights),
        players=[
            fegame.Player(target=ufl.sin(50 * x / np.pi), cost=1e-3, bounds=(-limit, limit), region=regions[0]),
            fegame.Player(target=ufl.cos(50 * x / np.pi), cost=1e-3, bounds=(-limit, limit), region=regions[1]),
        ],
        state_bounds=(0, None),
    )
    return game, draw


if __name__ == "__main__":
    run_demo(build, __doc__, columns=COLUMNS, also_run="isgs")
