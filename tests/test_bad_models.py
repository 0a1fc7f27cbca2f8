"""What a PDE game refuses, and the ordinary or hard models that it must not refuse."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from diffusion import PLAYERS, Diffusion, controls
from dolfinx import fem, mesh
from petsc4py import PETSc

import fegame
from fegame import InputError, Player, Samples
from fegame.pde import forms, memory

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

MESHES = [(8, 1), (6, 2), (4, 3), (13, 3)]  # The last is large enough for MUMPS.


@pytest.fixture(autouse=True)
def silence(capfd):
    yield
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def rod():
    return Diffusion()


def refused(pattern):
    return pytest.raises(InputError, match=pattern)


def assert_same_equilibrium(first, second):
    np.testing.assert_allclose(controls(fegame.solve(first)), controls(fegame.solve(second)), rtol=0, atol=1e-6)


def free_state(game, sample=0):
    """Of a game whose players cannot act."""
    return fegame.solve(game).state(sample).x.array


IDLE = {"players": [Player(0, 1, (0, 0))], "state_bounds": (None, None)}


# Singular and hard operators


@pytest.mark.parametrize("cells, dimension", MESHES)
@pytest.mark.parametrize("where", [lambda x: x > -1, lambda x: abs(x - 0.5) < 0.4], ids=["everywhere", "in part"])
def test_a_vanishing_coefficient(cells, dimension, where):
    model = Diffusion(cells, dimension)
    model.fields[2, where(model.x)] = 0
    with refused("sample 2, the operator is singular"):
        model.game()


@pytest.mark.parametrize("cells, dimension", [*MESHES, (100_000, 1), (60, 2)])
def test_pure_neumann(cells, dimension):
    with refused("sample 0, the operator is singular"):
        Diffusion(cells, dimension).game(bcs=[])


def test_pure_neumann_with_convection_or_a_krylov_method():
    model = Diffusion(6, 2)
    with refused("singular"):
        model.game(bcs=[], operator=(model.flux + model.y.dx(0) * model.v) * ufl.dx)
    with refused("singular"):
        model.game(bcs=[], petsc_options={"pc_type": "jacobi"})


def test_an_insulated_island():
    model = Diffusion(16)
    model.fields[1, np.abs(np.abs(model.x - 0.5) - 7 / 32) < 0.04] = 0
    with refused("sample 1, the operator is singular"):
        model.game()


def test_an_operator_on_part_of_the_mesh(rod):
    dx = tagged_measure(rod)
    with refused("singular"):
        rod.game(operator=rod.flux * dx(1))
    fixed = fem.dirichletbc(0.0, np.flatnonzero((rod.x > 0.49) | (rod.x < 0.01)).astype(np.int32), rod.space)
    state = free_state(rod.game(operator=rod.flux * dx(1), bcs=[fixed], **IDLE))
    np.testing.assert_allclose(state, np.maximum(rod.x * (0.5 - rod.x) / 2, 0), atol=1e-14)


@pytest.mark.parametrize("cells, dimension", [(200, 1), (32, 2), (13, 3)])
@pytest.mark.parametrize("contrast", [1e8, 1e-8])
def test_a_high_contrast(cells, dimension, contrast):
    model = Diffusion(cells, dimension, count=1)
    model.fields[0, np.abs(model.x - 0.5) < 0.2] = contrast
    state = free_state(model.game(**IDLE))
    assert state.max() > 0
    if (dimension, contrast) == (1, 1e8):
        assert state.max() == pytest.approx(0.3 * (0.5 - 0.3 / 2), rel=0.02)


@pytest.mark.parametrize("penalty", [1e10, 1e20])
def test_a_robin_penalty_acts_as_a_dirichlet_condition(rod, penalty):
    operator = rod.flux * ufl.dx + rod.constant(penalty) * rod.y * rod.v * ufl.ds
    assert_same_equilibrium(rod.game(operator=operator, bcs=[]), rod.game())


@pytest.mark.parametrize("cells, scale", [(100_000, 1), (8, 1e-12), (8, 1e12)])
def test_fine_meshes_and_extreme_units(cells, scale):
    model = Diffusion(cells, count=1)
    model.fields *= scale
    np.testing.assert_allclose(scale * free_state(model.game(**IDLE)), model.x * (1 - model.x) / 2, atol=1e-7)


# The linear solver


@pytest.mark.parametrize(
    "options, pattern",
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "sample 0, the KSP did not converge.*after 2"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "sample 0, the KSP did not converge"),
        ({"ksp_type": "richardson", "pc_type": "sor", "ksp_norm_type": "none", "ksp_max_it": 3}, "did not converge"),
        ({"ksp_tpye": "cg"}, "did not use ksp_tpye of petsc_options"),
        ({"pc_type": "jacobi", "pc_gamg_threshold": 0.1}, "did not use pc_gamg_threshold"),
        ({"pc_type": "choleski"}, "petsc_options.*choleski"),
        ({"ksp_type": "gc"}, "petsc_options.*Unable to find.*gc"),
        ({"ksp_rtol": "small"}, "petsc_options.*small"),
        ({"pc_factor_mat_solver_type": "mump"}, "petsc_options.*mump"),
        ({"pc_type": 3}, "petsc_options"),
        ({"pc_type": ["lu"]}, "petsc_options"),
        ({"": 1}, "petsc_options"),
        ("-ksp_type cg", "petsc_options"),
    ],
)
def test_bad_petsc_options(options, pattern):
    before = PETSc.Options().getAll()
    with refused(pattern):
        Diffusion(6, 2).game(petsc_options=options)
    assert PETSc.Options().getAll() == before


def test_cholesky_of_an_unsymmetric_operator():
    model = Diffusion(6, 2)
    with refused("petsc_options"):
        model.game(operator=(model.flux + model.y.dx(0) * model.v) * ufl.dx, petsc_options={"pc_type": "cholesky"})


@pytest.mark.parametrize("cells", [4, 12])
@pytest.mark.parametrize(
    "options",
    [
        {"-ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50},
        {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-3, "ksp_error_if_not_converged": None},
        {"ksp_type": "cg", "pc_type": "gamg", "mg_levels_ksp_max_it": 3, "ksp_rtol": 1e-12},
        {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_error_if_not_converged": True},
    ],
)
def test_good_petsc_options(cells, options):
    model = Diffusion(cells, 2)
    assert_same_equilibrium(model.game(petsc_options=options), model.game())


# Data and forms


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_samples_that_are_not_finite(rod, bad):
    with refused(r"sample 2 of random input 1 \(Constant\) is NaN or infinite"):
        rod.game(samples=rod.samples({rod.f: lambda m: bad if m == 2 else 1}))
    rod.fields[1, 3] = bad
    with refused("sample 1 of random input 0 .*kappa.* is NaN or infinite"):
        rod.game()


@pytest.mark.parametrize("part", ["operator", "source", "bcs", "target", "gain", "bounds", "state_bounds"])
def test_data_that_are_nan(rod, part):
    nan = rod.constant(np.nan)
    changes = {
        "operator": {"operator": rod.flux * ufl.dx + nan * rod.y * rod.v * ufl.ds},
        "source": {"source": nan * rod.v * ufl.dx, "samples": None},
        "bcs": {"bcs": [fem.dirichletbc(nan, rod.boundary, rod.space)]},
        "bounds": {"player": {"bounds": (nan, 1)}},
        "state_bounds": {"state_bounds": (None, nan)},
    }.get(part, {"player": {part: nan}})
    with refused(f"{part} are NaN"):
        rod.game(**changes)


def test_an_expression_that_is_nan_in_one_sample(rod):
    with refused("in sample 2, state_bounds are NaN"):
        rod.game(state_bounds=(None, ufl.sqrt(1.4 - rod.f)))


def test_crossed_bounds(rod):
    with refused(r"in sample 2, state_bounds are crossed at x = \(0\)"):
        rod.game(state_bounds=(rod.f, 1.3))
    with refused(r"in sample 2, players\[1\].bounds are crossed at x = \(0.5\)"):
        rod.game(player={"bounds": (rod.f, 1.3)})
    with refused("crossed between samples"):
        rod.game(player={"bounds": (rod.f, rod.f)})


def test_an_unused_random_input(rod):
    with refused("random input 2 .* is not used"):
        rod.game(samples=rod.samples({rod.constant(1): [1, 2, 3]}))


def test_a_sample_function_that_ignores_its_index(rod):
    rng = np.random.default_rng(0)
    with refused("must depend on the index alone"):
        rod.game(samples=rod.samples({rod.f: lambda m: rng.random()}))


@pytest.mark.parametrize("value, pattern", [([1, 2], "shape"), (None, "real numbers"), (1j, "real numbers")])
def test_what_a_sample_function_returns(rod, value, pattern):
    with refused(f"sample 2 of random input 1 .*{pattern}"):
        rod.game(samples=rod.samples({rod.f: lambda m: value if m == 2 else 1}))


def test_bad_samples(rod):
    kappa, f, fields = rod.kappa, rod.f, rod.fields
    velocity = fem.Function(fem.functionspace(rod.domain, ("Lagrange", 1, (2,))))
    for arguments, pattern in [
        ({"values": [f]}, "values must map"),
        ({"values": {"f": [1]}}, "keys of values"),
        ({"values": {2 * f: [1]}}, "keys of values"),
        ({"values": {f: 1.0}}, "one row for each sample"),
        ({"values": {f: f}}, "one row for each sample"),
        ({"values": {f: 2 * f}}, "not a UFL expression"),
        ({"values": {f: [f, 2 * f]}}, "random input 0"),
        ({"values": {f: []}}, "at least one sample"),
        ({"values": {f: ["1"]}}, "real numbers"),
        ({"values": {f: [[1], [1, 2]]}}, "one shape"),
        ({"values": {f: np.ma.masked_less([1, 2], 2)}}, "masked"),
        ({"values": {kappa: fields.T}}, r"shape \(9, 3\).* 9 values"),
        ({"values": {kappa: fields[0]}}, "9 values"),
        ({"values": {velocity: np.ones((3, 2, 9))}}, r"in the shape \(9, 2\)"),
        ({"values": {kappa: fields, f: [1, 2]}}, "counts differ.*: 3.*: 2"),
        ({"values": {f: [1, 2]}, "count": 3}, "counts differ"),
        ({"values": {f: [1, 2]}, "weights": [1]}, "counts differ"),
        ({"values": {f: float}}, "count is needed"),
        *[({"values": {f: float}, "count": count}, "count must") for count in (0, 2.0, True, "2", 10**30)],
        *[({"values": {f: [1, 2]}, "weights": [1, w]}, "weights.* sample 1") for w in (0, -1, np.nan, np.inf)],
        *[({"values": {f: [1, 2]}, "weights": weights}, "weights") for weights in (1, [[1, 1]], "ab", [])],
    ]:
        with refused(pattern):
            Samples(**arguments)


@pytest.mark.parametrize(
    "name, value",
    [
        *[("cost", value) for value in (-1, np.nan, np.inf, "1", None, True)],
        *[("target", value) for value in (None, np.nan, "1", np.ones(3), np.sin, 1j, ufl.as_vector([1, 2]))],
        *[("bounds", value) for value in ((1, 0), 1, (0, 1, 2), (np.nan, 1), (np.inf, None), ("0", 1))],
        ("gain", None),
        ("sparsity", -1),
    ],
)
def test_bad_players(name, value):
    with refused(name):
        Player(**{"target": 0, "cost": 1} | {name: value})


def test_bad_regions_and_fields(rod):
    dx, other = tagged_measure(rod), Diffusion(4)
    for player, pattern in [
        ({"region": lambda x: x[0] > 2}, r"players\[1\].region is empty"),
        ({"observed": lambda x: x[0] > 2}, r"players\[1\].observed is empty"),
        ({"region": dx(3)}, r"empty for the tag 3; the tags are \[1, 2\]"),
        ({"region": ufl.dx(1)}, "needs mesh tags"),
        ({"region": ufl.dS}, "measure of cells"),
        ({"region": dx(1) + ufl.ds}, "measure of cells"),
        ({"region": ufl.dx(other.domain)}, "another mesh"),
        ({"region": ufl.dx(1, subdomain_data=tagged_measure(other).subdomain_data())}, "another mesh"),
        ({"region": lambda x: x[0]}, "one boolean for each point"),
        ({"region": lambda x: x > 0.5}, "one boolean for each point"),
        ({"region": 2}, "marker function or a UFL measure"),
        ({"target": rod.v}, "trial or test function"),
        ({"target": other.kappa}, "target.*another mesh"),
        ({"gain": other.kappa}, "gain.*another mesh"),
        ({"bounds": (None, other.kappa)}, "bounds.*another mesh"),
    ]:
        with refused(pattern):
            rod.game(player=player)


def test_bad_arguments_of_a_game(rod):
    def mass(element):
        space = fem.functionspace(rod.domain, element)
        return ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx

    other = Diffusion()
    for name, value, pattern in [
        ("operator", rod.v * ufl.dx, "operator .* has rank 1"),
        ("operator", rod.flux, "operator must be a bilinear"),
        ("operator", fem.form(rod.flux * ufl.dx), "operator must be a bilinear UFL form.*compiled"),
        ("operator", rod.flux * ufl.dx - rod.v * ufl.dx, "bilinear .* in each of its terms"),
        ("operator", rod.y**2 * rod.v * ufl.dx, "bilinear .* in each of its terms"),
        ("operator", mass(("Lagrange", 1, (2,))), "vector-valued"),
        ("operator", mass(("DG", 1)), "continuous Lagrange"),
        ("operator", rod.flux * ufl.dx(1), "operator integrates over a tag"),
        ("source", rod.f * rod.v * ufl.dx(1), "source integrates over a tag"),
        ("source", rod.flux * ufl.dx, "source .* has rank 2"),
        ("source", rod.kappa * ufl.dx, "source .* has rank 0"),
        ("source", 1.0, "source must be a linear"),
        ("source", other.v * ufl.dx, "source .* operator's space"),
        ("bcs", [0.0], "bcs must be a list"),
        ("bcs", [fem.dirichletbc(0.0, other.boundary, other.space)], "bcs .* operator's space"),
        ("samples", {rod.f: [1]}, "samples must be"),
        *[("players", value, "players must be") for value in ([], PLAYERS[0], [None])],
        *[("state_bounds", value, "state_bounds") for value in ((1, 0), 1, (np.nan, 1))],
        *[("comm", value, "comm must be") for value in (None, MPI.COMM_NULL)],
        ("memory_budget", -1, "memory_budget"),
    ]:
        with refused(pattern):
            rod.game(**{name: value})


def test_a_form_that_cannot_be_compiled(rod):
    single = fem.Constant(rod.domain, np.float32(1))
    with refused("source cannot be compiled"):
        rod.game(source=single * rod.v * ufl.dx)


def test_an_operator_from_a_derivative(rod):
    state = fem.Function(rod.space)
    energy = rod.kappa * ufl.inner(ufl.grad(state), ufl.grad(state)) / 2 * ufl.dx
    operator = ufl.derivative(ufl.derivative(energy, state, rod.v), state, rod.y)
    assert_same_equilibrium(rod.game(operator=operator), rod.game())


def test_complex_petsc(rod, monkeypatch):
    monkeypatch.setattr(forms.PETSc, "ScalarType", np.complex128)
    with refused("complex"):
        rod.game()


def test_bad_arguments_of_solve_and_results(rod):
    game = rod.game()
    for name, values in {
        "game": [None, rod],
        "method": ["isgs", fegame.SGSAPALM],
        "tol": [0, -1, np.nan, "1e-6"],
        "max_iterations": [0, 1.5, True],
        "initial": [0, [0], [0, np.nan], [0, "1"], [0, np.ones(9)], [0, rod.constant(np.inf)], [0, Diffusion(4).kappa]],
        "callback": [1],
        "checkpoint": [1, "", ".", True],
        "raise_on_failure": ["no"],
    }.items():
        for value in values:
            with refused(name):
                fegame.solve(**{"game": game} | {name: value})
    result = fegame.solve(game)
    for sample in (-1, 3, 1.0, "0", None, True, np.arange(2)):
        for function in (result.state, result.multiplier):
            with refused("sample must be an index from 0 to 2"):
                function(sample)


# Memory


def test_too_many_samples_are_refused_before_they_are_drawn(rod):
    def load(sample):
        assert sample in (0, 1, 10**12 - 1)
        return 1

    with refused(r"1,000,000,000,000 samples of 9 nodes need about [\d,.]+ GB"):
        rod.game(samples=Samples({rod.f: load}, count=10**12))


def test_the_limit_is_the_free_memory(monkeypatch):
    model = Diffusion(1000, count=100)
    monkeypatch.setattr(memory, "available", lambda comm: 2e6)
    with refused(r"need about \d\.?\d* MB .* but 2 MB are available"):
        model.game()
    monkeypatch.setattr(memory, "available", lambda comm: 2e7)
    model.game()


# What users write


def tagged_measure(model):
    cells = np.arange(model.x.size - 1, dtype=np.int32)
    right = mesh.compute_midpoints(model.domain, 1, cells)[:, 0] > 0.5
    tags = mesh.meshtags(model.domain, 1, cells, 1 + right.astype(np.int32))
    return ufl.Measure("dx", domain=model.domain, subdomain_data=tags)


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
