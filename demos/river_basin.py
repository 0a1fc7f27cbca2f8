"""Three firms on a river share two limits on its pollution. This is game A.13 of the Facchinei–Kanzow collection."""

from mpi4py import MPI

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import fegame
from fegame.cli import run_demo

# The paper's penalties suit a gradient with slopes of size 1. Here they are about 0.05.
PENALTIES = {"sigma": (0.01, 0.01), "beta": 0.1}

UNIT_COST = np.array([0.10, 0.12, 0.15])
RISING_COST = np.array([0.01, 0.05, 0.01])
POLLUTION = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])  # at two stations, for a unit of each output


def price(x):
    return 3 - 0.01 * x.sum()


def losses(x):
    return (UNIT_COST + RISING_COST * x - price(x)) * x


def marginal_losses(x):
    return UNIT_COST + 2 * RISING_COST * x - price(x) + 0.01 * x


def build():
    game = fegame.FiniteGame(
        sizes=[1, 1, 1],
        pseudo_gradient=marginal_losses,
        bounds=Bounds(0, np.inf),
        constraint=LinearConstraint(POLLUTION, ub=100),
        objectives=losses,
        comm=MPI.COMM_WORLD,
    )
    return game, None


if __name__ == "__main__":
    run_demo(build, __doc__, penalties=PENALTIES)
