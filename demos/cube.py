"""Three players in a cube with a lognormal conductivity. Each controls and observes its own storey."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fegame
from fegame.cli import run_demo

# The paper's penalties suit states and controls of size 1. Here the states are small and the controls large.
PENALTIES = {"sigma": (10, 1e-3), "beta": 1e-3}


def storey(level):
    return lambda x: np.floor(3 * x[2]) == level


def build(cells=9, samples=32, seed=0):
    domain = mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    boundary = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x - 0.5).max(axis=0), 0.5))
    kappa = fem.Function(V, name="kappa")

    def draw(count, seed):
        field = fegame.MaternField(V, correlation_length=0.4, std=0.3, lognormal=True, seed=seed)
        return fegame.Samples({kappa: field}, count=count)

    game = fegame.PDEGame(
        operator=kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        source=v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        samples=draw(samples, seed),
        players=[
            fegame.Player(target, cost=1e-4, bounds=(-10, 10), region=storey(level), observed=storey(level))
            for level, target in enumerate((0.2, -0.1, 0.1))
        ],
        state_bounds=(-0.05, 0.12),
    )
    return game, draw


if __name__ == "__main__":
    run_demo(build, __doc__, penalties=PENALTIES)
