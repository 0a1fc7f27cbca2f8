"""How an equilibrium fares on samples that it was not computed for. `intervals.py` has the statistics."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fegame.certificates import intervals
from fegame.certificates.arguments import checked_point
from fegame.certificates.intervals import Interval
from fegame.certificates.outcomes import fresh_outcomes
from fegame.core import compliance, notebook, risk, vectors
from fegame.core.compliance import Compliance
from fegame.core.risk import Risk
from fegame.errors import InputError
from fegame.mpi import parallel, runtime
from fegame.pde import discretised
from fegame.pde.declared.samples import Samples, table_of
from fegame.pde.game import PDEGame, parts_of
from fegame.run.result import Result

_LABEL_WIDTH = len("violation probability  ")


@dataclass(frozen=True, eq=False)
class Validation:
    """What `validate` estimates from fresh samples.

    Attributes:
        samples: how many there were, without those of weight zero.
        objectives: each player's J_i, under its own risk.
        standard_errors: those of the objectives; NaN for a risk that rests on too few samples.
        violation_probability: of a breach of any constraint, counted as in `Result`.
        violation_interval: its exact (Clopper–Pearson) 95% interval; None if the samples' weights differ, for then no
            count is binomial.
        max_violation: the largest breach in any sample.
        objective_intervals: an approximate 95% interval for each objective; None for one that rests on too few samples.
        risks: each player's measure.
        constraints: a `Compliance` for each shared constraint, with the chance of a breach beside the one it allows.
    """

    samples: int
    objectives: np.ndarray
    standard_errors: np.ndarray
    violation_probability: float
    violation_interval: Interval | None
    max_violation: float
    objective_intervals: tuple[Interval | None, ...] = ()
    risks: tuple[Risk | None, ...] = ()
    constraints: tuple[Compliance, ...] = ()

    def _repr_html_(self) -> str:
        players = {
            "risk": [str(measure or "mean") for measure in self.risks],
            "objective": [f"{value:.6g}" for value in self.objectives],
            "standard error": [_error_text(error) for error in self.standard_errors],
            "95% interval": [_span(interval, ".6g") for interval in self.objective_intervals],
        }
        facts = {
            "violation probability": f"{self.violation_probability:.3%}",
            "its 95% interval": _span(self.violation_interval, ".3%"),
            "max violation": f"{self.max_violation:.1e}",
        }
        tables = [notebook.by_player(players), notebook.facts(facts), notebook.by_constraint(self.constraints)]
        return notebook.card(f"Validation on {self.samples:,} fresh samples", tables)

    def __repr__(self) -> str:
        estimates = zip(self.objectives, self.standard_errors, strict=True)
        objectives = ", ".join(f"{value:.6g} ± {_error_text(error)}" for value, error in estimates)
        lines = [f"Validation on {self.samples:,} fresh samples", _line("objectives", objectives)]
        if not all(map(risk.is_neutral, self.risks)):
            lines += map(self._line_of_player, range(len(self.risks)))
        probability = f"{self.violation_probability:.3%}"
        if self.violation_interval is not None:
            probability += f" (95% interval {_span(self.violation_interval, '.3%')})"
        lines += [_line("violation probability", probability), _line("max violation", f"{self.max_violation:.1e}")]
        is_itemised = len(self.constraints) > 1 or compliance.any_allows_breaches(self.constraints)
        return "\n".join(lines) + (compliance.report(self.constraints, _LABEL_WIDTH) if is_itemised else "")

    def _line_of_player(self, player: int) -> str:
        interval = self.objective_intervals[player]
        if interval is None:
            finding = "no interval, since too few of the samples decide it"
        else:
            finding = f"95% interval {_span(interval, '.6g')}"
        return _line(f"player {player + 1}", f"{self.risks[player] or 'mean'}: {finding}")


def _line(label: str, text: str) -> str:
    return f"  {label:{_LABEL_WIDTH}}{text}"


def _error_text(error: float) -> str:
    return "?" if math.isnan(error) else f"{error:.1e}"


def _span(interval: Interval | None, style: str) -> str:
    return "?" if interval is None else f"{interval[0]:{style}} to {interval[1]:{style}}"


def validate(game: PDEGame, result: Result, samples: Samples) -> Validation:
    """Estimate each player's risk and the probability of a breach from fresh samples of the game's random inputs.

    Collective. Each rank solves its share one sample at a time, so the count is not limited by memory.

    Args:
        game: a `PDEGame`.
        result: whose strategies are judged, as they are now.
        samples: new values for the same Constants and Functions as the game's own samples. The intervals assume that
            they are independent draws.

    Returns:
        A `Validation`.
    """
    if not isinstance(game, PDEGame):
        raise InputError(f"game must be a PDEGame to be validated on samples, not a {type(game).__name__}")
    x = vectors.stack(checked_point(game, result).strategies)
    model = parts_of(game).model
    with parallel.shared_failure(game.comm):
        if not isinstance(samples, Samples) or len(samples) - len(table_of(samples).weightless) < 2:
            raise InputError("samples must be a fegame.Samples with at least 2 samples of positive weight")
        if set(map(id, table_of(samples).keys)) != set(map(id, model.problem.inputs.table.keys)):
            raise InputError("samples must give values for the same Constants and Functions as the game's own samples")
    discretised.require_same_samples(model, samples, game.comm)

    with runtime.one_blas_thread():
        parts = parts_of(game).for_samples(samples, x)
        scenarios, outcomes = parts.scenarios, fresh_outcomes(parts, samples, x)
        thresholds = scenarios.violation_thresholds(scenarios.breaches(x))
    counted = risk.has_weight(samples.weights)
    peaks = outcomes.peaks[:, counted]
    costs = outcomes.costs[counted]
    weights = samples.weights[counted]
    by_player = zip(scenarios.risks, costs.T, model.controls.expenses(x), strict=True)
    estimates = [intervals.estimate(measure, own + expense, weights) for measure, own, expense in by_player]
    breaching = peaks > thresholds[:, None]
    constraints = compliance.assess(scenarios.constraint_risks, peaks, weights, thresholds)
    return Validation(
        samples=weights.size,
        objectives=np.array([each.value for each in estimates]),
        standard_errors=np.array([each.standard_error for each in estimates]),
        violation_probability=compliance.probability(breaching.any(axis=0), weights),
        violation_interval=intervals.of_probability(breaching.any(axis=0), weights),
        max_violation=max(float(peaks.max()), 0.0),
        objective_intervals=tuple(each.interval for each in estimates),
        risks=tuple(scenarios.risks),
        constraints=tuple(
            replace(each, violation_interval=intervals.of_probability(breaching[k], weights))
            for k, each in enumerate(constraints)
        ),
    )
