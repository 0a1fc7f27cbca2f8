"""The safeguards of the method for nonlinear games, on games of one cell whose answers are known."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dense_game import unit_box
from dolfinx import fem
from launch import run_code
from scipy.optimize import brentq, minimize_scalar

import fegame
from fegame import Constraint, InfeasibleError, InputError, NotConvergedError, Player
from fegame.core.internals import internals
from fegame.core.linearisations import UnsolvedSampleError
from fegame.methods.sequential.affine_game import AffineGame
from fegame.methods.sequential.lagrangian import curved_game
from fegame.methods.sequential.proximal import with_proximal
from fegame.methods.working_set.duals import Duals
from fegame.pde.nonlinear.linearisations import GameLinearisations


class OneCell:
    """The state is one number, and the equation is `left_side` = u + noise."""

    def __init__(self, first_guess=0.0):
        domain = unit_box(1, 1)
        self.y, self.dx = fem.Function(fem.functionspace(domain, ("DG", 0))), ufl.dx(domain)
        self.u, self.noise = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
        self.y.x.array[:] = first_guess

    def game(self, left_side, objective, noise=(0,), constraints=(), **of_player):
        return fegame.PDEGame(
            residual=(left_side - self.u - self.noise) * ufl.TestFunction(self.y.function_space) * self.dx,
            state=self.y,
            samples=fegame.Samples({self.noise: np.array(noise, dtype=float)}),
            players=[Player(control=self.u, objective=objective * self.dx, **{"cost": 0.01} | of_player)],
            constraints=constraints,
        )


def control(game, **options):
    return float(fegame.solve(game, **options).strategies[0])


def test_a_trial_without_a_state_shortens_the_step(monkeypatch):
    """y − y² = u has no solution beyond u = 1/4, and the first step leads to about 0.4."""
    trial, failures = GameLinearisations.trial, []

    def watched(self, x, **options):
        try:
            return trial(self, x, **options)
        except UnsolvedSampleError:
            failures.append(x[0])
            raise

    monkeypatch.setattr(GameLinearisations, "trial", watched)
    s = OneCell()
    y = brentq(lambda y: 2 * (y - 0.4) + 0.01 * (y - y**2) * (1 - 2 * y), 0, 0.5, xtol=1e-14)
    assert control(s.game(s.y - s.y**2, (s.y - 0.4) ** 2)) == pytest.approx(y - y**2, rel=1e-7)
    assert failures and min(failures) > 0.25


def test_players_who_press_against_a_fold_are_told_so():
    s = OneCell()
    with pytest.raises(NotConvergedError, match=r"PDE cannot be solved .*sample 1"):
        fegame.solve(s.game(s.y - s.y**2, (s.y - 2) ** 2, noise=(0, 0.1)))


@pytest.mark.parametrize(("risk", "slope"), [(None, 2 * 3.5), (fegame.CVaR(0.5), 2 * 4), (fegame.Entropic(100), 2 * 4)])
def test_a_proximal_term_holds_a_step_near_its_start(risk, slope):
    s, x = OneCell(), np.array([3.0])
    linearisations = internals(s.game(s.y, s.y**2 + 1e-12 * s.y**4, noise=(0, 1), risk=risk)).linearisations
    duals = Duals(np.empty(0, dtype=int), np.empty(0))
    held = with_proximal(curved_game(linearisations, linearisations.begin(x), duals, 2), x, np.array([1e3]))
    end, _, _ = AffineGame(held, x, duals, 1e-9).propose()
    assert end - x == pytest.approx([-(slope + 0.01 * 3) / (1e3 + 2.01)], rel=1e-3)


def test_newtons_method_is_damped_where_full_steps_diverge():
    s = OneCell(first_guess=10)
    exact = minimize_scalar(lambda u: (np.tan(u) - 1) ** 2 + 0.005 * u**2, (0.5, 0.8, 1), tol=1e-12).x
    assert control(s.game(ufl.atan(s.y), (s.y - 1) ** 2)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_values_in_the_state_choose_the_branch(sign):
    s = OneCell(first_guess=sign)
    result = fegame.solve(s.game(s.y**2, (s.y - 2 * sign) ** 2, noise=(1,)))
    assert result.state(0).x.array == pytest.approx([sign * np.sqrt(1 + result.strategies[0])])
    assert s.y.x.array[0] == sign


def assert_unsolvable_sample_is_named():
    s = OneCell()
    game = s.game(s.y - s.y**2, (s.y - 0.4) ** 2, noise=(0, 0.1, 0, 1))
    with pytest.raises(InputError, match=r"at the starting controls, .*sample 3\b.*initial="):
        fegame.solve(game)
    assert fegame.solve(game, initial=[-1.0], max_iterations=1, raise_on_failure=False).iterations == 1


def test_a_sample_that_cannot_be_solved_at_the_start_is_named():
    assert_unsolvable_sample_is_named()


@pytest.mark.long
def test_that_sample_is_named_on_every_rank():
    run_code(2, "import test_sequential; test_sequential.assert_unsolvable_sample_is_named()")


def test_an_infeasible_linearisation_is_no_obstacle():
    """At zero, exp(y) ≥ 5 asks for y ≥ 4, which the bound forbids."""
    s = OneCell()
    game = s.game(s.y, s.y**2, constraints=[Constraint(ufl.exp(s.y), lower=5)], bounds=(-2, 2))
    assert control(game) == pytest.approx(np.log(5), rel=1e-7)


def test_a_breach_without_a_slope_is_mended():
    s = OneCell()
    assert abs(control(s.game(s.y, s.y**2, constraints=[Constraint(s.y**2, lower=1)]))) == pytest.approx(1, rel=1e-7)


def test_steps_follow_a_curved_constraint_that_has_no_other_rows():
    """Along the circle, a step does nothing to the linearised constraint, and so has no effect to be judged by."""
    s = OneCell()
    other = fem.Constant(s.y.function_space.mesh, 0.0)
    game = fegame.PDEGame(
        residual=(s.y - s.u) * ufl.TestFunction(s.y.function_space) * s.dx,
        state=s.y,
        players=[
            Player(control=s.u, objective=0.1 * (s.y - 9) ** 2 * s.dx, cost=0.1),
            Player(control=other, objective=(other + 3) ** 2 * s.dx, cost=0.1),
        ],
        constraints=[Constraint((s.y**2 + other**2) * s.dx, upper=1)],
    )

    def responses(price):
        return np.array([1.8 / (0.3 + 2 * price), -6 / (2.1 + 2 * price)])

    price = brentq(lambda price: np.linalg.norm(responses(price)) - 1, 0, 10, xtol=1e-14)
    assert fegame.solve(game, max_iterations=15).strategies == pytest.approx(responses(price), rel=1e-6)


def test_only_linear_constraints_are_declared_infeasible():
    s = OneCell()
    with pytest.raises(NotConvergedError, match="no proof"):
        fegame.solve(s.game(s.y + s.y**3, s.y**2, constraints=[Constraint(s.y, lower=5)], bounds=(-2, 2)))
    with pytest.raises(InfeasibleError):
        fegame.solve(s.game(s.y, s.y**4, constraints=[Constraint(s.y, lower=5)], bounds=(-2, 2)))


def test_a_player_leaves_a_maximum_and_verify_rejects_it():
    s = OneCell()
    game = s.game(s.y, (s.y**2 - 1) ** 2)
    result = fegame.solve(game)
    assert abs(result.strategies[0]) == pytest.approx(np.sqrt(1 - 0.01 / 4), rel=1e-7)
    result.strategies[0][...] = 0
    with pytest.warns(RuntimeWarning, match="not monotone"):
        verification = fegame.verify(game, result)
    assert not verification and verification.gains[0] == pytest.approx(0.995, abs=1e-3)


@pytest.mark.long
def test_a_game_whose_only_stationary_point_is_no_equilibrium_gets_a_warning():
    """The second player copies the first, and so makes it regret any move away from its maximum near u = 1."""
    s = OneCell()
    other = fem.Constant(s.y.function_space.mesh, 0.0)
    move, answer = s.y - 1, other - 1
    players = [
        Player(control=s.u, objective=(move**4 / 4 - move**2 / 2 + 3 * move * answer) * s.dx, cost=0.1),
        Player(control=other, objective=(answer - move) ** 2 * s.dx, cost=0.1),
    ]
    residual = (s.y - s.u) * ufl.TestFunction(s.y.function_space) * s.dx
    with pytest.warns(RuntimeWarning, match=r"no equilibrium: players\[0\] can do better"):
        result = fegame.solve(fegame.PDEGame(residual=residual, state=s.y, players=players))
    u = brentq(lambda u: (u - 1) ** 3 - (u - 1) + 3 * (u / 1.05 - 1) + 0.1 * u, 0, 2, xtol=1e-14)
    assert result.strategies == pytest.approx([u, u / 1.05], rel=1e-6)


def test_verify_accepts_the_shallower_valley_and_says_that_it_is_local():
    s = OneCell()
    game = s.game(s.y, (s.y**2 - 1) ** 2 + s.y / 2)
    shallow, deep = (fegame.solve(game, initial=[start]) for start in (1.0, -1.0))
    assert shallow.objectives[0] > deep.objectives[0] + 0.9
    verification = fegame.verify(game, shallow)
    assert verification and verification.local and "local equilibrium" in repr(verification)


def test_a_model_of_a_few_samples_is_kept_over_short_steps(monkeypatch):
    curved, built = GameLinearisations.curved, []
    monkeypatch.setattr(GameLinearisations, "curved", lambda *a, **k: built.append(None) or curved(*a, **k))
    s, noise = OneCell(), np.random.default_rng(0).normal(0, 0.5, 40)

    def objective(u):
        states = np.array([brentq(lambda y, m=m: y + y**3 - u - m, -9, 9, xtol=1e-15) for m in noise])
        return np.mean((states - 1) ** 2) + 0.005 * u**2

    result = fegame.solve(s.game(s.y + s.y**3, (s.y - 1) ** 2, noise=noise), tol=1e-10)
    assert result.strategies[0] == pytest.approx(minimize_scalar(objective, (1, 2, 3), tol=1e-12).x, rel=1e-6)
    assert len(built) < result.iterations


@pytest.mark.parametrize(("bounds", "iterations"), [((0, 0), 1), ((0, 0.2), 1), ((None, None), 1), ((None, None), 2)])
def test_the_states_of_a_result_are_exact_even_if_its_last_step_was_long(bounds, iterations):
    """The first two games end at their bounds, right after states that were solved roughly."""
    s = OneCell()
    game = s.game(s.y + s.y**3, (s.y - 1) ** 2, noise=(0.15,), bounds=bounds)
    result = fegame.solve(game, max_iterations=iterations, raise_on_failure=False)
    u = float(result.strategies[0])
    y = brentq(lambda y: y + y**3 - u - 0.15, 0, 2, xtol=1e-15)
    assert result.state(0).x.array == pytest.approx([y], rel=1e-12)
    assert result.objectives == pytest.approx([(y - 1) ** 2 + 0.005 * u**2], rel=1e-11)
