"""Solves for the states of many samples, a batch at a time.

Where Newton's method cannot get from known states to those of new strategies at once, it can follow the straight line
between the strategies in stages. That also keeps it on one branch of a PDE with several solutions.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fegame.core.game import Known
from fegame.core.linearisations import UnsolvedSampleError
from fegame.core.pulse import pulse
from fegame.pde.declared.samples import SampleTable
from fegame.pde.nonlinear.lockstep import Lockstep
from fegame.pde.nonlinear.newton import Nodes, from_any_of
from fegame.pde.nonlinear.pseudo_time import in_pseudo_time
from fegame.pde.nonlinear.sample_model import Forecast, SampleModel
from fegame.pde.solvers.operators import Operators
from fegame.pde.sweeps.ensemble import Ensemble
from fegame.pde.sweeps.unknowns import unknowns_of

SHORTEST_STAGE = 2.0**-10
"""As a share of the line."""


class StateSolver:
    """Nothing here communicates, and the model's inputs must be borrowed. Failures are `UnsolvedSampleError`s."""

    def __init__(self, model: SampleModel, options: dict[str, Any], budget: float, starts: list[np.ndarray]) -> None:
        self._model, self._starts = model, starts
        dirichlet, unknowns = model.one_step.dirichlet, unknowns_of(model.space)
        self.operators = Operators(dirichlet.pattern, model.space.mesh.topology.dim, options, budget, unknowns)
        nodes = Nodes(dirichlet.pattern, dirichlet.fixed, np.asarray(unknowns.fields))
        self._lockstep = Lockstep(self.operators, nodes)
        self._has_warned = False
        self.batch = self.operators.for_streaming()[1]

    def solve(
        self,
        table: SampleTable,
        samples: range,
        x: np.ndarray,
        known: Known | None,
        *,
        in_stages: bool,
        roughly: bool = False,
    ) -> np.ndarray:
        """Without known states, from the values that the user's `state` had. `newton.py` says what rough is."""
        solve = self._somehow if in_stages else self._at_once

        def solve_batch(rows: slice) -> np.ndarray:
            return solve(table, samples[rows], x, None if known is None else Known(known.x, known.states[rows]))

        return self._by_batch(len(samples), solve_batch, roughly=roughly)

    def follow(
        self, table: SampleTable, x: np.ndarray, known: Known, tangent: Ensemble, *, roughly: bool
    ) -> np.ndarray:
        """In one stage, for the samples of the tangent at the known states."""
        arrays = tangent.arrays
        if not isinstance(arrays.offsets, np.ndarray):  # Its forecasts would take as long as Newton's first step.
            return self.solve(table, tangent.own, x, known, in_stages=False, roughly=roughly)
        responses = tangent.responses.to(x)

        def solve_batch(rows: slice) -> np.ndarray:
            forecasts = {}
            for local, state in enumerate(tangent.state(responses, rows), start=rows.start):
                factored = tangent.groups[arrays.groups[local]].operator, arrays.scales[local]
                forecasts[tangent.own[local]] = Forecast(known.states[local], state, factored)
            return self._model.follow(self._lockstep, table, forecasts, x, tangent.operators)

        return self._by_batch(len(tangent.own), solve_batch, roughly=roughly)

    def _by_batch(self, count: int, solve_batch: Callable[[slice], np.ndarray], *, roughly: bool) -> np.ndarray:
        states, self._lockstep.roughly = np.empty((count, self._model.size)), roughly
        try:
            for first in range(0, count, self.batch):
                pulse("Newton's method", first, count)
                rows = slice(first, min(first + self.batch, count))
                states[rows] = solve_batch(rows)
        finally:
            self._lockstep.forget()
        return states

    def _at_once(self, table: SampleTable, samples: Sequence[int], x: np.ndarray, known: Known | None) -> np.ndarray:
        guesses = None if known is None else known.states
        return self._model.solve(self._lockstep, table, samples, x, guesses, from_any_of)

    def _somehow(self, table: SampleTable, samples: Sequence[int], x: np.ndarray, known: Known | None) -> np.ndarray:
        if known is not None:
            with suppress(UnsolvedSampleError):
                return self._in_stages(table, samples, x, known)
        if len(samples) == 1:
            return self._from_guess(table, samples, x)
        if known is None:
            with suppress(UnsolvedSampleError):
                return self._at_once(table, samples, x, None)
        # The other ways may lead to other branches, so a sample must not be sent on them by its neighbours in a batch.
        alone = [None if known is None else Known(known.x, known.states[[row]]) for row in range(len(samples))]
        return np.vstack([self._somehow(table, [each], x, own) for each, own in zip(samples, alone, strict=True)])

    def _from_guess(self, table: SampleTable, samples: Sequence[int], x: np.ndarray) -> np.ndarray:
        try:
            return self._at_once(table, samples, x, None)
        except UnsolvedSampleError:
            for start in (each for each in self._starts if not np.array_equal(x, each)):
                with suppress(UnsolvedSampleError):
                    at_start = Known(start, self._at_once(table, samples, start, None))
                    return self._in_stages(table, samples, x, at_start)
            if not any(np.array_equal(x, each) for each in self._starts[:-1]):  # Else a run tries the next start.
                with suppress(UnsolvedSampleError):
                    return self._in_pseudo_time(table, samples, x)
            raise

    def _in_pseudo_time(self, table: SampleTable, samples: Sequence[int], x: np.ndarray) -> np.ndarray:
        """The solution that this finds may lie far from the user's guess."""
        states = self._model.solve(self._lockstep, table, samples, x, None, in_pseudo_time)
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"Newton's method fails from the first guess in sample {samples[0]}, and steps in pseudo-time lead to "
                f"a state from {states.min():.3g} to {states.max():.3g}; if that is not the solution that you mean, "
                "give the Function `state` values near it, or start from other controls with initial=",
                RuntimeWarning,
                stacklevel=1,
            )
        return states

    def _in_stages(self, table: SampleTable, samples: Sequence[int], x: np.ndarray, known: Known) -> np.ndarray:
        origin, done, stage = known.x, 0.0, 1.0
        while done < 1:
            reached = min(done + stage, 1)
            between = x if reached == 1 else origin + reached * (x - origin)
            try:
                known = Known(between, self._at_once(table, samples, between, known))
                done, stage = reached, 2 * (reached - done)
            except UnsolvedSampleError:
                if (stage := (reached - done) / 2) < SHORTEST_STAGE:
                    raise
        return known.states
