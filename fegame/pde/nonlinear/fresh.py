"""Samples that a game was not solved for. They have no last state, but must be solved on the branch of its own."""

import warnings
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from fegame.core.game import Known
from fegame.core.linearisations import UnsolvedSampleError
from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples, table_of
from fegame.pde.equations.system import System
from fegame.pde.nonlinear.sample_model import SampleModel
from fegame.pde.nonlinear.states import StateSolver

SAME_STATE = 1e-6
"""Relative to the largest state. Newton's method is far more accurate, and branches lie much further apart."""


class FreshSamples:
    """Solves them at x, a batch at a time. `guess` is one state for all, or None for the user's."""

    def __init__(
        self, model: SampleModel, solver: StateSolver, comm: MPI.Comm, x: np.ndarray, guess: np.ndarray | None = None
    ) -> None:
        self._model, self._solver, self._comm, self._x, self._guess = model, solver, comm, x, guess
        self._batch: dict[tuple[Samples, int], np.ndarray] = {}

    def tangent(self, samples: Samples, sample: int) -> System:
        """For this rank's samples, best in their order. Not collective, and the inputs must be borrowed."""
        if (samples, sample) not in self._batch:
            batch = range(sample, min(sample + self._solver.batch, parallel.share(len(samples), self._comm).stop))
            self._batch = dict(zip([(samples, each) for each in batch], self._states(samples, batch), strict=True))
        return self._model.tangent(table_of(samples), sample, self._batch.pop((samples, sample)), self._x)

    def on_branch_of(self, samples: Samples, states: np.ndarray) -> "FreshSamples":
        """With a guess that leads the game's samples to their states, of which this rank has these. Collective."""
        for guess in (None, self._comm.bcast(states[0] if self._comm.rank == 0 else None)):
            candidate = FreshSamples(self._model, self._solver, self._comm, self._x, guess)
            if candidate.reproduces(samples, states):
                return candidate
        if self._comm.rank == 0:
            warnings.warn(
                "the PDE has several solutions, and no one first guess leads all samples to those of the result; the "
                "fresh samples start from the values that `state` held, and may lie on other branches",
                RuntimeWarning,
                stacklevel=1,
            )
        return self

    def reproduces(self, samples: Samples, states: np.ndarray) -> bool:
        """Collective."""
        comm, distance = self._comm, np.inf
        with parallel.shared_failure(comm), self._model.borrowed_inputs(), suppress(UnsolvedSampleError):
            distance = np.abs(self._states(samples, parallel.share(len(samples), comm)) - states).max(initial=0)
        distance, size = parallel.total(comm, np.array([distance, np.abs(states).max(initial=0)]), MPI.MAX)
        return bool(distance <= SAME_STATE * size)

    def _states(self, samples: Samples, indices: range) -> np.ndarray:
        shape = len(indices), self._model.size
        known = None if self._guess is None else Known(self._x, np.broadcast_to(self._guess, shape))
        return self._solver.solve(table_of(samples), indices, self._x, known, in_stages=True)
