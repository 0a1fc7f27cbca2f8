"""The games of the files in data/format2, one for each kind that version 2 added. Those files pin them: change none.

python tests/support/stored_games.py FOLDER    writes a checkpoint of each, after its first iterations
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fegame


def rod(*, reaction=False, stepped=False, risks=(None, None), state_risk=None):
    """A heater with a value in each cell and a budget, against two pumps, under a cap."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    space, x, dx = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)[0], ufl.dx(domain)
    y, previous, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    heat, pumps = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Constant(domain, np.zeros(2))
    kappa, clock = fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
    balance = pumps[0] * x + pumps[1] * x**2 - heat
    if reaction:
        balance += 5 * y**3
    if stepped:
        balance += (y - previous) / 0.25 - clock
    return fegame.PDEGame(
        residual=(kappa * y.dx(0) * v.dx(0) + balance * v) * dx(degree=4),
        state=y,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)],
        samples=fegame.Samples({kappa: [0.8, 1.0, 1.3, 1.1]}, weights=[1, 2, 3, 4]),
        players=[
            fegame.Player(control=heat, objective=(y - 1) ** 2 * dx, cost=0.1, bounds=(0, 10), risk=risks[0]),
            fegame.Player(control=pumps, target=0.1, observed=fegame.Points([[0.7]]), cost=0.5, risk=risks[1]),
        ],
        state_bounds=(None, 0.4),
        state_risk=state_risk,
        constraints=[fegame.Constraint(heat * dx, upper=1)],
        time=fegame.TimeSteps(previous, 3, 0.25, initial=0.1 * x, clock=clock) if stepped else None,
    )


class Stored(NamedTuple):
    game: Any
    method: Any = None
    pause: int = 1


STORED = {
    "general": Stored(rod),
    "cooperative": Stored(lambda: rod().cooperative()),
    "risk": Stored(lambda: rod(risks=(fegame.CVaR(0.5), fegame.Entropic(2)), state_risk=fegame.CVaR(0.7))),
    "risk-sgs": Stored(
        lambda: rod(risks=(fegame.MeanVariance(0.5), None), state_risk=fegame.CVaR(0.7)), fegame.SGSAPALM(), 5
    ),
    "time": Stored(lambda: rod(stepped=True)),
    "nonlinear": Stored(lambda: rod(reaction=True)),
    "nonlinear-time": Stored(lambda: rod(reaction=True, stepped=True)),
    "states": Stored(lambda: rod(reaction=True, stepped=True).cooperative()),  # The two above hold no point/states.
}

if __name__ == "__main__":
    for name, (game, method, pause) in STORED.items():
        path = Path(sys.argv[1]) / f"{name}.h5"
        fegame.solve(game(), method, checkpoint=path, max_iterations=pause, raise_on_failure=False)
