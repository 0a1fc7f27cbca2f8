"""The few samples that model a nonlinear game's Jacobian."""

import numpy as np
import pytest

from fegame.methods.sequential.herding import representatives


def solution_operators(rng, count):
    """Of rods with 12 nodes, whose conductivity has a few lognormal modes."""
    x, differences = np.linspace(0, np.pi, 13), np.diff(np.eye(12), axis=0, prepend=0, append=0)
    fields = np.exp(rng.standard_normal((count, 4)) @ [np.cos(k * x) / (2 + k**2) for k in range(4)])
    return np.linalg.inv([differences.T * field @ differences for field in fields])


def responses_of(operators, rng):
    return np.einsum("mij,tj->tmi", operators, rng.standard_normal((3, 12)))


@pytest.mark.parametrize("seed", range(5))
def test_eight_samples_come_far_closer_to_the_mean_coupling_than_a_random_choice(seed):
    rng = np.random.default_rng(seed)
    operators, weights = solution_operators(rng, 200), rng.dirichlet(np.full(200, 5))
    chosen = representatives(responses_of(operators, rng), weights[:, None], 8)[:, 0]

    def error(own):
        return np.linalg.norm(np.tensordot(own - weights, operators @ operators, 1))

    assert np.count_nonzero(chosen) <= 8 and chosen.min() >= 0
    assert error(chosen) < 0.15 * np.median([error(rng.multinomial(8, weights) / 8) for _ in range(50)])


def test_each_column_keeps_to_its_own_samples_and_equal_columns_share_theirs():
    rng = np.random.default_rng(0)
    tail, three = (np.arange(100) < 30) / 30, (np.arange(100) >= 97) / 3
    weights = np.column_stack([tail, three, tail])
    chosen = representatives(responses_of(solution_operators(rng, 100), rng), weights, 8)
    assert not chosen[weights == 0].any() and 0 < np.count_nonzero(chosen[:, 0]) <= 4
    np.testing.assert_array_equal(chosen[:, 1:], np.column_stack([three, chosen[:, 0]]))


@pytest.mark.parametrize("response", [0, 1e-100, 1])
def test_samples_that_look_alike_share_the_weight(response):
    chosen = representatives(np.full((3, 50, 4), response, dtype=float), np.full((50, 1), 1 / 50), 8)
    assert chosen[chosen > 0] == pytest.approx(np.full(8, 1 / 8), rel=1e-3)
