"""Textbook nonlinear models, solved with no tuning and checked by differences of a plain simulation."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hard_models import HARD, Line, assert_stationary
from reference_game import Reference, build

import fegame

QUICK = "burgers", "bratu"


@pytest.mark.parametrize(
    "name", [each if each in QUICK else pytest.param(each, marks=pytest.mark.long) for each in HARD]
)
def test_every_players_gradient_vanishes(name):
    spec = HARD[name]()
    game = build(spec)
    result = fegame.solve(game, max_iterations=40)
    assert_stationary(spec, result)
    assert fegame.verify(game, result)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_start_beyond_a_fold_is_reached_in_pseudo_time(sign):
    """From y = 0, damped Newton steps for y³ − y = 2 end at −1/√3. The residual's sign must not matter."""
    s = Line()
    spec = s.spec(s.diffusion(0.05) + (s.y**3 - s.y - 2 - s.noise / 2) * s.v, (1.3, 1.2), 1e-2, ends=None)
    with pytest.warns(RuntimeWarning, match=r"sample \d, and steps in pseudo-time lead to a state from 1\."):
        result = fegame.solve(build(spec | {"residual": sign * spec["residual"]}))
    assert_stationary(spec, result)
    assert all(result.state(m).x.array.min() > 1 for m in range(3))


def test_a_long_time_step_beyond_a_fold_is_reached_in_pseudo_time():
    s, step = Line(), 8.0
    previous = fem.Function(s.V)
    change = (s.y - previous) / step + s.y**3 - s.y - 2 - s.noise / 2
    time = {"previous": previous, "count": 2, "step": step}
    spec = s.spec(s.diffusion(0.05) + change * s.v, (1.3, 1.2), 1e-2, ends=None, time=time)
    with pytest.warns(RuntimeWarning, match="pseudo-time"):
        result = fegame.solve(build(spec))
    assert_stationary(spec, result)


def test_a_flow_that_blows_up_is_no_solution():
    """Burgers flow that is pushed backwards from a free end has no steady state, but its discrete equations have."""
    s = Line(16)
    wall = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0)), s.V)
    spec = s.spec(s.diffusion(0.2) + (s.y * s.y.dx(0) + 1 + s.noise) * s.v, (1, 1), 1e-2, bcs=[wall])
    with pytest.raises(fegame.InputError, match=r"at the starting controls, .* sample 1"):
        fegame.solve(build(spec))


def test_a_first_guess_at_which_the_jacobian_is_singular():
    s = Line()
    spec = s.spec(s.diffusion() + (s.y**3 - 2 - s.noise) * s.v, (1.3, 1.2), 1e-2, ends=None)
    with pytest.warns(RuntimeWarning, match="pseudo-time"):
        result = fegame.solve(build(spec))
    assert_stationary(spec, result)


@pytest.mark.parametrize("targets", [(-4, 3), (-3, 4)])
def test_a_long_step_into_a_curved_constraint_is_mended(targets):
    """Cheap players pull against each other. A proximal term cannot shorten the steps that mend their breach."""
    s = Line(12)
    (first, second), x = s.controls, s.x
    s.source = first[0] * (1 - x) ** 2 + first[1] * ufl.sin(5 * x) + second[0] * x**2 + second[1] * ufl.cos(4 * x)
    wishes = s.constant(targets[0]) * (1 - x), s.constant(targets[1]) * x
    spec = {
        "residual": (s.diffusion(0.3) + (s.y + 30 * s.y**3 - s.source) * s.v) * s.dx,
        "state": s.y,
        "players": [
            {"control": u, "objective": (s.y - wish) ** 2 * s.dx, "cost": 1e-4}
            for u, wish in zip(s.controls, wishes, strict=True)
        ],
        "constraints": [{"quantity": s.y**2 * s.dx, "upper": 0.1}],
    }
    result, reference = fegame.solve(build(spec), max_iterations=30), Reference(spec)
    controls = reference.controls(result.strategies)
    solution, (multipliers,) = reference.solve_expansion(reference.expand(controls))
    assert solution == pytest.approx(controls, rel=1e-5) and multipliers.any()
