"""The discrete game written out with dense matrices, sharing no code with fegame, and models to test it on."""

from numbers import Real

from mpi4py import MPI

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh

import fegame
from fegame.compat import interpolation_points


def unit_box(dim, cells, boxes=False):
    if dim == 1:
        return mesh.create_unit_interval(MPI.COMM_SELF, cells)
    if dim == 2:
        kind = mesh.CellType.quadrilateral if boxes else mesh.CellType.triangle
        return mesh.create_unit_square(MPI.COMM_SELF, cells, cells, kind)
    kind = mesh.CellType.hexahedron if boxes else mesh.CellType.tetrahedron
    return mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells, kind)


def boundary_nodes(V):
    dim = V.mesh.geometry.dim
    return fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:dim] - 0.5).max(axis=0), 0.5))


def model(
    dim=2, cells=8, count=6, *, degree=1, boxes=False, seed=0, spread=0.4, wind=0.0, identical=False, weighted=False,
    players=2, own=False, targets=(0.3, 0.2, -0.1, 0.25), cost=1e-3, bounds=(-6, 6), sparsity=0.0,
    state_bounds=(-0.05, 0.08), unit=1.0,
):  # fmt: skip
    """The arguments of a PDEGame, with `values` and `weights` in place of `samples`. Players act on strips."""
    domain = unit_box(dim, cells, boxes)
    V = fem.functionspace(domain, ("Lagrange", degree))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates().T
    kappa, (load, edge, speed) = fem.Function(V), (fem.Constant(domain, 1.0) for _ in range(3))
    rng = np.random.default_rng(seed)
    xi = np.array([np.random.default_rng([seed, 0 if identical else m]).standard_normal(6) for m in range(count)])
    modes = np.array([1 + 0 * x[0], np.cos(3 * x[0]), np.cos(6 * x[1] + x[0]) / 2, np.sin(5 * x[0] + 3 * x[2]) / 2])
    strips = [lambda x, i=i: (x[0] * players).astype(int) == i for i in range(players)]

    def scaled(pair):
        return tuple(None if bound is None else unit * bound for bound in pair)

    return {
        "operator": (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) + speed * y.dx(0) * v) * ufl.dx,
        "source": load * v * ufl.dx,
        "bcs": [fem.dirichletbc(edge, boundary_nodes(V), V)],
        "values": {
            kappa: np.exp(spread * xi[:, :4] @ modes),
            load: unit * (1 + 0.2 * xi[:, 4]),
            edge: unit * 0.005 * np.tanh(xi[:, 5]),
            speed: wind * (1 + 0.1 * xi[:, 5]),
        },
        "weights": rng.uniform(0.2, 2, count) if weighted else None,
        "players": [
            fegame.Player(
                unit * targets[i % len(targets)], cost, scaled(bounds), strip, strip if own else None,
                sparsity=unit * sparsity,
            )
            for i, strip in enumerate(strips)
        ],
        "state_bounds": scaled(state_bounds),
    }  # fmt: skip


def build(spec, **options):
    arguments = {name: value for name, value in spec.items() if name not in ("values", "weights")}
    return fegame.PDEGame(samples=fegame.Samples(spec["values"], spec.get("weights")), **arguments, **options)


def flat(result):
    return np.concatenate([control.x.array for control in result.strategies])


def distance(first, second):
    return np.linalg.norm(flat(first) - flat(second)) / np.linalg.norm(flat(second))


