"""Matérn fields against the Matérn formula. Tolerances are some 4.5 standard errors of the seeded samples."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import spatial, special, stats

from fegame import InputError
from fegame.inputs.random.matern import MaternField

COUNT = 2000
CREATE = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}


def space(*cells, element=("Lagrange", 1)):
    return fem.functionspace(CREATE[len(cells)](MPI.COMM_SELF, *cells), element)


def samples_of(field):
    return np.array([field(m) for m in range(COUNT)])


def correlation(V, length, smoothness):
    points = V.tabulate_dof_coordinates()
    s = np.sqrt(2 * smoothness) * spatial.distance.cdist(points, points).clip(min=1e-30) / length
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness * special.kv(smoothness, s)


@pytest.mark.parametrize(
    ("cells", "length", "smoothness"),
    [((20,), 0.2, 0.5), ((20,), 0.3, 0.1), ((4, 4), 0.4, 1), ((4, 4), 5, 1.5), ((2, 2, 2), 0.6, 2.5)],
)
def test_moments_hold_at_every_node_and_pair_of_nodes(cells, length, smoothness):
    V = space(*cells)
    field = MaternField(V, correlation_length=length, smoothness=smoothness, mean=3, std=2)
    standard = (samples_of(field) - 3) / 2
    expected = correlation(V, length, smoothness)
    assert abs(standard.mean(axis=0)).max() < 4.5 / np.sqrt(COUNT)
    assert standard.var(axis=0) == pytest.approx(1, abs=4.5 * np.sqrt(2 / COUNT))
    assert np.all(abs(np.corrcoef(standard.T) - expected) < 4.5 * (1 - expected**2) / np.sqrt(COUNT) + 1e-5)


@pytest.mark.parametrize(("length", "smoothness"), [(0.05, 1.5), (3, 0.5)])
def test_values_averages_and_differences_are_gaussian(length, smoothness):
    V = space(24, 24)
    samples = samples_of(MaternField(V, correlation_length=length, smoothness=smoothness))
    covariance, unit = correlation(V, length, smoothness), np.eye(samples.shape[1])
    for weights in (unit[-1], unit.mean(axis=0), unit[0] - unit[1]):
        standard = samples @ weights / np.sqrt(weights @ covariance @ weights)
        assert stats.kstest(standard, stats.norm.cdf).pvalue > 1e-3
        assert standard.var() == pytest.approx(1, abs=4.5 * np.sqrt(2 / COUNT))
        assert abs(stats.kurtosis(standard)) < 0.6


def test_a_sample_depends_on_the_seed_and_the_index_but_not_on_the_mesh():
    coarse, fine = space(3, 3), space(12, 12, element=("Lagrange", 2))
    field = MaternField(coarse, correlation_length=0.3, seed=1)
    before, other, again = field(7), field(8), field(np.int64(7))
    assert np.array_equal(before, again)
    assert not np.isin(before, [other, MaternField(coarse, correlation_length=0.3, seed=2)(7)]).any()
    _, shared = spatial.KDTree(fine.tabulate_dof_coordinates()).query(coarse.tabulate_dof_coordinates())
    assert MaternField(fine, correlation_length=0.3, seed=1)(7)[shared] == pytest.approx(before, abs=1e-9)


def test_a_lognormal_field_is_the_exponential_of_the_gaussian_one():
    V, options = space(3, 3, element=("DG", 0)), {"correlation_length": 0.3, "mean": -1, "std": 0.5}
    assert np.log(MaternField(V, lognormal=True, **options)(0)) == pytest.approx(MaternField(V, **options)(0))


@pytest.mark.parametrize("smoothness", [1e-3, 1e6])
def test_extreme_smoothness_tends_to_white_noise_and_to_the_gaussian_kernel(smoothness):
    samples = samples_of(MaternField(space(1), correlation_length=1, smoothness=smoothness))
    expected = np.exp(-0.5) if smoothness > 1 else 0
    assert np.cov(samples.T) == pytest.approx(np.array([[1, expected], [expected, 1]]), abs=4.5 * np.sqrt(2 / COUNT))


@pytest.mark.parametrize(
    "changes",
    [{"correlation_length": 0}, {"std": -1}, {"mean": np.nan}, {"smoothness": 0}, {"lognormal": 1}, {"seed": 0.5}],
)
def test_a_wrong_argument_is_named(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        MaternField(space(2), **{"correlation_length": 1, **changes})


def test_a_wrong_space_or_index_is_refused():
    for wrong in (fem.Function(space(2)), space(2, 2, element=("Lagrange", 1, (2,)))):
        with pytest.raises(InputError, match="scalar function space"):
            MaternField(wrong, correlation_length=1)
    with pytest.raises(InputError, match="index"):
        MaternField(space(2), correlation_length=1)(-1)
