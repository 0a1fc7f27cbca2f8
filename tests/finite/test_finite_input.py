"""What a finite game refuses: bad arguments, bad functions, empty feasible sets and other games' checkpoints."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from finite_games import PUBLISHED, cournot, random_problem, stacked
from launch import run_code
from scipy.optimize import Bounds, LinearConstraint

import fegame
from fegame import ConvexConstraint, FiniteGame, InfeasibleError, InputError, prox


def game(**changes):
    return FiniteGame(**{"sizes": [2, 1], "pseudo_gradient": lambda x: x - 1} | changes)


@pytest.mark.parametrize(
    "name, value",
    [
        *[("sizes", value) for value in (3, [], [2, 0], [1.5, 1.5], "21", np.array(3))],
        ("pseudo_gradient", np.eye(3)),
        *[("bounds", value) for value in ((0, 1), Bounds([0, 0], 1), Bounds(np.nan, 1), Bounds([0, 2, 0], 1))],
        ("bounds", Bounds(np.inf, np.inf)),
        ("constraint", np.ones((1, 3))),
        ("constraint", [None]),
        ("constraint", LinearConstraint([1, 1], ub=1)),
        ("constraint", LinearConstraint([1, np.inf, 1], ub=1)),
        ("constraint", LinearConstraint(scipy.sparse.csr_array([[1, np.nan, 1]]), ub=1)),
        ("constraint", LinearConstraint(scipy.sparse.csr_array([[1, 1j, 1]]), ub=1)),
        ("constraint", LinearConstraint([1, 1, 1], ub=np.nan)),
        ("constraint", LinearConstraint([1, 1, 1], 2, 1)),
        ("constraint", ConvexConstraint(None)),
        ("constraint", ConvexConstraint(abs, np.eye(2))),
        *[("prox", value) for value in (prox.l1(), [None], [None, 1], [prox.l1([1, 2, 3]), None])],
        *[("objectives", value) for value in (1, [sum], [sum, None])],
        ("comm", None),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(InputError, match=name):
        game(**{name: value})


def test_bounds_that_miss_a_box():
    with pytest.raises(InputError, match=r"bounds together with prox\[0\]"):
        game(bounds=Bounds(0, 1), prox=[prox.box(2, 3), None])


@pytest.mark.parametrize(
    "name, value",
    [
        *[("pseudo_gradient", lambda x, value=value: value) for value in (None, 1.0, [1, 2], [[1], [2], [3]])],
        ("pseudo_gradient", lambda x: x + 1j),
        ("pseudo_gradient", lambda x: x / 0),
        ("prox", [lambda v, step: v[:1], None]),
        ("prox", [lambda v, step: v * np.nan, None]),
        ("constraint", ConvexConstraint(lambda y: None)),
        ("constraint", ConvexConstraint(lambda y: y + np.inf)),
        ("objectives", lambda x: x),
    ],
)
@pytest.mark.parametrize("method", [None, fegame.SGSAPALM()], ids=["default", "paper"])
def test_bad_return_values_are_named(name, value, method):
    with pytest.raises(InputError, match=name):
        fegame.solve(game(**{name: value}), method)


def test_the_users_arrays_and_the_solvers_stay_apart():
    buffer, matrix, upper = np.empty(3), np.array([[1.0, 1, 1]]), np.array([9, 9, 0.25])

    def gradient(x):
        buffer[:] = x - 1
        x[:] = np.nan
        return buffer

    def halve(v, step):
        v /= 1 + step
        return v

    bounds, constraint = Bounds(-np.inf, np.where(upper < 9, upper, np.inf)), LinearConstraint(matrix, ub=0.75)
    careless = game(pseudo_gradient=gradient, bounds=bounds, constraint=constraint, prox=[halve, None])
    constraint.A[:], bounds.ub[:] = 0, -1
    np.testing.assert_allclose(stacked(fegame.solve(careless)), 0.25, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("method", [None, fegame.SGSAPALM()], ids=["default", "paper"])
def test_contradicting_rows_are_named(unit, method):
    rows = LinearConstraint([[0, 0, 1], [1e6, 1e6, 0]], ub=[5 * unit, 1e6 * unit])
    contradiction = game(constraint=[rows, LinearConstraint([1, 1, 0], lb=1.0001 * unit)])
    with pytest.raises(InfeasibleError, match=r"satisfy row 1 of constraint\[0\], row 0 of constraint\[1\] at once"):
        fegame.solve(contradiction, method)


@pytest.mark.parametrize(
    "own",
    [{"bounds": Bounds(0.5, 1)}, {"prox": [prox.simplex(), None]}, {"prox": [prox.ball(1, 2), None]}],
)
def test_a_row_against_the_players_own_sets(own):
    with pytest.raises(InfeasibleError, match="row 1 of constraint"):
        fegame.solve(game(constraint=LinearConstraint([[0, 0, 1], [1, 1, 0]], ub=0.9), **own))


def test_a_row_of_zeros_can_be_infeasible():
    with pytest.raises(InfeasibleError, match="row 0 of constraint"):
        fegame.solve(game(constraint=LinearConstraint([0, 0, 0], lb=1)))


@pytest.mark.parametrize(
    "bounds, constraint",
    [
        (Bounds(0.1, 1), LinearConstraint([1, 1, 1], ub=0.3)),  # 0.1 + 0.1 + 0.1 > 0.3 in floating point
        (Bounds(-np.inf, [0, np.inf, 0]), LinearConstraint([[1, 1e-12, 0], [0, 1, 0]], lb=1)),
        (Bounds(-1e12, 1e12), LinearConstraint([[1, 1, 1], [3, 3, 3]], [0.1, 0.3], [0.1, 0.3])),
    ],
)
def test_barely_feasible_games_are_not_refused(bounds, constraint):
    fegame.solve(game(bounds=bounds, constraint=constraint), max_iterations=1, raise_on_failure=False)


def test_a_checkpoint_of_another_game_is_refused(tmp_path):
    problem, path = random_problem("strong", 0), tmp_path / "run.h5"
    fegame.solve(problem.game(), checkpoint=path)
    nudge, matrix_nudge = 1e-6 * np.eye(12)[7], np.pad([[1e-6]], [(5, 0), (11, 0)])
    others = [
        replace(problem, sizes=[4, 3, 2, 3]).game(),
        replace(problem, gradient=lambda x: problem.gradient(x) + nudge).game(),
        replace(problem, gradient=lambda x: problem.gradient(x) + nudge * x[0]).game(),
        replace(problem, bounds=(-2, 2 + nudge)).game(),
        replace(problem, bounds=(-np.inf, 2)).game(),
        replace(problem, matrix=problem.matrix + matrix_nudge).game(),
        replace(problem, limits=(problem.limits[0].clip(-1e15), problem.limits[1])).game(),
        problem.game(prox=[None, None, prox.l1(1e-6), None]),
    ]
    for other in others:
        with pytest.raises(InputError, match="another game"):
            fegame.solve(other, checkpoint=path)
    assert fegame.load(path, replace(problem, matrix=scipy.sparse.csr_array(problem.matrix)).game()).converged


def test_a_checkpoint_needs_the_gradient_only_where_it_exists(tmp_path):
    def strict(x):
        assert (x > 0).all()
        return cournot(x) + 0 * math.exp(x[0])  # overflows far out

    problem = replace(PUBLISHED["A.16"], gradient=strict)
    result = fegame.solve(problem.game(), initial=10, checkpoint=tmp_path / "run.h5")
    np.testing.assert_array_equal(stacked(fegame.load(tmp_path / "run.h5", problem.game())), stacked(result))


def test_a_fault_on_the_last_rank_reaches_every_rank():
    run_code(
        2,
        """
        from mpi4py import MPI
        import pytest
        from scipy.optimize import Bounds, LinearConstraint
        import fegame

        comm = MPI.COMM_WORLD

        def faulty(x, *step):
            if comm.rank == 1 and x.max() > 0.5:
                raise KeyError("fault")
            return x

        def solve(**changes):
            fegame.solve(fegame.FiniteGame(**{"sizes": [1], "pseudo_gradient": lambda x: x - 1} | changes, comm=comm))

        for error, changes in [
            (KeyError, {"pseudo_gradient": lambda x: faulty(x) - 1}),
            (KeyError, {"prox": [faulty]}),
            (KeyError, {"constraint": fegame.ConvexConstraint(faulty)}),
            (KeyError, {"objectives": faulty}),
            (fegame.InputError, {"sizes": [1 - comm.rank]}),
            (fegame.InputError, {"bounds": Bounds(0, 1 + comm.rank)}),
            (fegame.InfeasibleError, {"bounds": Bounds(0, 1), "constraint": LinearConstraint([1], lb=2)}),
        ]:
            with pytest.raises(error):
                solve(**changes)
        solve()
        """,
        timeout=60,
    )
