"""The state's statistics over the samples, node by node."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fegame.core import vectors
from fegame.core.game import VIOLATION_THRESHOLD
from fegame.core.scenarios import Breaches
from fegame.core.vectors import Profile
from fegame.mpi import parallel
from fegame.pde.game import PDEGame, discretisation

BINDING_THRESHOLD = 1e-4
"""A bound binds where the state is closer to it than this share of the states' size. Not every method ends on it."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """The same on every rank. Moments and frequencies use the samples' weights."""

    mean: np.ndarray
    std: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    violation_frequency: np.ndarray
    binding_frequency: np.ndarray  # breaches included
    binding_gap: float  # how close to a bound counts as binding
    survey: Breaches


def state_statistics(game: PDEGame, x: Profile) -> Statistics:
    """Collective."""
    model, ensemble, scenarios = discretisation(game)
    comm, size = game.comm, model.size
    survey, responses = scenarios.breaches(vectors.stack(x)), ensemble.respond(vectors.stack(x))
    binding_gap = BINDING_THRESHOLD * survey.state_size
    mean, variance, violated, binding = np.zeros((4, size))
    lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
    for chunk, states in ensemble.own_states(responses):
        weights = ensemble.weights[chunk]
        bounds = ensemble.states.bounds[chunk if ensemble.model.state_bounds.random else slice(None)]
        breaches = np.maximum(bounds[:, 0] - states, states - bounds[:, 1])
        mean += weights @ states
        violated += weights @ (breaches > VIOLATION_THRESHOLD * survey.state_size)
        binding += weights @ (breaches >= -binding_gap)
        lowest, highest = np.minimum(lowest, states.min(axis=0)), np.maximum(highest, states.max(axis=0))
    parallel.total(comm, mean)
    # A second pass, because E[y²] − E[y]² cancels where the spread is small beside the mean.
    for chunk, states in ensemble.own_states(responses):
        variance += ensemble.weights[chunk] @ (states - mean) ** 2
    return Statistics(
        mean=mean,
        std=np.sqrt(parallel.total(comm, variance)),
        lowest=parallel.total(comm, lowest, MPI.MIN),
        highest=parallel.total(comm, highest, MPI.MAX),
        violation_frequency=parallel.total(comm, violated),
        binding_frequency=parallel.total(comm, binding),
        binding_gap=binding_gap,
        survey=survey,
    )
