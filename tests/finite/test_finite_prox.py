"""The proximal maps, alone against SLSQP and within games."""

import numpy as np
import pytest
from finite_games import stacked
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import fegame
from fegame import FiniteGame, InputError, prox

STEP, WEIGHT, CENTER = 0.7, np.array([0, 0.5, 1, 2, 3]), np.linspace(-1, 1, 5)


def minimiser(objective, size, **constraints):
    options = {"ftol": 1e-14, "maxiter": 500}
    return minimize(objective, np.full(size, 0.1), method="SLSQP", jac="3-point", options=options, **constraints).x


def sparse_minimiser(v, step, lower=-9, upper=9):
    """With x split into two positive parts, which makes the problem smooth."""

    def objective(parts):
        return np.sum((parts[:5] - parts[5:] - v) ** 2) / 2 + step * np.tile(WEIGHT, 2) @ parts

    within = LinearConstraint(np.hstack([np.eye(5), -np.eye(5)]), lower, upper)
    parts = minimiser(objective, 10, bounds=Bounds(0, np.inf), constraints=within)
    return parts[:5] - parts[5:]


@pytest.fixture(params=[0.2, 1, 3])
def v(request):
    return request.param * np.random.default_rng(3).standard_normal(5).clip(-2, 2)


@pytest.mark.parametrize(
    "term, constraints",
    [
        (prox.box(-WEIGHT, 0.4), {"bounds": Bounds(-WEIGHT, 0.4)}),
        (prox.box(upper=0), {"bounds": Bounds(-np.inf, 0)}),
        (prox.ball(2, CENTER), {"constraints": NonlinearConstraint(lambda x: np.sum((x - CENTER) ** 2), -1, 4)}),
        (prox.simplex(2), {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(np.ones(5), 2, 2)}),
    ],
)
def test_projections(term, constraints, v):
    expected = minimiser(lambda x: np.sum((x - v) ** 2) / 2, 5, **constraints)
    np.testing.assert_allclose(term(v, STEP), expected, rtol=0, atol=1e-6)


def test_l1(v):
    np.testing.assert_allclose(prox.l1(WEIGHT)(v, STEP), sparse_minimiser(v, STEP), rtol=0, atol=1e-6)


def test_the_simplex_keeps_its_total_beside_huge_entries():
    np.testing.assert_array_equal(prox.simplex()(np.array([1e20, 1e20, 0]), 1), [0.5, 0.5, 0])


@pytest.mark.parametrize("method", [None, fegame.SGSAPALM(tol=1e-9)], ids=["default", "paper"])
def test_l1_within_bounds_beside_a_players_own_map(v, method):
    lower, upper = np.array([-1, -1, 0.3, -1, -1]), 0.5
    game = FiniteGame(
        [5, 2, 1],
        lambda x: x - np.r_[v, 3, 6, 8],
        Bounds(np.r_[lower, -np.inf, -np.inf, 0], np.r_[[upper] * 5, np.inf, np.inf, 1]),
        prox=[prox.l1(WEIGHT), *[lambda v, step: v / (1 + 2 * step)] * 2],  # φ = ‖·‖²
    )
    expected = np.r_[sparse_minimiser(v, 1, lower, upper), 1, 2, 1]
    np.testing.assert_allclose(stacked(fegame.solve(game, method)), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("term", [prox.ball(), prox.simplex(), lambda v, step: v])
def test_bounds_that_cut_a_term_that_is_not_separable_are_refused(term):
    with pytest.raises(InputError, match=r"bounds cannot be combined with prox\[1\]"):
        FiniteGame([1, 2], lambda x: x, Bounds(-5, 0.6), prox=[None, term])


def test_bounds_around_such_a_term_are_harmless():
    game = FiniteGame([2, 2], lambda x: x - [3, 4, 3, 3.5], Bounds(-1, 1), prox=[prox.ball(), prox.simplex()])
    np.testing.assert_allclose(stacked(fegame.solve(game)), [0.6, 0.8, 0.25, 0.75], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "make, named",
    [
        (lambda: prox.box(1, 0), "box"),
        (lambda: prox.box([0, 0], [1, 1, 1]), "box"),
        (lambda: prox.l1([1, -1]), "weight"),
        (lambda: prox.l1("1"), "weight"),
        (lambda: prox.ball(-1), "radius"),
        (lambda: prox.ball(1, np.nan), "center"),
        (lambda: prox.simplex(np.inf), "total"),
    ],
)
def test_bad_arguments(make, named):
    with pytest.raises(InputError, match=named):
        make()
