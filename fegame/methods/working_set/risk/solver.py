"""The dense inner solver, with the terms of the risk measures beside its working set."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fegame.core import risk as measures
from fegame.core.risk import CVaR
from fegame.core.scenarios import Breaches
from fegame.methods.working_set.dense.row_store import RowStore
from fegame.methods.working_set.dense.solver import DenseSolver
from fegame.methods.working_set.inner_solver import NewtonSystem, Solution
from fegame.methods.working_set.risk.conditions import RiskConditions
from fegame.methods.working_set.risk.cost_term import CostTerm
from fegame.methods.working_set.risk.gradients import CostGradients
from fegame.methods.working_set.risk.smooth_cost import SmoothCost
from fegame.methods.working_set.risk.tail_bound import TailBound
from fegame.methods.working_set.risk.tail_cost import TailCost
from fegame.methods.working_set.risk.term import Term
from fegame.methods.working_set.scaled_game import ScaledGame


class RiskSolver(DenseSolver):
    def __init__(
        self,
        game: ScaledGame,
        store: RowStore,
        gradients: CostGradients,
        fits: Callable[[int], bool],
        weights: np.ndarray | None,
    ) -> None:
        """`weights` is samples × players, if they are known."""
        scenarios = game.scenarios
        super().__init__(game, store, fits, weights if any(scenarios.risks) else None)
        rows = self.rows
        model = self.model
        counted = measures.has_weight(scenarios.weights)
        self.costs: list[CostTerm] = []
        for player, risk in enumerate(scenarios.risks):
            if risk:
                kind = TailCost if isinstance(risk, CVaR) else SmoothCost
                own = None if weights is None else weights[counted, player]
                self.costs.append(kind(rows, model, gradients, player, risk, own))
        self.bounds = [TailBound(rows, model, k, risk) for k, risk in enumerate(scenarios.constraint_risks) if risk]
        self.terms: list[Term] = [*self.costs, *self.bounds]
        self._zero_slot = int(rows.lend(np.zeros((1, game.unit.size)))[0])

    def add(self, indices: np.ndarray, multipliers: np.ndarray, allowed: float) -> None:
        constraints = self.game.scenarios.constraint_of(indices)
        for bound in self.bounds:
            if (own := constraints == bound.constraint).any():
                bound.start(indices[own], multipliers[own])
        plain = ~np.isin(constraints, [bound.constraint for bound in self.bounds])
        super().add(indices[plain], multipliers[plain], allowed)

    def binding(self) -> tuple[np.ndarray, np.ndarray]:
        indices, multipliers = zip(self.rows.binding(), *(bound.binding() for bound in self.bounds), strict=True)
        return np.concatenate(indices), np.concatenate(multipliers)

    def constraints(self) -> RiskConditions:
        return RiskConditions(self.rows, self.bounds, self._zero_slot)

    def breaches(self, x: np.ndarray, samples: np.ndarray | None) -> Breaches:
        """Of the constraints that hold in every sample. The others take note of their own."""
        scenarios, strategies = self.game.scenarios, self.game.strategies(x)
        if not self.bounds:
            return scenarios.breaches(strategies, samples)
        whole = scenarios.breaches(strategies)
        allowances = np.zeros(whole.peaks.shape)
        for bound in self.bounds:
            bound.observe(x, whole)
            allowances[bound.constraint] = bound.allowances()
        found = scenarios.breaches(strategies, None, allowances)  # The states are at hand, so this takes no solve.
        plain = replace(found, by_node=found.by_node.copy(), peaks=found.peaks.copy())
        for bound in self.bounds:
            bound.breached_at_nodes = found
            plain.by_node[:, scenarios.sections[bound.constraint]] = plain.peaks[bound.constraint] = -np.inf
        return plain

    def shortfall(self, breaches: Breaches) -> float:
        return float(np.max([super().shortfall(breaches), *(term.error() for term in self.terms)]))

    def grow(self, breaches: Breaches, allowed: float) -> bool:
        changes = [term.refine(self.game.breach_error(allowed)) for term in self.terms]
        return super().grow(breaches, allowed) or any(changes)

    def solve(self, x: np.ndarray, gradient: np.ndarray, tolerance: float) -> Solution:
        """The gradient is the one under the sweep's weights, here and in the solution."""
        self.rows.include_lent()
        conditions = RiskConditions(self.rows, self.terms, self._zero_slot)
        shift = sum(cost.force(cost.base - cost.swept) for cost in self.costs if cost.base is not cost.swept)
        solution = self.solve_under(conditions, x, gradient + shift, tolerance)
        conditions.accept(solution, drop_idle=self.may_drop_rows(solution, tolerance))
        for cost in self.costs:
            cost.observe(solution.x)
        return replace(solution, gradient=solution.gradient - shift)

    def uncoupled_system(self) -> NewtonSystem:
        return self.uncoupled_under(self.constraints())
