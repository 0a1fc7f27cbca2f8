"""The paper's method against the paper's theory, on small dense games."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from finite_games import PUBLISHED, affine, random_problem, stacked

import fegame
from fegame import SGSAPALM, FiniteGame, InputError
from fegame.core import vectors
from fegame.core.game import origin
from fegame.methods.method import start_run
from fegame.methods.sgs_apalm import SGSRun
from fegame.methods.splitting import subproblems

SIZES, SIGMA = (2, 3, 1), (3.0, 0.4)
PROBLEM = random_problem("redundant", 0, SIZES)
A = PROBLEM.matrix
ROWS, COLUMNS = A.shape
LIPSCHITZ = np.linalg.norm([PROBLEM.gradient(x) - PROBLEM.gradient(0 * x) for x in np.eye(COLUMNS)], 2)

# With v = (z₁, z₂, x), the constraints read B v = 0.
B = np.hstack([-np.eye(ROWS + COLUMNS), np.vstack([A, np.eye(COLUMNS)])])
PENALTIES = np.repeat(SIGMA, [ROWS, COLUMNS])
Z, X = slice(0, -COLUMNS), slice(-COLUMNS, None)


class Snapshot(NamedTuple):
    v: np.ndarray
    multipliers: np.ndarray


def snapshots(count, **settings):
    """The iterates of Algorithm 1 with exact solves."""
    game = PROBLEM.game()
    run = start_run(SGSAPALM(sigma=SIGMA, adaptive=False, inexact=False, **settings), game, origin(game))
    for iteration in range(1, count + 1):
        run.step(iteration)
        now = run.state
        v = vectors.stack([run.slack.value, *now.admissible, *now.strategies])
        yield Snapshot(v, vectors.stack([now.multiplier, *now.own_multiplier]))


def metric(proximal):
    """T + Σ̃, where T = U D⁻¹ Uᵀ comes from the block diagonal and upper parts of the augmented Hessian."""
    padded = scipy.linalg.block_diag(np.zeros((ROWS + COLUMNS,) * 2), proximal)
    hessian = B.T * PENALTIES @ B + padded
    block = np.repeat(np.arange(len(SIZES) + 1), [ROWS + COLUMNS, *SIZES])
    diagonal, upper = hessian * (block[:, None] == block), hessian * (block[:, None] < block)
    return upper @ np.linalg.solve(diagonal, upper.T) + padded


@pytest.mark.parametrize("proximal", [None, [np.array([[2, 1], [1, 3.0]]), scipy.sparse.diags_array([1.0, 2, 4]), 1.5]])
def test_an_iteration_solves_the_compact_system(proximal):
    terms = np.eye(COLUMNS) if proximal is None else scipy.linalg.block_diag(proximal[0], np.diag([1, 2, 4]), 1.5)
    iterates = list(snapshots(30, tau=1.3, beta=7, proximal=proximal))
    limits = [np.r_[shared, [own] * COLUMNS] for shared, own in zip(PROBLEM.limits, PROBLEM.bounds, strict=True)]
    for (older, old), new in zip(pairwise(iterates), iterates[2:], strict=False):
        breach = PENALTIES * (B @ new.v)
        smooth = metric(7 * terms) @ (new.v - old.v) + B.T @ (old.multipliers + breach)
        reflected = 2 * PROBLEM.gradient(old.v[X]) - PROBLEM.gradient(older.v[X])
        np.testing.assert_allclose(smooth[X], -reflected, rtol=0, atol=1e-11)
        # −smooth lies in the normal cone at z.
        np.testing.assert_allclose(np.clip(new.v[Z] - smooth[Z], *limits), new.v[Z], rtol=0, atol=1e-11)
        np.testing.assert_allclose(new.multipliers, old.multipliers + 1.3 * breach, rtol=0, atol=1e-11)


@pytest.mark.parametrize("tau", [1, 1.9])
def test_the_lyapunov_function_decreases(tau):
    equilibrium = fegame.solve(PROBLEM.game())
    x, shared = stacked(equilibrium), equilibrium.multiplier()
    assert PROBLEM.kkt_error(x, shared) < 1e-8
    best = Snapshot(np.r_[A @ x, x, x], np.r_[shared, -PROBLEM.gradient(x) - A.T @ shared])
    beta = 2.01 * LIPSCHITZ
    weight = metric(beta * np.eye(COLUMNS))

    def phi(old, new):
        error, change = new.v - best.v, PROBLEM.gradient(new.v[X]) - PROBLEM.gradient(old.v[X])
        dual = np.sum((new.multipliers - best.multipliers) ** 2 / (tau * PENALTIES))
        return error @ weight @ error + dual - 2 * change @ error[X] + LIPSCHITZ * np.sum((new.v - old.v)[X] ** 2)

    values = np.array([phi(*pair) for pair in pairwise(snapshots(200, tau=tau, beta=beta))])
    assert (np.diff(values) < 0).all()
    assert 0 < values[-1] < values[0] / 2


def test_only_the_reflected_gradient_converges_on_a_skew_game(monkeypatch):
    game = FiniteGame([1, 1], affine([[0, 1], [-1, 0]], [-2, 1]))
    method = SGSAPALM(sigma=1, beta=2.1, adaptive=False, inexact=False, max_iterations=1000)
    np.testing.assert_allclose(stacked(fegame.solve(game, method)), [1, 2], rtol=0, atol=1e-4)

    linearise = SGSRun._linearise

    def without_reflection(run):
        vectors.assign(run.state.last_gradient, run.state.gradient)
        linearise(run)

    monkeypatch.setattr(SGSRun, "_linearise", without_reflection)
    assert np.linalg.norm(stacked(fegame.solve(game, method, raise_on_failure=False))) > 1e3


def test_algorithm_2_rejects_steps_until_beta_is_just_large_enough():
    # ‖ΔP‖ = 10 ‖Δx‖ for every step, so the test of Step 3 is β ≥ 20 / ρ.
    game = FiniteGame([1, 1], affine([[6, 8], [-8, 6]], [-14, 2]))
    result = fegame.solve(game, SGSAPALM(sigma=1, beta=1, growth=1.5, safety=0.5, inexact=False))
    assert {entry.beta for entry in result.history} == {1.5**10}  # 1.5⁹ < 40 < 1.5¹⁰
    # A rejected step leaves no trace.
    fixed = fegame.solve(game, SGSAPALM(sigma=1, beta=1.5**10, adaptive=False, inexact=False))
    assert fixed.history == result.history
    with np.errstate(all="ignore"):
        assert fegame.solve(game, SGSAPALM(sigma=1, adaptive=False), raise_on_failure=False).status == "diverged"


def test_the_inexact_variant_skips_forward_solves(monkeypatch):
    solves, minimise = [], subproblems.DenseSubproblems.minimise
    monkeypatch.setattr(subproblems.DenseSubproblems, "minimise", lambda *given: solves.append(minimise(*given)))
    problem, per_iteration = PUBLISHED["A.17"], {}
    for inexact in (False, True):
        solves.clear()
        result = fegame.solve(problem.game(), SGSAPALM(sigma=1, beta=9, adaptive=False, inexact=inexact, tol=1e-7))
        np.testing.assert_allclose(stacked(result), problem.x, rtol=0, atol=1e-5)
        per_iteration[inexact] = len(solves) / result.iterations
    assert per_iteration[False] == pytest.approx(4, abs=0.05)
    assert 2 < per_iteration[True] < 3.5


@pytest.mark.parametrize("proximal", [None, [2.0, np.diag([1.0, 2, 3]), 0.5]])
def test_dense_and_matrix_free_subproblems_agree(monkeypatch, proximal):
    method = SGSAPALM(sigma=SIGMA, inexact=False, proximal=proximal, max_iterations=25)
    dense = fegame.solve(PROBLEM.game(), method, raise_on_failure=False)
    monkeypatch.setattr(subproblems, "DENSE_LIMIT", 0)
    monkeypatch.delattr(subproblems, "DenseSubproblems")
    matrix_free = fegame.solve(PROBLEM.game(), method, raise_on_failure=False)
    np.testing.assert_allclose(stacked(matrix_free), stacked(dense), rtol=0, atol=1e-9)
    np.testing.assert_allclose(matrix_free.multiplier(), dense.multiplier(), rtol=0, atol=1e-9)
    assert matrix_free.beta == dense.beta > 1


def test_one_player():
    problem = random_problem("strong", 0, sizes=(6,))
    result = fegame.solve(problem.game(), SGSAPALM(sigma=1, tol=1e-8))
    assert problem.kkt_error(stacked(result), result.multiplier()) < 1e-7


@pytest.mark.parametrize(
    "name, values",
    {
        "tau": [0, 2, np.nan, "1"],
        "sigma": [0, (1, -1), (1, 2, 3), None],
        "beta": [0, np.inf, True],
        "adaptive": [1],
        "inexact": ["no"],
        "growth": [1],
        "safety": [0, 1],
        "tol": [0],
        "max_iterations": [0, 1.5],
        "proximal": [1, [1, 1], [1, 1, 0], [np.eye(3), 1, 1]],
    }.items(),
)
def test_bad_arguments_are_named(name, values):
    for value in values:
        with pytest.raises(InputError, match=name):
            fegame.solve(PROBLEM.game(), SGSAPALM(**{name: value}))
