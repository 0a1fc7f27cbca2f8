"""Warns of a model that can be solved, but is hardly what was meant. Above all, of a player who can affect nothing."""

import inspect
import warnings
from itertools import takewhile

from mpi4py import MPI

import numpy as np
from scipy.sparse.csgraph import connected_components

from fegame.mpi import parallel
from fegame.pde.declared.naming import naming_sample
from fegame.pde.declared.samples import Samples, table_of
from fegame.pde.equations.model import Model

_ON_DIRICHLET_NODES = (
    "can affect nothing: Dirichlet conditions fix the state at every node of its region, and a control is a load, not "
    "a boundary value. To control the boundary, replace the condition there by a Robin one: add h * y * v * ds(tag) "
    "to the operator and give the player gain=h. With a large h the state follows the control"
)
_NO_GAIN = (
    "can affect nothing: its gain is zero at all the free nodes of its region, in every sample. Give the gain's "
    "Constants and Functions their values before the game is built, or move the region"
)
_OBSERVES_DIRICHLET_NODES = (
    "cannot affect what it observes: Dirichlet conditions fix the state at every node of `observed`. Observe cells, or "
    "a boundary with a Neumann or Robin condition"
)
_CUT_OFF = (
    "cannot affect what it observes: no path of free nodes leads from where it acts to `observed`. Join the pieces of "
    "the mesh, or remove the Dirichlet condition between them"
)


def warn_of_doubts(model: Model, samples: Samples, comm: MPI.Comm) -> None:
    """Once, on rank 0. If the user has made warnings errors, every rank raises. Collective."""
    with parallel.shared_failure(comm):
        if comm.rank == 0:
            for message in model.doubts + _powerless_players(model, samples):
                warnings.warn(message, stacklevel=_level_of_user())


def _powerless_players(model: Model, samples: Samples) -> list[str]:
    free, table = model.dirichlet.free, table_of(samples)
    pieces = connected_components(model.dirichlet.pattern, directed=False)[1]
    acting, observed = (
        [region.nodes[free[region.nodes]] for region in regions] for regions in (model.controls.regions, model.observed)
    )
    connected = [np.isin(pieces[own], pieces[seen]) for own, seen in zip(acting, observed, strict=True)]
    loaded = [np.zeros(nodes.size, dtype=bool) for nodes in acting]

    # A random gain may vanish in some samples. Usually the first one settles the matter.
    with model.borrowed_inputs():
        for sample in (each for each in range(table.count) if each not in table.weightless):
            if model.control.random:
                table.load(sample)
            with naming_sample(sample):
                control = abs(model.control())
            for player, block in enumerate(model.controls.blocks):
                loaded[player] |= control[:, block].sum(axis=1)[acting[player]] > 0
            settled = (own[linked].any() or not linked.any() for own, linked in zip(loaded, connected, strict=True))
            if not model.control.random or all(settled):
                break

    def cause(player: int) -> str | None:
        if acting[player].size == 0:
            return _ON_DIRICHLET_NODES
        if observed[player].size == 0:
            return _OBSERVES_DIRICHLET_NODES
        if connected[player].any() and not loaded[player].any():
            return _NO_GAIN
        return None if loaded[player][connected[player]].any() else _CUT_OFF

    return [f"players[{player}] {text}" for player in range(len(acting)) if (text := cause(player))]


def _level_of_user() -> int:
    """The `stacklevel`, for the caller of this function, of the first frame outside the package."""
    modules = (frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(context=0))
    return len(list(takewhile(lambda name: name.startswith("fegame.pde."), modules)))
