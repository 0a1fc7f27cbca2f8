"""The part of the pseudo-gradient that comes from the tracking terms. With S_m = scale_m A_m⁻¹ B_m, player i has

(T x)_i = Σ_m p_m (S_mᵀ M_i S_m x)_i,      for the mass matrix M_i of the region that it observes.
"""

from collections import defaultdict

import numpy as np

from fegame.core import vectors
from fegame.core.pulse import pulse
from fegame.core.scenarios import Coupling, Subsample
from fegame.mpi import parallel
from fegame.pde.sweeps.ensemble import Ensemble, Group


class TrackingCoupling(Coupling):
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, self.model, self.comm = ensemble, ensemble.model, ensemble.comm
        self.blocks = self.model.controls.blocks

    def apply(self, x: np.ndarray, subsample: Subsample | None = None) -> np.ndarray:
        if subsample is None:
            return self.ensemble.coupling(x)
        with parallel.summed(self.comm, x.size) as out:
            if weights := self._own_weights(subsample):
                out += self.ensemble.own_coupling(x, weights)
        return out

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        ensemble = self.ensemble
        gains = np.array([ensemble.compliance(group) * np.linalg.norm(group.control.data) for group in ensemble.groups])
        sizes = (ensemble.states.scales * gains[ensemble.states.groups]) ** 2
        return ensemble.samples.weights, np.concatenate(self.comm.allgather(sizes))

    def sensitivity(self, subsample: Subsample, player: int, directions: np.ndarray) -> np.ndarray:
        observed = sum(mass for mass, _ in self.ensemble.observers)
        with parallel.summed(self.comm, directions.size) as out:
            for index, weight in self._own_weights(subsample).items():
                group = self.ensemble.groups[index]
                loads = observed @ self._responses(group, player, directions)
                out += weight * self.ensemble.adjoint(group, loads)[self.blocks[player]].T.ravel()
        return out.reshape(directions.shape)

    def projected(self, subsample: Subsample, bases: list[np.ndarray]) -> np.ndarray:
        modes = vectors.slices([len(basis) for basis in bases])
        rank = modes[-1].stop
        with parallel.summed(self.comm, rank**2) as sums:
            out = sums.reshape(rank, rank)
            for index, weight in self._own_weights(subsample).items():
                group = self.ensemble.groups[index]
                responses = np.hstack([self._responses(group, player, basis) for player, basis in enumerate(bases)])
                for own, mass in zip(modes, self.model.observed_masses, strict=True):
                    out[own] += weight * (mass @ responses[:, own]).T @ responses
        return out

    def _own_weights(self, subsample: Subsample) -> dict[int, float]:
        """For each of this rank's groups, Σ weight scale² over its members in the subsample."""
        own, states = self.ensemble.own, self.ensemble.states
        weights: dict[int, float] = defaultdict(float)
        for sample, weight in subsample.items():
            if sample in own:
                weights[int(states.groups[sample - own.start])] += weight * states.scales[sample - own.start] ** 2
        return weights

    def _responses(self, group: Group, player: int, directions: np.ndarray) -> np.ndarray:
        """One column for each of the player's directions."""
        pulse("modelling the Jacobian")
        if len(directions) == 0:
            return np.empty((self.model.size, 0))
        x = np.zeros((self.blocks[-1].stop, len(directions)))
        x[self.blocks[player]] = directions.T
        return self.ensemble.forward(group, x)
