"""Samples follow their distributions, and sample m depends on the seed alone."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import stats

from fegame import InputError
from fegame.inputs.random.sampling import draw

DISTRIBUTIONS = [stats.lognorm(0.3), stats.norm(2, 3), stats.uniform(-1, 2), stats.norm(2, 3)]
both_methods = pytest.mark.parametrize("method", ["monte-carlo", "sobol"])


@both_methods
def test_columns_are_independent_and_follow_their_distributions(method):
    samples = draw([*DISTRIBUTIONS, stats.bernoulli(0.2)], 4000, method=method)
    for column, distribution in zip(samples.T, DISTRIBUTIONS, strict=False):
        assert stats.kstest(column, distribution.cdf).pvalue > 1e-3
    assert samples[:, -1].mean() == pytest.approx(0.2, abs=0.025)
    assert np.corrcoef(samples.T) == pytest.approx(np.eye(5), abs=0.06)


@both_methods
def test_a_sample_depends_on_the_seed_but_not_on_the_count(method):
    samples = draw(DISTRIBUTIONS, 100, seed=3, method=method)
    for count in (1, 2, 7, 64, 65):
        assert np.array_equal(draw(DISTRIBUTIONS, count, seed=3, method=method), samples[:count])
    assert not np.isin(draw(DISTRIBUTIONS, 100, seed=4, method=method), samples).any()


def test_sobol_points_fill_every_box_once():
    boxes = (8 * draw([stats.uniform()] * 2, 64, method="sobol")).astype(int)
    assert len(np.unique(boxes, axis=0)) == 64


def test_a_mapping_gives_columns_shaped_like_its_constants():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    load, wind = fem.Constant(domain, 0.0), fem.Constant(domain, np.zeros(2))
    columns = draw({load: stats.uniform(), wind: stats.norm([10, 20])}, 5)
    assert (columns[load].shape, columns[wind].shape) == ((5,), (5, 2))
    scalars = draw([stats.uniform(), stats.norm(10), stats.norm(20)], 5)
    assert np.array_equal(np.column_stack([columns[load], columns[wind]]), scalars)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_newer_distribution_classes():
    assert draw([stats.Normal(mu=2, sigma=3)], 9) == pytest.approx(draw([stats.norm(2, 3)], 9))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": 0}, "count"),
        ({"seed": -1}, "seed"),
        ({"method": "halton"}, "'monte-carlo' or 'sobol'"),
        ({"distributions": stats.norm()}, "a list or a dict"),
        ({"distributions": []}, "empty"),
        ({"distributions": [stats.norm(), 1.0]}, "distribution 1 must be"),
        ({"distributions": {"k": stats.lognorm}}, "distribution k must be"),
        ({"distributions": [stats.multivariate_normal([0, 0])]}, "univariate"),
        ({"distributions": [stats.norm(0, -1)]}, "invalid parameters"),
        ({"distributions": [stats.norm(np.zeros(30000))], "method": "sobol"}, "at most 21201 dimensions"),
    ],
)
def test_a_wrong_argument_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        draw(**{"distributions": DISTRIBUTIONS, "count": 4, **changes})
