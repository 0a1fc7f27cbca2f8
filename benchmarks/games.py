"""The games that are timed. They use public names only, so that the released version can build them too.

A case is a name with its sizes and any changes, such as "plateau 96 64 wind=20 seed=1".
"""

import dataclasses
import importlib
import sys
from pathlib import Path
from typing import Any
from unittest import mock

from mpi4py import MPI

import fegame  # isort: skip  (The released version has to come before dolfinx.fem.petsc.)
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import Bounds, LinearConstraint

sys.path.insert(0, str(Path(fegame.__file__).parents[1] / "demos"))  # Those of the version that is measured.

Arguments = dict[str, Any]
"""Of a PDEGame."""


class Square:
    """Linear elements on the unit square, whose state is zero on the boundary."""

    def __init__(self, cells: int) -> None:
        self.space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, cells, cells), ("Lagrange", 1))
        self.y, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x, self.nodes = ufl.SpatialCoordinate(self.space.mesh), self.space.tabulate_dof_coordinates().T
        edge = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
        self.bcs = [fem.dirichletbc(0.0, edge, self.space)]

    def wave(self, across: int = 1, up: int = 1) -> Any:
        return ufl.sin(across * np.pi * self.x[0]) * ufl.sin(up * np.pi * self.x[1])

    def diffusion(self, conductivity: Any, state: Any) -> Any:
        return conductivity * ufl.inner(ufl.grad(state), ufl.grad(self.v))


def lognormal_under_a_cap(cells: int, samples: int, spread: float, seed: int, players: list) -> Arguments:
    square = Square(cells)
    kappa, (across, up) = fem.Function(square.space), np.pi * square.nodes[:2]
    waves = np.array([np.cos(i * across) * np.cos(j * up) / (i**2 + j**2) for i in (1, 2, 3) for j in (1, 2, 3)])
    amplitudes = spread * np.random.default_rng(seed).standard_normal((samples, 10))[:, :9]
    return {
        "operator": square.diffusion(kappa, square.y) * ufl.dx,
        "source": square.v * ufl.dx,
        "bcs": square.bcs,
        "samples": fegame.Samples({kappa: np.exp(amplitudes @ waves)}),
        "players": players,
        "state_bounds": (None, 0.1),
    }


def plateau(cells: int, samples: int, seed: int = 5) -> Arguments:
    """Two players, and a cap that binds on about a sixth of the nodes."""
    left = fegame.Player(0.3, 1e-4, (-100, 100), lambda x: x[0] < 0.5)
    right = fegame.Player(0.2, 1e-4, (-100, 100), lambda x: x[0] > 0.5)
    return lognormal_under_a_cap(cells, samples, 0.1, seed, [left, right])


def flat(cells: int, samples: int, cost: float, seed: int = 5) -> Arguments:
    """One cheap control, and a cap that binds nearly everywhere."""
    return lognormal_under_a_cap(cells, samples, 0.6, seed, [fegame.Player(1.0, cost)])


def tied(cells: int, samples: int, seed: int = 0) -> Arguments:
    """Made so that the states of all samples meet the cap on one disc, though their operators differ."""
    square, cost = Square(cells), 1e-2
    x, xi, state = square.x, fem.Constant(square.space.mesh, np.zeros(3)), fem.Function(square.space)
    state.x.array[:] = np.sin(np.pi * square.nodes[:2]).prod(axis=0)
    kappa = 1 + 0.3 * (xi[0] * x[0] + xi[1] * x[1] + xi[2] * x[0] * x[1])
    inside, controls = 0.16 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2, [square.wave(2, 1), square.wave(1, 2)]
    beyond_the_cap = square.wave() + 10 * ufl.max_value(inside, 0)
    return {
        "operator": square.diffusion(kappa, square.y) * ufl.dx,
        "source": (square.diffusion(kappa, state) - sum(controls) * square.v) * ufl.dx(degree=4),
        "bcs": square.bcs,
        "samples": fegame.Samples({xi: np.random.default_rng(seed).uniform(-1, 1, (samples, 3))}),
        "players": [fegame.Player(beyond_the_cap - cost * ufl.div(kappa * ufl.grad(u)), cost) for u in controls],
        "state_bounds": (None, square.wave() + ufl.min_value(inside, 0) ** 2),
    }


def poisson(cells: int, cost: float) -> Arguments:
    """One sample, one player and no bound."""
    square = Square(cells)
    player = fegame.Player(square.wave() / (2 * np.pi**2), cost)
    return {"operator": square.diffusion(1, square.y) * ufl.dx, "bcs": square.bcs, "players": [player]}


