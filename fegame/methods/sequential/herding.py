"""Chooses a few samples, and weights w for them, such that Σ w_k T_k is close to the coupling Σ p_m T_m of all.

T_m is a quadratic in the sample's responses to the controls. So it is enough to match the sums of 1, of r_m and of
r_m r_mᵀ, for the responses r_m to a few trial controls. The squared error in all of those is

    (w − p)ᵀ K (w − p),      with K_mk = Σ_trials (1 + r_m · r_k)².

Samples are taken one by one, each time the one that lowers the least such error most, and then get the best weights
that are not negative. This is known as kernel herding, with the weights of Bayesian quadrature.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

NUGGET = 1e-3
"""K's diagonal is raised by this share, for what the trials miss of a sample. So alike samples share their weight."""
FEWEST = 4
"""Samples for each column of weights."""


def representatives(responses: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
    """Weights like the given ones, samples × columns, that are zero in all but about so many samples.

    `responses` is trials × samples × entries.
    """
    distinct, columns = np.unique(weights, axis=1, return_inverse=True)
    sizes = np.sqrt(np.mean(np.sum(responses**2, axis=2), axis=1))
    features = np.insert(responses / np.where(sizes > 0, sizes, 1)[:, None, None], 0, 1, axis=2)
    each, chosen = max(most // distinct.shape[1], FEWEST), distinct.copy()
    for own in chosen.T:
        if (counted := np.flatnonzero(own)).size > each:
            own[counted] = _herded(features[:, counted], own[counted], each)
    return chosen[:, columns.ravel()]


def _herded(features: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Builds the Cholesky factor L of K one column at a time, with the chosen samples as its pivots."""
    moments = (features.transpose(0, 2, 1) * weights) @ features
    diagonal = np.sum(np.sum(features**2, axis=2) ** 2, axis=0)
    target = np.sum((features @ moments) * features, axis=(0, 2)) + NUGGET * diagonal * weights  # K p
    # What the samples chosen so far leave of K p, and of K's diagonal.
    missed, unexplained = target.copy(), (1 + NUGGET) * diagonal
    factor = np.zeros((weights.size, count))
    chosen: list[int] = []
    for column in range(count):
        gains = missed / np.sqrt(unexplained)
        gains[chosen] = -np.inf
        # Rounded, so that ties between samples break alike on any number of ranks.
        sample = int(np.argmax((gains / (np.abs(gains.max()) or 1)).astype(np.float32)))
        kernel = np.sum(np.einsum("tme,te->tm", features, features[:, sample]) ** 2, axis=0)
        kernel[sample] *= 1 + NUGGET
        factor[:, column] = (kernel - factor @ factor[sample]) / np.sqrt(unexplained[sample])
        missed -= factor[:, column] * missed[sample] / factor[sample, column]
        unexplained -= factor[:, column] ** 2
        chosen.append(sample)
        unexplained[chosen] = 1
    lower, herded = np.tril(factor[chosen]), np.zeros(weights.size)
    herded[chosen] = scipy.optimize.nnls(lower.T, scipy.linalg.solve_triangular(lower, target[chosen], lower=True))[0]
    return herded