class DenseGame:
    """Sample m's state is offsets[m] + maps[m] u, for the stacked nodal values u of the controls."""

    def __init__(self, spec):
        self.V = V = spec["operator"].arguments()[0].ufl_function_space()
        self.players = players = spec["players"]
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        regions, observed = ([self.measure(getattr(p, name)) for p in players] for name in ("region", "observed"))
        own_masses = [self.matrix(y * v * region) for region in regions]
        self.nodes = [np.flatnonzero(mass.diagonal() > 1e-14) for mass in own_masses]
        self.masses = [mass[np.ix_(nodes, nodes)] for mass, nodes in zip(own_masses, self.nodes, strict=True)]
        self.lumped = [mass.diagonal() * mass.sum() / mass.trace() for mass in self.masses]
        self.blocks = np.split(np.arange(sum(map(len, self.nodes))), np.cumsum([len(n) for n in self.nodes])[:-1])
        self.observed = [self.matrix(y * v * region) for region in observed]
        self.box = np.hstack([self.bounds(p.bounds)[:, nodes] for p, nodes in zip(players, self.nodes, strict=True)])
        mass = self.matrix(y * v * self.measure(None))
        self.state_mass = mass.diagonal() * mass.sum() / mass.trace()
        constrained = self.matrix(y * v * self.measure(spec.get("state_region"))).diagonal() > 1e-14

        count = len(next(iter(spec["values"].values())))
        weights = np.ones(count) if spec.get("weights") is None else np.asarray(spec["weights"])
        self.weights = weights / weights.sum()
        fine = [region(degree=8) for region in observed]
        targets = [self.field(p.target) for p in players]
        operator, source = fem.form(spec["operator"]), fem.form(spec["source"])
        gains = [
            fem.form(self.field(p.gain) * y * v * region(degree=8)) for p, region in zip(players, regions, strict=True)
        ]
        loads = [fem.form(target * v * region) for target, region in zip(targets, fine, strict=True)]
        squares = [fem.form(target**2 * region) for target, region in zip(targets, fine, strict=True)]
        self.offsets, self.maps, self.loads, self.squares, self.state_bounds = [], [], [], [], []
        for m in range(count):
            for key, rows in spec["values"].items():
                (key.x.array if isinstance(key, fem.Function) else key.value)[...] = rows[m]
            A, b = fem.assemble_matrix(operator).to_dense(), fem.assemble_vector(source).array.copy()
            B = np.hstack([fem.assemble_matrix(g).to_dense()[:, n] for g, n in zip(gains, self.nodes, strict=True)])
            for bc in spec.get("bcs", ()):
                fixed = bc.dof_indices()[0]
                A[fixed], B[fixed] = np.eye(len(A))[fixed], 0
                bc.set(b)
            self.offsets.append(np.linalg.solve(A, b))
            self.maps.append(np.linalg.solve(A, B))
            self.loads.append([fem.assemble_vector(load).array.copy() for load in loads])
            self.squares.append([fem.assemble_scalar(square) for square in squares])
            self.state_bounds.append(np.where(constrained, self.bounds(spec["state_bounds"]), [[-np.inf], [np.inf]]))
        self.offsets, self.maps, self.loads, self.squares, self.state_bounds = map(
            np.array, (self.offsets, self.maps, self.loads, self.squares, self.state_bounds)
        )

    def controls(self, result):
        return np.concatenate([u.x.array[nodes] for u, nodes in zip(result.strategies, self.nodes, strict=True)])

    def states(self, u):
        return self.offsets + self.maps @ u

    def objectives(self, u):
        y, values = self.states(u), []
        for i, (player, own) in enumerate(zip(self.players, self.blocks, strict=True)):
            tracking = ((y @ self.observed[i] - 2 * self.loads[:, i]) * y).sum(axis=1) + self.squares[:, i]
            expense = player.cost / 2 * u[own] @ self.masses[i] @ u[own] + player.sparsity * self.lumped[i] @ abs(
                u[own]
            )
            values.append(self.weights @ tracking / 2 + expense)
        return np.array(values)

    def gradient(self, u):
        """Of the smooth part of each J_i in u_i."""
        y = self.states(u)
        return np.concatenate([
            np.einsum("m,mj,mjk->k", self.weights, y @ self.observed[i] - self.loads[:, i], self.maps[:, :, own])
            + player.cost * self.masses[i] @ u[own]
            for i, (player, own) in enumerate(zip(self.players, self.blocks, strict=True))
        ])  # fmt: skip

    def errors(self, result):
        """The largest breach, relative to the states; and the relative imbalance that the best multipliers leave."""
        u = self.controls(result)
        y, size = self.states(u), np.abs(self.states(u)).max()
        assert np.all((self.box[0] <= u) & (u <= self.box[1]))
        margins = y - self.state_bounds[:, 0], self.state_bounds[:, 1] - y
        weights = np.concatenate([p.sparsity * lumped for p, lumped in zip(self.players, self.lumped, strict=True)])
        identity, kinks = np.eye(u.size), (u == 0) & (weights > 0)
        normals = [-self.maps[margins[0] < 1e-7 * size], self.maps[margins[1] < 1e-7 * size]]
        normals = np.vstack([*normals, -identity[u == self.box[0]], identity[u == self.box[1]]])
        normals = normals[np.abs(normals).max(axis=1) > 1e-12 * np.abs(self.maps).max()]
        metric = np.concatenate(self.lumped) ** -0.5
        gradient = metric * (self.gradient(u) + weights * np.where(kinks, -1, np.sign(u)))
        # The slope of a kink lies between -weight and weight: one part raises it, and a second takes up the rest.
        columns = np.vstack([normals * metric, identity[kinks]])
        columns /= np.linalg.norm(columns, axis=1, keepdims=True)
        caps = np.eye(len(columns))[len(normals) :]
        matrix = np.block([[columns.T, np.zeros((u.size, kinks.sum()))], [caps, np.eye(kinks.sum())]])
        right = np.concatenate([-gradient, 2 * (metric * weights)[kinks]])
        imbalance = scipy.optimize.nnls(matrix, right, maxiter=100_000)[1] if matrix.size else np.linalg.norm(right)
        cost = min(player.cost for player in self.players)
        scale = cost * np.linalg.norm(u / metric) + 1e-3 * np.linalg.norm(metric * self.gradient(0 * u))
        return -np.min(margins) / size, imbalance / scale

    def assert_equilibrium(self, result):
        breach, imbalance = self.errors(result)
        assert result.converged
        assert breach < 1e-8
        assert imbalance < 1e-6
        np.testing.assert_allclose(result.objectives, self.objectives(self.controls(result)), rtol=1e-9)

    def measure(self, region):
        domain = self.V.mesh
        if isinstance(region, ufl.Measure):
            return region
        cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
        domain.topology.create_connectivity(domain.topology.dim, domain.topology.dim)
        midpoints = mesh.compute_midpoints(domain, domain.topology.dim, cells).T
        cells = cells if region is None else cells[region(midpoints)]
        return ufl.dx(1, domain=domain, subdomain_data=mesh.meshtags(domain, domain.topology.dim, cells, 1))

    def field(self, value):
        return fem.Constant(self.V.mesh, float(value)) if isinstance(value, Real) else value

    def bounds(self, pair):
        rows = []
        for bound, absent in zip(pair, (-np.inf, np.inf), strict=True):
            function = fem.Function(self.V)
            if bound is None or isinstance(bound, Real):
                function.x.array[:] = absent if bound is None else bound
            else:
                function.interpolate(fem.Expression(bound, interpolation_points(self.V)))
            rows.append(function.x.array.copy())
        return np.array(rows)

    @staticmethod
    def matrix(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()


def random_options(seed):
    """A small game that is feasible, since the controls can cancel the load, and monotone."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dim, degree, cells = pick((1, 1, 24), (1, 2, 12), (2, 1, 8), (2, 1, 8), (2, 2, 4), (3, 1, 4))
    own = pick(False, True)
    return {
        "dim": dim, "degree": degree, "cells": cells, "seed": seed, "own": own, "count": pick(1, 3, 20),
        "players": pick(1, 2, 4), "spread": rng.uniform(0, 0.6), "wind": pick(0, 8), "weighted": pick(False, True),
        "cost": 10 ** rng.uniform(-2.5 if own and dim == 1 else -3.5 if own else -7, -1),
        "targets": tuple(rng.uniform(-0.4, 0.4, 4)), "bounds": pick((None, None), (-4, None), (-3, 2)),
        "state_bounds": pick((None, 0.05), (-0.02, None), (-0.15, 0.12)), "sparsity": pick(0, 0, 1e-3),
    }  # fmt: skip