def general_quadrants(cells: int, samples: int, seed: int = 0) -> Arguments:
    """The demo's game, written with `residual`, `control` and `objective`."""
    short = arguments(f"quadrants {cells} {samples} seed={seed}")
    space = short["operator"].arguments()[0].ufl_function_space()
    y, v, domain = fem.Function(space), ufl.TestFunction(space), space.mesh
    numbers = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    centres = mesh.compute_midpoints(domain, 2, numbers).T
    owners = np.argmax([player.region(centres) for player in short["players"]], axis=0).astype(np.int32)
    dx = ufl.Measure("dx", domain=domain, subdomain_data=mesh.meshtags(domain, 2, numbers, owners))
    residual, players = ufl.action(short["operator"], y) - short["source"], []
    for i, player in enumerate(short["players"]):
        u, objective = fem.Function(space), (y - player.target) ** 2 / 2 * dx(i)
        residual -= u * v * dx(i)
        players.append(
            fegame.Player(control=u, objective=objective, cost=player.cost, bounds=player.bounds, region=dx(i))
        )
    return {
        "residual": residual,
        "state": y,
        "bcs": short["bcs"],
        "samples": short["samples"],
        "players": players,
        "constraints": [fegame.Constraint(y, *short["state_bounds"])],
    }


def pumps(cells: int, samples: int, seed: int = 0) -> Arguments:
    """Three firms with three pumps each keep a pollutant under a cap, in a random wind and a random soil."""
    square, random = Square(cells), np.random.default_rng(seed)
    domain, y, x = square.space.mesh, fem.Function(square.space), square.x
    kappa, wind = fem.Function(square.space), fem.Constant(domain, np.zeros(2))
    waves = np.prod(np.cos(np.pi * np.mgrid[1:3, 1:3].reshape(2, 4, 1) * square.nodes[:2, None]), axis=0)

    def bump(across: float, up: float, sharpness: float) -> Any:
        return ufl.exp(-sharpness * ((x[0] - across) ** 2 + (x[1] - up) ** 2))

    rates = [fem.Constant(domain, np.zeros(3)) for _ in range(3)]
    drawn = sum(rates[i][j] * bump((i + 1) / 4, (j + 1) / 4, 60) for i in range(3) for j in range(3))
    transport = square.diffusion(kappa, y) + ufl.dot(wind, ufl.grad(y)) * square.v
    soils = 0.1 * np.exp(0.2 * random.standard_normal((samples, 4)) @ waves)
    return {
        "residual": transport * ufl.dx + (drawn - 5 * bump(0.45, 0.4, 15)) * square.v * ufl.dx(degree=3),
        "state": y,
        "bcs": square.bcs,
        "samples": fegame.Samples({kappa: soils, wind: random.normal((0.5, 0.2), 0.3, (samples, 2))}),
        "players": [
            fegame.Player(control=rate, objective=bump((i + 1) / 4, 0.5, 8) * y**2 * ufl.dx, cost=0.01, bounds=(0, 8))
            for i, rate in enumerate(rates)
        ],
        "constraints": [fegame.Constraint(y, upper=0.6)],
    }


def heaters(cells: int, samples: int, steps: int, seed: int = 0, *, distributed: bool = False) -> Arguments:
    """The heat equation from a cold start. Two players with three heaters each want their half warmer than a cap."""
    square, random = Square(cells), np.random.default_rng(seed)
    domain, x, v = square.space.mesh, square.x, square.v
    y, previous, kappa = (fem.Function(square.space) for _ in range(3))
    step, clock, weather = (fem.Constant(domain, value) for value in (1 / steps, 0.0, np.zeros(2)))
    waves = np.prod(np.cos(np.pi * np.mgrid[1:3, 1:3].reshape(2, 4, 1) * square.nodes[:2, None]), axis=0)
    heat, players = weather[0] + weather[1] * ufl.sin(2 * np.pi * clock), []
    for across, target, half in ((0.25, 1.0, lambda x: x[0] < 0.5), (0.75, 0.8, lambda x: x[0] > 0.5)):
        own: Arguments = {"target": target * square.wave(), "observed": half, "bounds": (0, 20)}
        if distributed:
            players.append(fegame.Player(cost=1e-2, region=half, **own))
            continue
        powers = fem.Constant(domain, np.zeros(3))
        heat += sum(powers[j] * ufl.exp(-30 * ((x[0] - across) ** 2 + (x[1] - (j + 1) / 4) ** 2)) for j in range(3))
        players.append(fegame.Player(cost=1e-3, control=powers, **own))
    walls = 0.1 * np.exp(0.2 * random.standard_normal((samples, 4)) @ waves)
    return {
        "residual": ((y - previous) / step * v + square.diffusion(kappa, y) - heat * v) * ufl.dx(degree=2),
        "state": y,
        "bcs": square.bcs,
        "samples": fegame.Samples({kappa: walls, weather: random.normal(0.2, 0.1, (samples, 2))}),
        "players": players,
        "state_bounds": (None, 0.75 if distributed else 0.6),
        "time": fegame.TimeSteps(previous, steps, 1 / steps, clock=clock),
    }


