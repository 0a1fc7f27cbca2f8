"""Four players in a square with a lognormal conductivity. Each controls and observes its own quadrant."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fegame
from fegame.cli import run_demo

# The paper's penalties suit states and controls of size 1. Here the states are small and the controls large.
PENALTIES = {"sigma": (10, 1e-3), "beta": 0.01}


def quadrant(right, top):
    return lambda x: ((x[0] > 0.5) == right) & ((x[1] > 0.5) == top)


def build(cells=32, samples=64, seed=0):
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = V.tabulate_dof_coordinates().T
    boundary = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))

    kappa, f = fem.Function(V, name="kappa"), fem.Constant(domain, 1.0)
    waves = [(i, j) for i in (1, 2, 3) for j in (1, 2, 3)]
    modes = np.array([np.cos(i * np.pi * x[0]) * np.cos(j * np.pi * x[1]) / (i**2 + j**2) for i, j in waves])
    regions = [quadrant(right, top) for top in (False, True) for right in (False, True)]

    def draw(count, seed):
        xi = np.random.default_rng(seed).standard_normal((count, 10))
        return fegame.Samples({kappa: lambda m: np.exp(xi[m, :9] @ modes), f: 1 + 0.2 * xi[:, 9]})

    game = fegame.PDEGame(
        operator=kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        source=f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        samples=draw(samples, seed),
        players=[
            fegame.Player(target, cost=1e-4, bounds=(-10, 10), region=region, observed=region)
            for target, region in zip((0.2, -0.1, 0.05, 0.1), regions, strict=True)
        ],
        state_bounds=(-0.05, 0.15),
    )
    return game, draw


if __name__ == "__main__":
    run_demo(build, __doc__, penalties=PENALTIES)
