"""Three people heat one room, each to their own taste. In no weather may any spot get warmer than 24 °C."""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem
from scipy import stats

import fegame
from fegame.cli import run_demo

# The paper's penalties are too stiff for states and controls of size 20.
PENALTIES = {"sigma": (10, 0.3)}

WISHES = {"desk": 21, "sofa": 24, "bed": 18}  # °C, on each person's own heated patch of floor


def build(samples=100, seed=0):
    room = fegame.read_mesh(Path(__file__).with_suffix(".msh"), comm=MPI.COMM_WORLD)
    V = fem.functionspace(room.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    leakage, outside = fem.Function(V, name="leakage"), fem.Constant(room.mesh, 0.0)

    def draw(count, seed):
        walls = fegame.MaternField(V, correlation_length=2, mean=-2.5, std=0.3, lognormal=True, seed=seed)
        return fegame.Samples({leakage: walls, **fegame.draw({outside: stats.uniform(2, 4)}, count, seed=seed)})

    def heat_loss(temperature):
        return leakage * temperature * v * room.ds("walls") + 0.6 * temperature * v * room.ds("windows")

    game = fegame.PDEGame(
        operator=ufl.inner(ufl.grad(y), ufl.grad(v)) * room.dx() + heat_loss(y),
        source=heat_loss(outside),
        samples=draw(samples, seed),
        players=[
            fegame.Player(wish, cost=0.05, bounds=(0, 15), region=room.dx(patch), observed=room.dx(patch))
            for patch, wish in WISHES.items()
        ],
        state_bounds=(None, 24),
    )
    return game, draw


if __name__ == "__main__":
    run_demo(build, __doc__, penalties=PENALTIES)
