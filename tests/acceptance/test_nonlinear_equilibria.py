"""Nonlinear games against the dense reference, their derivatives, and the order of convergence."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import quadrants
from dolfinx import fem
from launch import run_code
from random_games import draft
from reference_game import build
from seeded_cases import case, changed
from test_general_convergence import Manufactured, norm, rates
from ufl import action, div, dx, grad, inner

import fegame
from fegame.core.internals import internals
from fegame.core.linearisations import Lagrangian

long = pytest.mark.long
KINDS = ["semilinear", pytest.param("coefficient", marks=long), pytest.param("semilinear_heat", marks=long)]


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=long)])
@pytest.mark.parametrize("kind", KINDS)
def test_strategies_objectives_and_multipliers(kind, seed):
    expected = case(kind, seed)
    result = expected.solve()
    expected.assert_agrees(result)
    if "time" not in expected.spec:
        expected.assert_multipliers_agree(result)


@long
@pytest.mark.parametrize(("kind", "seed"), [("semilinear", 0), ("coefficient", 1), ("semilinear_heat", 0)])
def test_equilibria_under_risk(kind, seed):
    expected = case(kind, seed, risk=True)
    assert any(player["risk"] for player in expected.spec["players"])
    game = expected.game()
    expected.assert_agrees(result := fegame.solve(game))
    assert fegame.verify(game, result)


@long
@pytest.mark.parametrize("kind", ["semilinear", "semilinear_heat"])
def test_without_memory_for_factors_or_trajectories(kind):
    expected = case(kind, 0)
    expected.assert_agrees(fegame.solve(build(expected.spec, memory_budget=0)))


def test_the_cooperative_optimum():
    expected = case("semilinear", 0)
    optimum = expected.reference.solve(cooperative=True)
    assert optimum.objectives.sum() < expected.equilibrium.objectives.sum() - 1e-8
    expected.reference.assert_agrees(fegame.solve(expected.game().cooperative()), optimum)


@long
def test_on_two_ranks():
    code = """
        import fegame
        from seeded_cases import case

        for kind, options in [("coefficient", {"risk": True}), ("semilinear_heat", {}), ("semilinear", {"count": 1})]:
            expected = case(kind, 1, **options)
            game = expected.game()
            expected.assert_agrees(result := fegame.solve(game))
            assert fegame.verify(game, result)
    """
    run_code(2, code, timeout=400)


@pytest.mark.parametrize("kind", KINDS)
def test_taylor_remainders_are_of_second_order_with_gradients_and_of_third_with_hessians(kind):
    spec = draft(kind, 3)
    game = build(spec | {"players": changed(spec["players"], sparsity=0, bounds=(None, None)), "constraints": []})
    linearisations, rng, x = internals(game).linearisations, np.random.default_rng(0), game.create_strategies()
    blocks = linearisations.at(None).blocks
    centre, steps = rng.uniform(0, 0.5, blocks[-1].stop), 2.0 ** -np.arange(7, 10)

    def objectives(stacked):
        for own, block in zip(x, blocks, strict=True):
            own.array[:] = stacked[block]
        return np.array(game.objectives(x))

    for player, block in enumerate(blocks):
        direction = np.zeros(centre.size)
        direction[block] = rng.standard_normal(centre.size)[block]
        changes = np.array([objectives(centre + step * direction) - objectives(centre) for step in steps])[:, player]
        weights = np.outer(linearisations.at(centre).weights, np.ones(len(blocks)))
        costs_alone = Lagrangian(weights, np.empty(0, dtype=int), np.empty(0))
        curved = linearisations.curved(centre, costs_alone, gauss_newton=False)
        second_order = changes - steps * (curved.gradient(centre) @ direction)
        third_order = second_order - steps**2 / 2 * (curved.jacobian(direction) @ direction)
        assert rates(np.abs(second_order)) == pytest.approx([2, 2], abs=0.05)
        assert rates(np.abs(third_order)) == pytest.approx([3, 3], abs=0.1)


@long
def test_a_manufactured_semilinear_game_converges_at_rate_2():
    """−Δy + 5 y³ = u₁ + u₂ + f. Player i's adjoint solves −Δp_i + 15 y² p_i = y − target_i. u_i = −p_i / cost."""

    def errors(cells):
        m = Manufactured(cells)
        adjoints, held = (m.adjoint, m.cost * m.state), [fem.Function(m.y.function_space) for _ in range(2)]
        source = -div(grad(m.state)) + 5 * m.state**3 + sum(adjoints) / m.cost
        residual = (inner(grad(m.y), grad(m.v)) + (5 * m.y**3 - sum(held) - source) * m.v) * dx(degree=6)
        targets = [m.state + div(grad(p)) - 15 * m.state**2 * p for p in adjoints]
        players = [
            fegame.Player(control=u, objective=(m.y - target) ** 2 / 2 * dx(degree=6), cost=m.cost)
            for u, target in zip(held, targets, strict=True)
        ]
        result = fegame.solve(fegame.PDEGame(residual=residual, state=m.y, bcs=m.bcs, players=players))
        controls = [norm(u + p / m.cost) for u, p in zip(result.strategies, adjoints, strict=True)]
        return *controls, norm(result.state(0) - m.state)

    assert rates([errors(cells) for cells in (16, 32, 64)]) == pytest.approx(np.full((2, 3), 2), abs=0.1)


@pytest.mark.parametrize(
    "kind", ["distributed", pytest.param("boundary", marks=long), pytest.param("heat", marks=long)]
)
def test_a_linear_game_gives_the_same_result_through_the_nonlinear_path(kind):
    expected = case(kind, 0)
    y, residual = expected.spec["state"], expected.spec["residual"]
    nothing = fem.Constant(y.function_space.mesh, 0.0) * y**3 * residual.arguments()[0] * dx
    linear, disguised = (
        fegame.solve(expected.game(residual=each), tol=1e-9) for each in (residual, residual + nothing)
    )
    assert (linear.method, disguised.method) == ("working set", "sequential working set")
    np.testing.assert_allclose(disguised.objectives, linear.objectives, rtol=1e-8)
    controls = [expected.reference.controls(each.strategies) for each in (disguised, linear)]
    np.testing.assert_allclose(*controls, atol=1e-7)


@pytest.mark.parametrize(("count", "level"), [(64, 0.8), pytest.param(400, 0.5, marks=long)])
def test_so_does_one_whose_samples_tie_at_the_quantile_of_a_constraint(count, level, monkeypatch):
    """Each linearisation has to find out anew which samples have an excess over that quantile."""
    with monkeypatch.context() as patched:
        patched.setattr(fegame, "PDEGame", dict)
        given = quadrants.build(10, count)[0] | {"state_risk": fegame.CVaR(level)}
    linear = fegame.solve(fegame.PDEGame(**given), tol=1e-9)
    operator, source = given.pop("operator"), given.pop("source")
    v = operator.arguments()[0]
    y = fem.Function(v.ufl_function_space())
    residual = action(operator, y) - source + fem.Constant(y.function_space.mesh, 0.0) * y**3 * v * dx
    disguised = fegame.solve(fegame.PDEGame(residual=residual, state=y, **given), tol=1e-9, max_iterations=12)
    for ours, theirs in zip(disguised.strategies, linear.strategies, strict=True):
        np.testing.assert_allclose(ours.x.array, theirs.x.array, atol=1e-6)
