"""What a model may contain beyond the demos, each against the dense game."""

import numpy as np
import pytest
import ufl
from dense_game import DenseGame, build, unit_box
from dolfinx import fem, mesh

import fegame

COUNT = 5


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(unit_box(2, 8), ("Lagrange", 1))


@pytest.fixture(scope="module")
def ds(V):
    """The sides are 1 left, 2 right and 3 bottom."""
    sides = [lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9, lambda x: x[1] < 1e-9]
    facets = [mesh.locate_entities_boundary(V.mesh, 1, side) for side in sides]
    indices, tags = np.concatenate(facets), np.repeat(np.int32([1, 2, 3]), [len(each) for each in facets])
    order = np.argsort(indices)
    return ufl.Measure("ds", domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, indices[order], tags[order]))


def robin_model(V, ds):
    """Robin data on the bottom and the right, a Neumann flux on the left, and no Dirichlet condition."""
    y, v, rng = ufl.TrialFunction(V), ufl.TestFunction(V), np.random.default_rng(0)
    transfer, outside, flux = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    return {
        "operator": ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx + transfer * y * v * ds((2, 3)),
        "source": transfer * outside * v * ds((2, 3)) + flux * v * ds(1),
        "values": {
            key: rng.uniform(*span, COUNT) for key, span in ((transfer, (1, 2)), (outside, (0, 0.2)), (flux, (0, 0.3)))
        },
    }


def assert_solved_and_binding(spec):
    result = fegame.solve(build(spec))
    DenseGame(spec).assert_equilibrium(result)
    assert any(result.multiplier(m).x.array.any() for m in range(COUNT))
    return result


def test_boundary_control_and_observation(V, ds):
    players = [
        fegame.Player(1.0, 1e-2, (-5, 5), region=ds(1), observed=ds(2)),
        fegame.Player(0.3, 1e-2, region=ds(3), observed=lambda x: x[1] > 0.5),
        fegame.Player(0.7, 1e-2, region=lambda x: x[0] > 0.5),
    ]
    result = assert_solved_and_binding(robin_model(V, ds) | {"players": players, "state_bounds": (None, 0.8)})
    inside = V.tabulate_dof_coordinates()[:, 0] > 1e-9
    assert result.strategies[0].x.array[~inside].any()
    assert not result.strategies[0].x.array[inside].any()


def test_random_gains_targets_and_state_bounds(V, ds):
    spec, rng, x = robin_model(V, ds), np.random.default_rng(1), ufl.SpatialCoordinate(V.mesh)
    efficiency, wish, tilt = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    profile = fem.Function(V)
    spec["values"] |= {key: rng.uniform(0.7, 1.3, COUNT) for key in (efficiency, wish, tilt)}
    spec["values"][profile] = rng.uniform(0.5, 1.5, (COUNT, profile.x.array.size))
    spec["players"] = [
        fegame.Player(
            wish * ufl.sin(3 * x[0]), 1e-3, (-1 - x[1], None), lambda x: x[0] < 0.5, gain=efficiency * (1 + x[0])
        ),
        fegame.Player(profile, 1e-3, region=lambda x: x[0] > 0.5, gain=profile),
    ]
    assert_solved_and_binding(spec | {"state_bounds": (-profile, 0.5 + 0.3 * tilt * x[1])})


def test_state_bounds_on_a_subregion(V, ds):
    spec = robin_model(V, ds) | {"players": [fegame.Player(1.0, 1e-3)], "state_bounds": (None, 0.5)}
    result = assert_solved_and_binding(spec | {"state_region": lambda x: x[0] < 0.25})
    assert result.state(0).x.array.max() > 0.9


def test_a_random_control_bound_holds_in_every_sample(V, ds):
    spec, cap = robin_model(V, ds), fem.Constant(V.mesh, 0.0)
    spec["values"][cap] = np.array([3.0, 2.0, 0.25, 4.0, 1.0])
    result = fegame.solve(build(spec | {"players": [fegame.Player(5.0, 1e-3, (None, cap))]}))
    assert result.strategies[0].x.array.max() == 0.25


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(fegame.SGSAPALM(sigma=(1e-3, 0.03), beta=0.1, tol=1e-9), marks=pytest.mark.long)],
    ids=["default", "sgs"],
)
def test_sparsity_gives_exact_zeros(V, ds, method):
    players = [fegame.Player(0.6, 1e-2, (-3, 3), sparsity=0.07), fegame.Player(0.0, 1e-2, region=ds(1), sparsity=0.5)]
    spec = robin_model(V, ds) | {"players": players, "state_bounds": (None, None)}
    result = fegame.solve(build(spec), method)
    DenseGame(spec).assert_equilibrium(result)
    assert 0.2 < np.mean(result.strategies[0].x.array == 0) < 0.9
    assert not result.strategies[1].x.array.any()
