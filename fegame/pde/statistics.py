"""The state's statistics over the samples, node by node."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fegame import parallel, vectors
from fegame.game import VIOLATION_THRESHOLD
from fegame.pde.ensemble import Ensemble
from fegame.pde.game import PDEGame
from fegame.scenarios import Survey
from fegame.vectors import Profile

BINDING_THRESHOLD = 1e-4
"""A bound binds where the state is closer to it than this share of the states' size. Not every method ends on it."""

_CHUNK = 2**18  # Nodal values in memory at a time.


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
    survey: Survey


def state_statistics(game: PDEGame, x: Profile) -> Statistics:
    """Collective."""
    ensemble, comm, size = game._ensemble, game.comm, game._model.size
    survey, responses = game._scenarios.survey(vectors.stack(x)), ensemble.respond(vectors.stack(x))
    binding_gap = BINDING_THRESHOLD * survey.state_size
    mean, variance, violated, binding = np.zeros((4, size))
    lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
    for weights, states, bounds in _chunks(ensemble, responses):
        breaches = np.maximum(bounds[:, 0] - states, states - bounds[:, 1])
        mean += weights @ states
        violated += weights @ (breaches > VIOLATION_THRESHOLD * survey.state_size)
        binding += weights @ (breaches >= -binding_gap)
        lowest, highest = np.minimum(lowest, states.min(axis=0)), np.maximum(highest, states.max(axis=0))
    parallel.total(comm, mean)
    # A second pass, because E[y²] − E[y]² cancels where the spread is small beside the mean.
    for weights, states, _ in _chunks(ensemble, responses):
        variance += weights @ (states - mean) ** 2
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


def _chunks(ensemble: Ensemble, responses: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The weights, states and bounds of this rank's samples."""
    step, bounds = max(1, _CHUNK // ensemble.model.size), ensemble.states.bounds
    for start in range(0, len(ensemble.own), step):
        chunk = slice(start, start + step)
        own_bounds = bounds[chunk] if ensemble.model.state_bounds.random else bounds
        yield ensemble.weights[chunk], ensemble.state(responses, chunk), own_bounds
