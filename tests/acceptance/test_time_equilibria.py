"""Games in time against the dense reference, their derivatives, and the order of the scheme."""

from unittest import mock

import numpy as np
import pytest
import ufl
from heated_rod import Rod
from launch import run_code
from reference_game import build
from time_games import KINDS, time_game

import fegame
from fegame.methods.working_set import choice
from fegame.methods.working_set.dense import row_store
from fegame.pde.game import discretisation
from fegame.pde.sweeps.inequalities import ConstraintRows

long = pytest.mark.long


def assert_agrees(kind, seed, **options):
    """With the trajectories kept, and recomputed."""
    spec, reference = time_game(kind, seed, **options)
    equilibrium = reference.solve()
    for budget in (None, 0):
        game = build(spec, memory_budget=budget)
        reference.assert_agrees(result := fegame.solve(game), equilibrium)
    assert fegame.verify(game, result)
    return result, reference, equilibrium


@pytest.mark.parametrize("kind", [kind if kind == "single" else pytest.param(kind, marks=long) for kind in KINDS])
def test_equilibria_and_all_their_states(kind):
    result, reference, equilibrium = assert_agrees(kind, 1)
    states = reference.simulation.states(equilibrium.x, 0)
    for step, state in enumerate(states):
        np.testing.assert_allclose(result.state(0, step).x.array, state, atol=1e-6 * np.abs(states).max())


@long
@pytest.mark.parametrize(("kind", "seed"), [("heat", 0), ("heat", 1), ("seasons", 2), ("single", 3)])
def test_equilibria_under_risk(kind, seed):
    assert_agrees(kind, seed, risk=True)


@long
def test_multipliers_are_densities_in_time_and_other_methods_agree():
    spec, reference = time_game("heat", 0)
    equilibrium, game = reference.solve(), build(spec, memory_budget=0)
    result, exact = fegame.solve(game, tol=1e-10), equilibrium.multipliers[0]
    found = [[result.multiplier(m, 0, step).x.array for step in range(3)] for m in range(3)]
    assert exact.any()
    np.testing.assert_allclose(found, exact, atol=1e-5 * np.abs(exact).max())
    reference.assert_agrees(fegame.solve(game.cooperative()), reference.solve(cooperative=True))
    reference.assert_agrees(fegame.solve(game, fegame.SGSAPALM(), tol=1e-8, max_iterations=10**5), equilibrium, 1e-4)


@long
def test_on_two_ranks():
    code = """
        from test_time_equilibria import assert_agrees
        assert_agrees("heat", 1, risk=True)
        assert_agrees("short", 0)
        assert_agrees("single", 0, count=1)
    """
    run_code(2, code)


@long
@pytest.mark.parametrize("kind", ["theta", "seasons"])
def test_taylor_remainders(kind):
    """The costs are the reference's, from plain time stepping. They are quadratic, so the Hessian leaves nothing."""
    spec, reference = time_game(kind, 0)
    parts, rng = discretisation(build(spec)), np.random.default_rng(0)
    scenarios, scale = parts.scenarios, parts.model.controls.root_mass
    u = rng.standard_normal(scale.size)
    for player, block in enumerate(scenarios.blocks):
        direction = np.zeros(u.size)
        direction[block] = rng.standard_normal(u.size)[block]
        sizes = 2.0 ** -np.arange(4)
        start, *moved = (reference.weights @ reference.sample_costs(u + h * direction)[:, player] for h in (0, *sizes))
        slope = (scenarios.coupling.apply(scale * u) + scenarios.gradient_offset) @ (scale * direction)
        curvature = scenarios.coupling.apply(scale * direction) @ (scale * direction)
        remainders = np.array(moved) - start - sizes * slope
        np.testing.assert_allclose(remainders[:-1] / remainders[1:], 4, rtol=1e-8)
        np.testing.assert_allclose(remainders, sizes**2 / 2 * curvature, rtol=1e-8)


def manufactured_errors(count):
    """y = sin(2 t) s(x), and player i's adjoint is a_i (1 − t) eᵗ s(x), for s = sin(π x). So u_i = −adjoint / cost."""
    rod, cost, amplitudes = Rod(12, degree=3), 0.5, (1, -2)
    t, shape, decay = rod.clock, ufl.sin(np.pi * rod.x), 0.5 * np.pi**2
    rod.step.value = 1 / count
    state, adjoint = ufl.sin(2 * t) * shape, (1 - t) * ufl.exp(t) * shape
    misfit = t * ufl.exp(t) * shape + decay * adjoint  # −∂adjoint/∂t − κ Δ adjoint
    source = 2 * ufl.cos(2 * t) * shape + decay * state + sum(amplitudes) * adjoint / cost
    players = [fegame.Player(target=state - rod.constant(each) * misfit, cost=cost) for each in amplitudes]
    result = fegame.solve(
        fegame.PDEGame(residual=rod.residual(source), state=rod.y, bcs=rod.bcs, players=players, time=rod.time(count))
    )
    times, at_nodes = np.arange(1, count + 1)[:, None] / count, np.sin(np.pi * rod.nodes)
    found = [*result.strategies, [result.state(step=step) for step in range(count)]]
    exact = [*(-each / cost * (1 - times) * np.exp(times) for each in amplitudes), np.sin(2 * times)]
    return [
        np.sqrt(np.mean((np.array([each.x.array for each in steps]) - in_time * at_nodes) ** 2))
        for steps, in_time in zip(found, exact, strict=True)
    ]


@long
def test_a_heat_game_converges_at_rate_one_in_the_step():
    errors = np.array([manufactured_errors(count) for count in (32, 64, 128)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 1, atol=0.07)


def assert_agrees_with_narrow_tiles_and_products_by_solves():
    """Only far larger games would get there by themselves."""
    spec, reference = time_game("heat", 0)
    with (
        mock.patch.object(row_store, "NARROWEST_TILE", 4),
        mock.patch.object(ConstraintRows, "work_of_product", return_value=-np.inf),
        mock.patch.object(ConstraintRows, "apply", autospec=True, side_effect=ConstraintRows.apply) as products,
        mock.patch.object(choice, "sparse_work", return_value=np.inf),
    ):
        reference.assert_agrees(fegame.solve(build(spec)), reference.solve())
    assert products.called


def test_the_ways_of_many_long_rows():
    assert_agrees_with_narrow_tiles_and_products_by_solves()


@long
def test_those_on_two_ranks():
    run_code(2, "import test_time_equilibria as t; t.assert_agrees_with_narrow_tiles_and_products_by_solves()")
