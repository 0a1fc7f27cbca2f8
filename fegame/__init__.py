"""Equilibria of games constrained by random PDEs. The names in `__all__` are public; the submodules are not."""

from mpi4py import MPI as MPI

from fegame.errors import FegameError, InfeasibleError, InputError, NotConvergedError

__all__ = ["FegameError", "InfeasibleError", "InputError", "NotConvergedError"]
