"""The passes over a rank's samples × nodes arrays: fused, compiled, and free of allocations.

Sample m's state is offsets[m] + scales[m] responses[groups[m]]. Vectors of the shared space hold the controlled part of
the states times √(p_m w_j), for the sample's weight p_m and the node's lumped mass w_j.
"""

from typing import NamedTuple

import numpy as np

from fegame.jit import compiled


class States(NamedTuple):
    offsets: np.ndarray  # samples × nodes: the states without control
    groups: np.ndarray
    scales: np.ndarray
    bounds: np.ndarray  # (samples, or 1 if they are not random) × 2 × nodes
    root_weights: np.ndarray
    root_mass: np.ndarray


@compiled
def clip(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value
    return upper if value > upper else value


@compiled
def expand(states: States, responses: np.ndarray, out: np.ndarray) -> None:
    """out ← A x"""
    for m in range(len(out)):
        response, factor = responses[states.groups[m]], states.root_weights[m] * states.scales[m]
        for j in range(len(response)):
            out[m, j] = factor * states.root_mass[j] * response[j]


@compiled
def collect(states: States, shared: np.ndarray, loads: np.ndarray) -> None:
    """loads ← each group's right-hand side of Aᵀ shared"""
    loads[:] = 0
    for m in range(len(shared)):
        load, factor = loads[states.groups[m]], states.root_weights[m] * states.scales[m]
        for j in range(len(load)):
            load[j] += factor * states.root_mass[j] * shared[m, j]


@compiled
def project(states: States, shared: np.ndarray) -> None:
    for m in range(len(shared)):
        bounds, offset = states.bounds[m % len(states.bounds)], states.offsets[m]
        for j in range(len(offset)):
            metric = states.root_weights[m] * states.root_mass[j]
            shared[m, j] = clip(shared[m, j], metric * (bounds[0, j] - offset[j]), metric * (bounds[1, j] - offset[j]))


@compiled
def survey(
    states: States,
    responses: np.ndarray,
    samples: np.ndarray,
    worst: np.ndarray,
    culprit: np.ndarray,
    peaks: np.ndarray,
) -> tuple[float, float, float]:
    """Compare the given samples with their bounds.

    For each side and node, `worst` gets the largest breach and `culprit` its sample; `peaks` gets each sample's largest
    breach. Returns the squared norms of the breaches, of the states and of their controlled parts.
    """
    breach_norm = state_norm = effect_norm = 0.0
    for m in samples:
        response, offset = responses[states.groups[m]], states.offsets[m]
        bounds, peak = states.bounds[m % len(states.bounds)], -np.inf
        for j in range(len(offset)):
            state = offset[j] + states.scales[m] * response[j]
            below, above = bounds[0, j] - state, state - bounds[1, j]
            if below > worst[0, j]:
                worst[0, j], culprit[0, j] = below, m
            if above > worst[1, j]:
                worst[1, j], culprit[1, j] = above, m
            peak = max(peak, below, above)
            metric = states.root_weights[m] * states.root_mass[j]
            breach_norm += (metric * max(below, above, 0.0)) ** 2
            state_norm += (metric * state) ** 2
            effect_norm += (metric * states.scales[m] * response[j]) ** 2
        peaks[m] = peak
    return breach_norm, state_norm, effect_norm
