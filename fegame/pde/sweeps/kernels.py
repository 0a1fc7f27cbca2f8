"""The passes over a rank's samples × nodes arrays: fused, compiled, and free of allocations.

Sample m's state is y_m = offsets[m] + scales[m] responses[groups[m]]. Vectors of the shared space hold the controlled
part of the states in a scaling that makes their Euclidean norm that of L² in space and in probability:

    (A x)_mj = √(p_m w_j) scales[m] responses[groups[m], j]

for the sample's weight p_m and the node's lumped mass w_j. K is the box of the state bounds, less the offsets, in the
same scaling.
"""

from typing import NamedTuple

import numpy as np

from fegame.jit import compiled
from fegame.pde.solvers.simd import larger

_NODES_IN_CACHE = 4096
"""`find_breaches` takes all samples through this many nodes at a time, so that only their states come from memory."""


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
            load[j] += factor * shared[m, j]
    # Last, as in `slack.py`, so that a resumed run gets the same bits.
    for group in range(len(loads)):
        for j in range(len(states.root_mass)):
            loads[group, j] *= states.root_mass[j]


@compiled
def project(states: States, shared: np.ndarray) -> None:
    """shared ← Π_K(shared)"""
    for m in range(len(shared)):
        bounds, offset = states.bounds[m % len(states.bounds)], states.offsets[m]
        for j in range(len(offset)):
            metric = states.root_weights[m] * states.root_mass[j]
            shared[m, j] = clip(shared[m, j], metric * (bounds[0, j] - offset[j]), metric * (bounds[1, j] - offset[j]))


@compiled
def find_breaches(
    states: States,
    responses: np.ndarray,
    samples: np.ndarray,
    worst: np.ndarray,
    worst_sample: np.ndarray,
    peaks: np.ndarray,
) -> tuple[float, float, float]:
    """Compare the given samples with their bounds. A breach is lower − y or y − upper, and is negative inside them.

    For each side and node, `worst` gets the largest breach and `worst_sample` the first sample that has it; `peaks`
    gets each sample's largest breach. Returns the squared norms of the positive breaches, of the states and of their
    controlled parts.
    """
    breach_norm = state_norm = effect_norm = 0.0
    for start in range(0, len(states.root_mass), _NODES_IN_CACHE):
        end = start + _NODES_IN_CACHE
        worst_below, worst_above, root_mass = worst[0, start:end], worst[1, start:end], states.root_mass[start:end]
        sample_below, sample_above = worst_sample[0, start:end], worst_sample[1, start:end]
        for m in samples:
            response, offset = responses[states.groups[m], start:end], states.offsets[m, start:end]
            row, scale, root_weight = m % len(states.bounds), states.scales[m], states.root_weights[m]
            lower, upper = states.bounds[row, 0, start:end], states.bounds[row, 1, start:end]
            peak = peaks[m] if start else -np.inf
            for j in range(len(offset)):
                effect, metric = scale * response[j], root_weight * root_mass[j]
                state = offset[j] + effect
                below, above = lower[j] - state, state - upper[j]
                if below > worst_below[j]:
                    worst_below[j], sample_below[j] = below, m
                if above > worst_above[j]:
                    worst_above[j], sample_above[j] = above, m
                breach = below if below > above else above
                peak = larger(peak, breach)
                excess = metric * breach if breach > 0 else 0.0
                breach_norm += excess * excess
                state_norm += (metric * state) * (metric * state)
                effect_norm += (metric * effect) * (metric * effect)
            peaks[m] = peak
    return breach_norm, state_norm, effect_norm