def heated_floors(cells: int, samples: int, steps: int, seed: int = 0) -> Arguments:
    """The same, where each player heats every node of its half."""
    return heaters(cells, samples, steps, seed, distributed=True)


def sinks(rows: int, seed: int = 0) -> fegame.FiniteGame:
    """Nine sinks must bring a level down at very many places, of which a handful bind."""
    places = np.random.default_rng(seed).random((rows, 2))
    centres = np.mgrid[1:4, 1:4].reshape(2, -1).T / 4
    effects = np.column_stack([np.exp(-8 * ((places - centre) ** 2).sum(axis=1)) for centre in centres])
    levels = 2 * np.exp(-10 * ((places - (0.45, 0.4)) ** 2).sum(axis=1))
    hessian, offset = 1e3 / rows * effects.T @ effects, 100 - 1e3 / rows * effects.T @ levels
    return fegame.FiniteGame(
        [4, 5], lambda x: hessian @ x + offset, Bounds(0, 1), LinearConstraint(effects, levels - 0.3)
    )


def with_cubic_reaction(given: Arguments, strength: float) -> Arguments:
    if "operator" in given:
        operator, source = given.pop("operator"), given.pop("source")
        state = fem.Function(operator.arguments()[0].ufl_function_space())
        given |= {"residual": ufl.action(operator, state) - source, "state": state}
    (v,), y = given["residual"].arguments(), given["state"]
    return given | {"residual": given["residual"] + strength * y**3 * v * ufl.dx}


def arguments(case: str) -> Arguments:
    """Changes: `seed`, `wind` along the first axis, `limit` on |control|, `separate` observed regions, `multigrid`.

    `cubic` adds that multiple of y³ to the PDE. `cvar` gives each player CVaR at that level, and `state_cvar` the
    state bounds.
    """
    name, *words = case.split()
    sizes = [_number(word) for word in words if "=" not in word]
    changes = {word.split("=")[0]: _number(word.split("=")[1]) for word in words if "=" in word}
    seed = {"seed": changes["seed"]} if "seed" in changes else {}
    if name in globals():
        given = globals()[name](*sizes, **seed)
    else:
        with mock.patch("fegame.PDEGame", dict):  # A demo then returns what it would pass.
            given = importlib.import_module(name).build(*sizes, **seed)[0]
    if "wind" in changes:
        v, y = given["operator"].arguments()
        given["operator"] += fem.Constant(y.ufl_function_space().mesh, float(changes["wind"])) * y.dx(0) * v * ufl.dx
    if "cubic" in changes:
        given = with_cubic_reaction(given, changes["cubic"])
    if "limit" in changes:
        bounds = -changes["limit"], changes["limit"]
        given["players"] = [dataclasses.replace(player, bounds=bounds) for player in given["players"]]
    if "separate" in changes:
        given["players"] = [dataclasses.replace(player, observed=player.region) for player in given["players"]]
    if "cvar" in changes:
        risk = fegame.CVaR(changes["cvar"])
        given["players"] = [dataclasses.replace(player, risk=risk) for player in given["players"]]
    if "state_cvar" in changes:
        given["state_risk"] = fegame.CVaR(changes["state_cvar"])
    if "multigrid" in changes:
        given["petsc_options"] = {"ksp_type": "cg", "pc_type": "gamg"}
    return given


def build(case: str) -> fegame.Game:
    name, size, *_ = case.split()
    return sinks(int(size)) if name == "sinks" else fegame.PDEGame(**arguments(case))


def miniatures(case: str) -> list[str]:
    """Small games with the same forms, and one large enough to call every compiled kernel."""
    name, _, *rest = case.split()
    if name == "sinks":
        return ["sinks 200"]
    if name in ("heaters", "heated_floors"):
        return [" ".join([name, "12", "41", *rest[1:]])]
    same_forms = f"poisson 12 {rest[0]}" if name == "poisson" else " ".join([name, "6", "2", *rest[1:]])
    winds = ["wind=1"] if name == "pumps" else [word for word in rest if word.startswith("wind")]
    risks = [word for word in rest if "cvar" in word]
    return [same_forms, " ".join(["plateau 24 41", *winds]), *(f"{name} 24 41 {risk}" for risk in risks)]


def _number(word: str) -> Any:
    return int(word) if word.isdigit() else float(word)
