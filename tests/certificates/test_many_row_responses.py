"""Best responses in games with many rows, against SciPy's."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import tall_games

import fegame
from fegame.certificates import deviations


def gain_by_scipy(tall, x, block):
    """A row that x breaches may stay breached by as much."""
    matrix = tall.matrix.toarray() if scipy.sparse.issparse(tall.matrix) else tall.matrix
    image, hessian, slope = matrix @ x, tall.jacobian[block, block], tall.gradient(x)[block]
    inside = np.clip(image, tall.lower, tall.upper)
    constraints = [scipy.optimize.LinearConstraint(matrix[:, block], tall.lower - inside, tall.upper - inside)]
    if tall.radius is not None:
        others = x @ x - x[block] @ x[block]
        constraints.append(
            {"type": "ineq", "fun": lambda move: (tall.radius / 3) ** 2 - others - np.sum((x[block] + move) ** 2)}
        )
    scale = np.abs(slope).max()
    found = scipy.optimize.minimize(
        lambda move: (slope @ move + move @ hessian @ move / 2) / scale,
        np.zeros(slope.size),
        jac=lambda move: (slope + hessian @ move) / scale,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(tall.box[0] - x[block], tall.box[1] - x[block]),
        constraints=constraints,
        options={"ftol": 1e-11},
    )
    assert found.success
    return -found.fun * scale


@pytest.mark.parametrize(
    ("tall", "factor"),
    [
        (tall_games.sinks(300), 1.3),
        (tall_games.scattered(300), 0.5),
        (tall_games.scattered(300), 1.2),
        (tall_games.sparse(300), 0.5),
        (replace(tall_games.scattered(300), radius=3.0), 0.5),
    ],
    ids=["nearly parallel", "inside", "in breach", "sparse", "with a ball"],
)
def test_the_gains_come_from_a_working_set(tall, factor, monkeypatch):
    game, methods = tall.game(), set()
    result = fegame.solve(game)
    for strategy in result.strategies:
        strategy[:] = np.clip(factor * strategy, *tall.box)

    def recording_solve(*arguments, **options):
        response = fegame.solve(*arguments, **options)
        methods.add(response.method)
        return response

    monkeypatch.setattr(deviations, "solve", recording_solve)
    verdict, x = fegame.verify(game, result), np.concatenate(result.strategies)
    assert not verdict
    assert methods == {result.method} == {"self-tuned sGS-APALM on a working set"}
    expected = [gain_by_scipy(tall, x, block) for block in (slice(x.size // 2), slice(x.size // 2, None))]
    np.testing.assert_allclose(verdict.gains, expected, rtol=1e-5, atol=1e-7)
