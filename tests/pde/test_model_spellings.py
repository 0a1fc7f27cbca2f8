"""The many ways in which users write one model."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from diffusion import Diffusion
from dolfinx import fem
from model_checks import IDLE, assert_same_equilibrium, free_state, refused, tagged_measure
from model_checks import rod as rod
from model_checks import silence as silence

import fegame
from fegame import Samples

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.mark.parametrize("kind", [fem.Constant, fem.Function])
def test_random_dirichlet_data(rod, kind):
    if kind is fem.Constant:
        data, rows = rod.constant(9), np.array([0.0, 1.0, 2.0])
        bc = fem.dirichletbc(data, rod.boundary, rod.space)
    else:
        data, rows = fem.Function(rod.space), np.outer([0, 1, 2], 1 + rod.x)
        bc = fem.dirichletbc(data, rod.boundary)
    game = rod.game(source=None, bcs=[bc], samples=Samples({data: rows}), **IDLE)
    for sample, row in enumerate(rows):
        np.testing.assert_allclose(free_state(game, sample), row, atol=1e-13)


def test_bounds_as_expressions_of_a_constant(rod):
    c = rod.constant(0.02)
    plain = rod.game(player={"bounds": (-0.02, 0.02)})
    assert_same_equilibrium(rod.game(player={"bounds": (-c, c)}), plain)
    assert_same_equilibrium(rod.game(player={"bounds": (-c, c)}, samples=rod.samples({c: [1, 0.02, 3]})), plain)


def test_tensor_constants_and_vector_functions():
    model = Diffusion(4, 2)
    tensor, wind = model.constant(np.eye(2)), fem.Function(fem.functionspace(model.domain, ("Lagrange", 1, (2,))))
    gradient = ufl.grad(model.y)
    operator = (ufl.inner(tensor * gradient, ufl.grad(model.v)) + ufl.dot(wind, gradient) * model.v) * ufl.dx
    tensors = np.array([np.eye(2), [[2, 0.5], [0, 1]]])
    winds = np.array([np.zeros((25, 2)), np.column_stack([model.x, np.full(25, 3)])])
    shaped = model.game(operator=operator, samples=Samples({tensor: tensors, wind: winds}), **IDLE)
    flat = Samples({tensor: tensors.reshape(2, -1), wind: lambda m: winds[m].ravel()})
    flat = model.game(operator=operator, samples=flat, **IDLE)
    tensor.value, wind.x.array[:] = tensors[1], winds[1].ravel()
    expected = free_state(model.game(operator=operator, samples=None, **IDLE))
    for game in (shaped, flat):
        np.testing.assert_allclose(free_state(game, 1), expected, atol=1e-14)


def test_functions_as_rows(rod):
    functions = [fem.Function(rod.space) for _ in rod.fields]
    for function, field in zip(functions, rod.fields, strict=True):
        function.x.array[:] = field
    for rows in (functions, functions.__getitem__):
        assert_same_equilibrium(rod.game(samples=rod.samples({rod.kappa: rows})), rod.game())


def test_a_source_of_zero(rod):
    samples = Samples({rod.kappa: rod.fields})
    for source in (0 * rod.v * ufl.dx(rod.domain), rod.constant(0) * rod.v * ufl.dx, ufl.ZeroBaseForm((rod.v,))):
        assert_same_equilibrium(rod.game(source=source, samples=samples), rod.game(source=None, samples=samples))


def test_integers_and_numpy_scalars(rod):
    plain = rod.game(player={"target": 1.0, "cost": 0.5, "bounds": (0.0, 1.0)}, samples=rod.samples({rod.f: [1.0] * 3}))
    game = rod.game(
        player={"target": 1, "cost": np.float32(0.5), "bounds": np.arange(2), "gain": np.int64(1)},
        samples=rod.samples({rod.f: np.ones(3, dtype=np.uint8)}, count=np.int32(3), weights=[2, 2, 2]),
        state_bounds=[-np.inf, np.float64(0.15)],
    )
    assert_same_equilibrium(game, plain)
    assert fegame.solve(game, tol=np.float32(1e-6), max_iterations=np.int64(50)).state(np.int8(2)).x.array.any()


def test_tagged_measures(rod):
    dx = tagged_measure(rod)
    for changes in [
        {"player": {"region": dx(2)}},
        {"player": {"region": ufl.dx(2)}, "operator": rod.flux * dx},
        {"player": {"observed": dx(1) + dx(2)}},
        {"player": {"observed": dx((1, 2))}},
        {"operator": rod.flux * dx(1) + rod.flux * ufl.dx(2), "source": rod.f * rod.v * (ufl.dx(1) + ufl.dx(2))},
    ]:
        assert_same_equilibrium(rod.game(**changes), rod.game())


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="needs a world of one rank")
def test_a_mesh_on_a_world_of_one_rank(rod):
    assert_same_equilibrium(Diffusion(mesh_comm=MPI.COMM_WORLD).game(), rod.game())


def test_inputs_keep_their_values(rod):
    def untouched():
        return (rod.kappa.x.array == 5).all() and rod.f.value == 7

    fegame.solve(rod.game()).state(2)
    assert untouched()
    with pytest.raises(ZeroDivisionError):
        rod.game(samples=rod.samples({rod.f: lambda m: 1 / (m - 2)}))
    assert untouched()
    rod.fields[2] = 0
    with refused("singular"):
        rod.game()
    assert untouched()
