"""The ensemble's sweeps against dense matrices, for each way in which samples fall into batches and groups."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg
from dense_game import DenseGame, build, model
from dolfinx import fem
from launch import run_code
from model_checks import refused
from petsc4py import PETSc

import fegame
from fegame.pde.game import discretisation
from fegame.pde.solvers import costs, memory
from fegame.pde.sweeps import ensemble as ensemble_module
from fegame.pde.sweeps import kernels, maps
from fegame.pde.sweeps.streaming import stream


def with_random_players(spec, distinct):
    """Gains and targets differ in every sample, and the operators repeat after `distinct` of them."""
    kappa, _, _, speed = spec["values"]
    count = len(spec["values"][kappa])
    for key in (kappa, speed):
        spec["values"][key] = spec["values"][key][np.arange(count) % distinct]
    gain = fem.Constant(kappa.function_space.mesh, 1.0)
    spec["values"][gain] = np.linspace(0.5, 2, count)
    spec["players"] = [replace(player, gain=gain, target=gain) for player in spec["players"]]
    return spec


CASES = {
    "a batch and a single operator": lambda: model(count=9, wind=8, weighted=True, own=True),
    "more observers than one pass takes": lambda: model(count=6, players=6, own=True),
    "one operator": lambda: model(count=11, identical=True),
    "random players with one operator": lambda: with_random_players(model(count=11, wind=8), 1),
    "random players with a few operators": lambda: with_random_players(model(count=15, wind=8, weighted=True), 6),
}


class Case:
    def __init__(self, spec):
        _, self.ensemble, self.constrained, self.scenarios = discretisation(build(spec))
        self.dense = DenseGame(spec)
        self.root_mass = self.ensemble.model.controls.root_mass
        self.maps = self.dense.maps / self.root_mass  # Of each sample, from the scaled controls.
        self.x = np.random.default_rng(0).standard_normal(self.root_mass.size)

    def map_of(self, group):
        return self.maps[group.members[0]] / self.ensemble.arrays.scales[group.members[0]]

    def coupling(self, weighted_maps):
        players = list(zip(self.dense.blocks, self.dense.observed, strict=True))
        return sum(np.concatenate([w * S[:, own].T @ M @ S @ self.x for own, M in players]) for w, S in weighted_maps)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "SMALL_FACTOR", 0)  # So that these small meshes take the paths of large ones.
        return Case(CASES[request.param]())


def assert_close(found, exact):
    assert found.shape == exact.shape
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-11 * np.abs(exact).max(initial=0))


def test_offsets_and_sweeps(case):
    ensemble, dense, x = case.ensemble, case.dense, case.x
    assert_close(ensemble.arrays.offsets, dense.offsets)
    assert_close(case.scenarios.gradient_offset, dense.gradient(0 * x) / case.root_mass)
    assert_close(case.scenarios.coupling.apply(x), case.coupling(zip(dense.weights, case.maps, strict=True)))
    assert_close(ensemble.state(ensemble.respond(x), slice(None)), dense.offsets + case.maps @ x)
    case.constrained.gram(x, gram := np.zeros(x.size))
    assert_close(gram, np.einsum("m,mjk,j,mj->k", dense.weights, case.maps, dense.state_mass, case.maps @ x))


@pytest.mark.parametrize("shape", [(), (0,), (1,), (3,), (7,), (37,)])
def test_one_group_with_any_number_of_right_sides(case, shape):
    ensemble, rng, group = case.ensemble, np.random.default_rng(1), case.ensemble.groups[0]
    exact = case.map_of(group)
    x, load = (rng.standard_normal((*shape, size)).T for size in exact.shape[::-1])
    assert_close(ensemble.maps.forward(group, x), exact @ x)
    assert_close(ensemble.maps.adjoint(group, load), exact.T @ load)
    nodes = rng.integers(len(exact), size=shape or 1)
    nodes[:1] = np.argmax(ensemble.model.dirichlet.free)  # The rows of fixed nodes are zero.
    rows = np.empty((nodes.size, ensemble.maps.controls))
    ensemble.maps.adjoint_of_rows(group, case.constrained.rows(group, nodes).state, np.arange(nodes.size), rows)
    assert_close(rows, exact[nodes])
    assert rows.flags.c_contiguous


def test_a_groups_equation(case):
    group = case.ensemble.groups[-1]
    operator, control = case.ensemble.equation(group)
    assert_close(scipy.sparse.linalg.spsolve(operator, control.toarray()), case.map_of(group))


def test_the_influence_of_a_sample_is_its_observed_response_to_a_trial_control(case):
    responses = case.maps @ (case.root_mass * np.random.default_rng(0).random(case.x.size))
    hessians = dict.fromkeys(case.ensemble.groups[0].hessians)
    exact = [sum(y @ hessian.state @ y for hessian in hessians) for y in responses]
    assert_close(case.scenarios.coupling.influence()[1], np.array(exact))


@pytest.mark.parametrize("step", [1, 3])
def test_some_of_the_groups(case, step):
    ensemble, chosen = case.ensemble, np.arange(len(case.ensemble.groups))[::-step][:7]
    exact = np.array([case.map_of(ensemble.groups[index]) for index in chosen])
    before = ensemble.operators.solves
    assert_close(ensemble.respond(-step * case.x, chosen)[chosen], -step * exact @ case.x)
    assert ensemble.operators.solves == before + len(chosen)
    weights = {ensemble.groups[index].members[0]: 0.1 + index for index in chosen}
    expected = case.coupling((weight, case.maps[sample]) for sample, weight in weights.items())
    assert_close(case.scenarios.coupling.apply(case.x, weights), expected)
    assert not case.scenarios.coupling.apply(case.x, {}).any()


def test_a_sweep_that_is_cut_short_leaves_no_trace(case, monkeypatch):
    def stop_at_the_last(_, done, total):
        if done == total - 1:
            raise KeyboardInterrupt

    ensemble, x = case.ensemble, case.x
    whole = case.scenarios.coupling.apply(5 * x)
    ensemble.respond(x)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(maps, "pulse", stop_at_the_last)
        case.scenarios.coupling.apply(5 * x)
    ensemble.respond(5 * x, np.array([len(ensemble.groups) - 1]))
    np.testing.assert_array_equal(case.scenarios.coupling.apply(5 * x), whole)


def test_streamed_samples(case):
    ensemble, seen, load = case.ensemble, [], np.cos(np.arange(case.ensemble.model.size))

    def visit(sample):
        assert_close(sample.state, case.dense.offsets[sample.index] + case.maps[sample.index] @ case.x)
        assert_close(sample.pull_back(load), load @ case.maps[sample.index])
        seen.append(sample.index)

    stream(ensemble.model, ensemble, ensemble.samples, case.x, visit)
    assert seen == list(range(len(case.maps)))


@pytest.mark.parametrize("bound_rows", [1, 5])
def test_breaches_over_more_nodes_than_are_taken_at_a_time(bound_rows):
    rng, nodes, samples = np.random.default_rng(0), 9001, np.array([0, 2, 3, 4])
    bounds = np.sort(rng.standard_normal((bound_rows, 2, nodes)), axis=1)
    bounds[:, 0, ::3], bounds[:, 1, ::6] = -np.inf, np.inf
    groups, responses = np.array([0, 1, 1, 0, 1]), rng.standard_normal((2, nodes))
    states = kernels.Bounded(
        rng.standard_normal((5, nodes)), groups, rng.random(5), bounds, rng.random(5), rng.random(nodes)
    )
    worst, worst_sample, peaks = np.full((2, nodes), -np.inf), np.zeros((2, nodes), dtype=np.int64), np.zeros(5)
    allowances = rng.standard_normal(5)
    norms = kernels.find_breaches(states, responses, samples, (0, nodes), allowances, (worst, worst_sample, peaks))

    effects = states.scales[:, None] * responses[groups]
    values = states.offsets + effects
    breaches = np.stack([bounds[:, 0] - values, values - bounds[:, 1]])[:, samples] - allowances[samples, None]
    np.testing.assert_allclose(worst, breaches.max(axis=1), atol=1e-14)
    np.testing.assert_array_equal(worst_sample, samples[breaches.argmax(axis=1)])
    np.testing.assert_allclose(peaks[samples], breaches.max(axis=(0, 2)))
    metric = np.outer(states.root_weights, states.root_mass)[samples]
    parts = breaches.max(axis=0).clip(0), values[samples], effects[samples]
    np.testing.assert_allclose(norms, [np.sum((metric * part) ** 2) for part in parts])


@pytest.mark.parametrize("tolerances", [{"ksp_atol": 1e-10}, {"ksp_atol": 1e-3, "ksp_rtol": 0}], ids=str)
def test_an_absolute_ksp_tolerance_does_not_depend_on_the_units(tolerances):
    spec = model(count=2, unit=1e-12)
    direct, iterated = (build(spec, petsc_options=options) for options in (None, {"pc_type": "jacobi", **tolerances}))
    exact, found = (np.concatenate([u.x.array for u in fegame.solve(game).strategies]) for game in (direct, iterated))
    assert np.linalg.norm(found - exact) < 1e-6 * np.linalg.norm(exact)


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="this PETSc has 64-bit indices")
def test_more_state_values_than_petsc_can_index_are_refused_before_the_build(monkeypatch):
    spec = model(dim=1, cells=2**15 - 1, count=1)
    kappa, load, *_ = spec["values"]
    spec["values"] = {kappa: lambda m: np.ones(2**15), load: np.ones(2**16)}
    monkeypatch.setattr(memory, "available", lambda comm: 1e15)
    monkeypatch.delattr(ensemble_module.Ensemble, "_assemble")
    with refused("65,536 samples of 32,768 nodes.*64-bit indices"):
        build(spec)


@pytest.mark.long
def test_ranks_with_games_of_their_own_share_the_nodes_memory():
    code = """
        import os
        from unittest.mock import patch
        from mpi4py import MPI
        from fegame.pde.solvers import memory
        with patch.object(memory, "_free_in_control_group", lambda: 1e6):
            assert memory.available(MPI.COMM_WORLD) == 5e5
            if MPI.COMM_WORLD.rank == 0:  # Alone, so it must not communicate.
                assert memory.available(MPI.COMM_SELF) == 5e5
                with patch.dict(os.environ, clear=True):
                    assert memory.available(MPI.COMM_SELF) == 5e5
                with patch.dict(os.environ, {"SLURM_STEP_TASKS_PER_NODE": "1(x2)"}, clear=True):
                    assert memory.available(MPI.COMM_SELF) == 1e6
        MPI.COMM_WORLD.Barrier()
    """
    run_code(2, code)
