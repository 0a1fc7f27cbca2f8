"""The Lagrangian of a point, and the model of its Jacobian from a few samples. All functions are collective."""

import numpy as np

from fegame.core.linearisations import Lagrangian, Linearisations
from fegame.core.scenarios import Scenarios
from fegame.methods.sequential import merit
from fegame.methods.sequential.herding import representatives
from fegame.methods.working_set.duals import Duals
from fegame.mpi import parallel


def lagrangian_of(scenarios: Scenarios, x: np.ndarray, duals: Duals) -> Lagrangian:
    if duals.weights is not None:
        weights = duals.weights
    elif any(scenarios.risks):
        weights = merit.risk_weights(scenarios, scenarios.costs.values(x))
    else:  # The costs would take a sweep.
        weights = np.column_stack([scenarios.weights] * len(scenarios.blocks))
    return Lagrangian(weights, duals.indices, duals.multipliers)


def curved_game(
    linearisations: Linearisations, x: np.ndarray, duals: Duals, samples: int, *, gauss_newton: bool = False
) -> Scenarios:
    """With the second derivatives of about so many samples for the costs, and of as many for the constraints."""
    lagrangian = lagrangian_of(linearisations.at(x), x, duals)
    lagrangian = _thinned(linearisations, x, lagrangian, min(samples, linearisations.most_curved))
    return linearisations.curved(x, lagrangian, gauss_newton=gauss_newton)


def _thinned(linearisations: Linearisations, x: np.ndarray, lagrangian: Lagrangian, most: int) -> Lagrangian:
    tangent, (weights, indices, multipliers) = linearisations.at(x), lagrangian

    def chosen(by_sample: np.ndarray) -> np.ndarray:
        if np.count_nonzero(by_sample.any(axis=1)) <= most:
            return tangent.comm.bcast(by_sample)
        responses = linearisations.trial_responses(x)
        return parallel.on_root(tangent.comm, lambda: representatives(responses, by_sample, most))

    rows = tangent.numbering.locate(indices)[0], tangent.constraint_of(indices)
    masses = np.zeros((tangent.count, len(tangent.sections)))
    np.add.at(masses, rows, np.abs(multipliers))
    kept = chosen(masses)[rows]
    factors = kept[kept > 0] / masses[rows][kept > 0]
    return Lagrangian(chosen(weights), indices[kept > 0], factors * multipliers[kept > 0])
