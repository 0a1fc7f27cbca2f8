"""A few samples whose weighted sum Σ w_m T_m stands in for the coupling T = Σ p_m T_m."""

import numpy as np

from fegame.core.scenarios import Coupling, Subsample

_MIDDLE = 0.4999
"""Just off a stratum's middle, which may be the border between two samples of equal weight."""


def stratified(coupling: Coupling, most: int) -> Subsample:
    """Strata of equal influence, each stood for by its middle sample, so that heavy tails get their say."""
    weights, sizes = coupling.influence()
    influence = weights * sizes
    if len(weights) <= most or not influence.any():
        return dict(enumerate(weights[:most].tolist()))
    # Rounded, so that ties between samples break alike on any number of ranks.
    order = np.argsort((sizes / sizes.max()).astype(np.float32), kind="stable")
    stratum = influence.sum() / most
    chosen = order[np.searchsorted(np.cumsum(influence[order]), (np.arange(most) + _MIDDLE) * stratum)]
    samples, repeats = np.unique(chosen, return_counts=True)
    return dict(zip(samples.tolist(), (repeats * stratum / sizes[samples]).tolist(), strict=True))
