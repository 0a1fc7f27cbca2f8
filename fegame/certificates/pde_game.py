"""Examines a point of a PDE game. Residuals come from assembling and solving every sample anew."""

import copy
import math
from typing import cast

import numpy as np
import scipy.linalg

from fegame.certificates.findings import Findings
from fegame.core import vectors
from fegame.core.game import Point
from fegame.core.progress import KKTResidual
from fegame.core.scenarios import Scenarios, Survey, prox
from fegame.errors import InfeasibleError
from fegame.methods.working_set.leader import Announcer, lead
from fegame.methods.working_set.low_rank import LowRank, build_model
from fegame.methods.working_set.method import WorkingSetRun
from fegame.methods.working_set.problem import Problem
from fegame.mpi import parallel
from fegame.pde.game import PDEGame
from fegame.pde.sweeps.streaming import SolvedSample, stream


def examine(game: PDEGame, point: Point) -> Findings:
    scenarios, x = game._scenarios, vectors.stack(point.strategies)
    survey, sums = scenarios.survey(x), _Sums(game, point)
    gradient = sums.tracking + scenarios.cost * (scenarios.mass @ x) + sums.pulled
    own = np.linalg.norm(x - prox(x - gradient, scenarios.box, scenarios.sparsity))

    def assess() -> tuple[float, float]:
        announcer = cast(Scenarios, Announcer(scenarios))
        model = build_model(announcer)
        return _relative_error(announcer, model, x, gradient, sums, survey), _monotonicity(announcer, model)

    error, monotonicity = lead(scenarios, assess)
    objectives = game.objectives(point.strategies)
    # A breach that the point already has must not keep the players from responding.
    margin = max(sums.max_violation, 1e-10 * survey.state_size)
    responses = [_best_objective(game, point, player, margin) for player in range(objectives.size)]
    return Findings(
        error=error,
        kkt=KKTResidual(math.sqrt(sums.squared_breach), 0.0, math.sqrt(sums.squared_complementarity), float(own)),
        max_violation=sums.max_violation,
        gains=np.maximum(objectives - responses, 0),
        stakes=objectives + sums.force * survey.state_size,
        monotonicity=monotonicity,
        monotonicity_noise=1e-9 * np.linalg.norm(sums.tracking) / (np.linalg.norm(x) or math.inf),
    )


class _Sums:
    """The expectations in the KKT conditions."""

    def __init__(self, game: PDEGame, point: Point) -> None:
        x, ensemble, model = vectors.stack(point.strategies), game._ensemble, game._model
        multipliers = point.multiplier.array_r.reshape(-1, model.size)
        gradients, scalars, peaks = np.zeros((2, x.size)), np.zeros(4), [0.0]

        def visit(sample: SolvedSample) -> None:
            weight, state = ensemble.samples.weights[sample.index], sample.state
            terms = zip(model.controls.blocks, model.observed_masses, sample.system.target_loads, strict=True)
            for block, mass, target in terms:
                gradients[0, block] += weight * sample.pull_back(mass @ state - target)[block]
            metric, multiplier = math.sqrt(weight) * model.root_mass, multipliers[sample.index - ensemble.own.start]
            if multiplier.any():
                gradients[1] += sample.pull_back(metric * multiplier)
            lower, upper = sample.system.state_bounds
            slack = np.maximum(np.where(multiplier > 0, upper - state, state - lower), 0)
            forces, size = np.abs(metric * multiplier), np.abs(state).max()
            scalars[0] += np.sum((metric * np.maximum(sample.breach, 0)) ** 2)
            scalars[1] += np.sum(np.minimum(metric * slack, np.abs(multiplier)) ** 2)
            scalars[2:] += forces @ np.minimum(slack, size), forces.sum()
            peaks.append(float(sample.breach.max()))

        stream(ensemble, ensemble.samples, x, visit)
        self.tracking, self.pulled = parallel.total(game.comm, gradients)
        self.squared_breach, self.squared_complementarity, self.gap, self.force = parallel.total(game.comm, scalars)
        self.max_violation = max(game.comm.allgather(max(peaks)))


def _relative_error(
    scenarios: Scenarios, model: LowRank, x: np.ndarray, gradient: np.ndarray, sums: _Sums, survey: Survey
) -> float:
    x, unit = x * model.unit, model.unit
    problem = Problem(scenarios, model, x)
    problem.take_sizes(survey, sums.tracking / unit - problem.offset, sums.pulled / unit)
    complementarity = sums.gap / (sums.force * problem.state_size + problem.lengths(x).max() ** 2)
    return float(
        np.max([problem.stationarity(x, gradient / unit), sums.max_violation / problem.state_size, complementarity])
    )


def _best_objective(game: PDEGame, point: Point, player: int, margin: float) -> float:
    """With the others held where they are, the equilibrium is this player's best response."""
    alone, x = copy.copy(game._scenarios), vectors.stack(point.strategies)
    alone.box, alone.margin = np.array([x, x]), margin
    alone.box[:, alone.blocks[player]] = game._scenarios.box[:, alone.blocks[player]]
    try:
        run = WorkingSetRun(alone, Point(vectors.copy(point.strategies), point.multiplier.copy()), tol=1e-6)
        return game.objectives(run.point().strategies)[player] if run.finish() else math.nan
    except InfeasibleError:  # The point itself lies outside this player's bounds.
        return math.nan


def _monotonicity(scenarios: Scenarios, model: LowRank) -> float:
    """Rayleigh–Ritz with the true Jacobian, in the L² norm, on the directions that the model finds least monotone."""
    directions = [model.basis.expand(mode) / model.unit for mode in np.linalg.eigh(model.core + model.core.T)[1].T[:8]]
    # K is compact, so the roughest controls of the cheapest player feel little more than their cost.
    rough = np.random.default_rng(0).standard_normal(model.unit.size) * (scenarios.cost == scenarios.cost.min())
    basis = scipy.linalg.orth(np.array([each / np.linalg.norm(each) for each in (*directions, rough)]).T).T
    masses = (scenarios.mass @ basis.T).T
    jacobian = basis @ (scenarios.cost * masses + np.array([scenarios.coupling(each) for each in basis])).T
    return float(scipy.linalg.eigh((jacobian + jacobian.T) / 2, basis @ masses.T, eigvals_only=True)[0])
