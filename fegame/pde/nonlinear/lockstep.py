"""Runs the Newton iterations of a batch of samples side by side, so that they share their factorisations and solves."""

from collections.abc import Mapping

import numpy as np

from fegame.core.linearisations import UnsolvedSampleError
from fegame.errors import InputError
from fegame.pde.nonlinear.newton import Diverged, Factorise, Iteration, Nodes
from fegame.pde.solvers import lanes
from fegame.pde.solvers.distinct import Operator
from fegame.pde.solvers.operators import Operators

Factored = tuple[Operator, float]
"""An operator, and the factor by which its solutions become those of the sample's Jacobian."""


class Lockstep:
    """Nothing here communicates. Each sample's last factors stay until any sample asks for new ones."""

    def __init__(self, operators: Operators, nodes: Nodes) -> None:
        self.operators, self.nodes = operators, nodes
        self.roughly = False
        """How the equations of the present batch are to be solved."""
        self._factored: dict[int, Factored] = {}
        self._holder = operators  # of those factors

    def inherit(self, holder: Operators, sample: int, factored: Factored) -> None:
        """The sample's next iteration may solve with these factors before it asks for any. A run has one holder."""
        self._holder, self._factored[sample] = holder, factored

    def run(self, iterations: Mapping[int, Iteration]) -> np.ndarray:
        """The results, one a row. A sample that needs new factors waits until no other can go on with its old ones."""
        results: dict[int, np.ndarray] = {}
        requests: dict[int, Factorise | np.ndarray] = {}
        answers: Mapping[int, np.ndarray | None] = dict.fromkeys(iterations)
        while answers:
            for sample, answer in answers.items():
                try:
                    with np.errstate(all="ignore"):
                        requests[sample] = iterations[sample].send(answer)
                except StopIteration as finished:
                    results[sample] = finished.value
                    requests.pop(sample, None)
                except Diverged as error:
                    raise UnsolvedSampleError(f"Newton's method fails in sample {sample}: {error}") from None
            loads = {sample: each for sample, each in requests.items() if isinstance(each, np.ndarray)}
            matrices = {sample: each.entries for sample, each in requests.items() if isinstance(each, Factorise)}
            try:
                answers = self._solve(loads) if loads else self._factorise(matrices)
            except InputError as error:  # It starts with "in sample m,".
                raise UnsolvedSampleError(f"Newton's method fails {error}") from None
        return np.array([results[sample] for sample in iterations])

    def forget(self) -> None:
        """Frees the factors."""
        self._holder, self._factored = self.operators, {}
        self.operators.keep_only([])

    def _factorise(self, matrices: dict[int, np.ndarray]) -> dict[int, None]:
        if matrices:
            added = {sample: self.operators.add(entries, sample) for sample, entries in matrices.items()}
            self._holder, self._factored = self.operators, added
            self.operators.keep_only([operator for operator, _ in added.values()])
            for _ in self.operators.factorise():
                pass
        return dict.fromkeys(matrices)

    def _solve(self, loads: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        operators, values = self._holder, np.array(list(loads.values()))
        position = operators.ordering.position
        wanted = [self._factored[sample] for sample in loads]
        for current in operators.passes({row: operator for row, (operator, _) in enumerate(wanted)}):
            rhs = operators.right_sides(1, current.lanes).reshape(-1, current.lanes)
            lanes.interleave(values, current.requests, position, rhs)
            lanes.deinterleave(operators.solve(current).reshape(rhs.shape), current.requests, position, values)
        values[:, self.nodes.fixed] = 0  # An iterative solver only comes close.
        return {sample: scale * row for sample, (_, scale), row in zip(loads, wanted, values, strict=True)}
