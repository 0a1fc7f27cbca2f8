"""One affine game in the hands of the working-set method, which runs on rank 0."""

import numpy as np

from fegame.core.scenarios import Scenarios
from fegame.methods.working_set.duals import Duals
from fegame.methods.working_set.method import led_by
from fegame.mpi.leader import Leader


class AffineGame:
    """Collective. `error` and `kkt` are those of the given point, at which the affine game is exact."""

    def __init__(self, scenarios: Scenarios, x: np.ndarray, duals: Duals, tol: float) -> None:
        self.scenarios = scenarios
        self._leader = Leader(scenarios.comm)
        self.has_proposed = False
        led = led_by(self._leader, scenarios)

        def start() -> None:
            self._outer = led.begin(x, duals, tol)

        self._leader.lead(start)
        self.error, self.kkt = self._leader.lead(lambda: (self._outer.errors[-1], self._outer.kkt_residual()))

    def propose(self, *, has_convex_fallback: bool = False) -> tuple[np.ndarray, Duals, bool]:
        """The result of one inner solve, and whether that reached its tolerance.

        With a fallback, it gives up early if concavity holds it back.
        """
        self.has_proposed = True

        def solve() -> tuple[np.ndarray, Duals, bool]:
            return *self._outer.propose(has_convex_fallback=has_convex_fallback), self._outer.failures == 0

        with np.errstate(all="ignore"):
            return self._leader.lead(solve)
