"""A small diffusion game whose every part can be swapped. The files in data/format1 belong to its defaults."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fegame

PLAYERS = (
    fegame.Player(0.3, 1e-2, (-2, 2), region=lambda x: x[0] < 0.5, observed=lambda x: x[0] < 0.75),
    fegame.Player(0.1, 2e-2, (-2, 2), region=lambda x: x[0] > 0.5),
)


class Diffusion:
    """-div(κ grad y) = f + controls on a unit interval, square or cube, with y = 0 on its boundary."""

    def __init__(self, cells=8, dimension=1, count=3, mesh_comm=MPI.COMM_SELF):
        create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}[dimension]
        self.domain = create(mesh_comm, *[cells] * dimension)
        self.space = fem.functionspace(self.domain, ("Lagrange", 1))
        self.y, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.kappa, self.f = fem.Function(self.space, name="kappa"), self.constant(7)
        self.kappa.x.array[:] = 5
        self.flux = self.kappa * ufl.inner(ufl.grad(self.y), ufl.grad(self.v))
        self.x = self.space.tabulate_dof_coordinates()[:, 0]
        self.boundary = fem.locate_dofs_geometrical(
            self.space, lambda x: np.isclose(np.abs(x[:dimension] - 0.5).max(axis=0), 0.5)
        )
        self.fields, self.loads = 1 + np.outer(np.arange(count) / count, self.x), np.linspace(1, 1.5, count)

    def constant(self, value):
        return fem.Constant(self.domain, np.asarray(value, dtype=float))

    def condition(self, value):
        return fem.dirichletbc(value, self.boundary, self.space)

    def samples(self, extra=None, **options):
        return fegame.Samples({self.kappa: self.fields, self.f: self.loads} | (extra or {}), **options)

    def game(self, player=None, **changes):
        """`player` holds changes to the last player."""
        arguments = {
            "operator": self.flux * ufl.dx,
            "source": self.f * self.v * ufl.dx,
            "bcs": [self.condition(0.0)],
            "players": [PLAYERS[0], replace(PLAYERS[1], **(player or {}))],
            "state_bounds": (None, 0.15),
        }
        if "samples" not in changes:
            arguments["samples"] = self.samples()
        return fegame.PDEGame(**arguments | changes)


def controls(result):
    """All the strategies in one array, for a game with a PDE or without."""
    return np.concatenate([each.x.array if isinstance(each, fem.Function) else each for each in result.strategies])
