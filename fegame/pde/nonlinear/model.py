"""The derivatives of a problem that is not linear-quadratic, in one sample and about any point (ȳ, x̄).

With A = ∂F/∂y and B = −∂F/∂x there, the tangent `System` has the state

    y = ȳ + A⁻¹ (B (x − x̄) − F(ȳ, x̄)),

and the costs and constraints to first order. So at x̄ its gradients are exact, if ȳ solves the PDE. Quadratic costs and
linear constraints are expanded about zero as in a linear game, and are assembled as rarely. Nothing here communicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse
from dolfinx import fem

from fegame.core import vectors
from fegame.pde.declared.input_values import storage
from fegame.pde.equations.constraints import Constraints
from fegame.pde.equations.equation import Equation
from fegame.pde.equations.expansion import Expansion
from fegame.pde.equations.functionals import CostTerms
from fegame.pde.equations.model import Outline, present_bounds, randomness_of
from fegame.pde.equations.problem import Problem
from fegame.pde.equations.system import Hessian, System
from fegame.pde.equations.terms import Term
from fegame.pde.equations.unknowns import Unknown
from fegame.pde.nonlinear import second_derivatives
from fegame.pde.nonlinear.costs import SmoothCost, tangent_terms
from fegame.pde.nonlinear.residual import Residual


class NonlinearModel(Outline):
    """Of one step, if the game has time. Its methods are for the sample that is loaded, inside `borrowed_inputs`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        adjoint = Unknown(fem.Function(problem.space))
        state, *controls = problem.unknowns
        self._blocks = list(zip(controls, vectors.slices([control.size for control in controls]), strict=True))
        problem.inputs.follow([storage(unknown.symbol) for unknown in problem.unknowns])
        at_zero = Expansion(problem.inputs, problem.unknowns, about_zero=True)
        at_point = Expansion(problem.inputs, [*problem.unknowns, adjoint], about_zero=False)

        def suited_to(terms: Sequence[Term], degree: int) -> Expansion:
            return at_zero if all(term.degree(problem.unknowns) <= degree for term in terms) else at_point

        self.has_linear_state = suited_to(problem.residual, 1) is at_zero
        self.equation = Equation(problem.residual, problem.bcs, state, controls, at_point)
        self.dirichlet = self.equation.dirichlet
        self.residual = Residual(problem, at_point, at_zero)
        self.costs = [SmoothCost(terms, state, controls, suited_to(terms, 2)) for terms in problem.objectives]
        terminals = problem.terminals if any(problem.terminals) else []
        self.terminals = [SmoothCost(terms, state, controls, suited_to(terms, 2)) for terms in terminals]
        own = [cost.take_own_cost(player, problem.controls) for player, cost in enumerate(self.costs)]
        self.controls = problem.controls.with_further_costs(own)
        self.constraints = Constraints(
            problem.quantities,
            state,
            controls,
            at_zero,
            self.dirichlet,
            for_nonlinear=at_point,
            previous=problem.previous,
        )
        problem.inputs.require_all_used()

        self._of_residual = None
        if not self.has_linear_state:
            self._of_residual = second_derivatives.of_residual(problem.residual, adjoint, problem.unknowns, at_point)
        self._of_quantities = [
            (nodes, second_derivatives.of_quantity(quantity.term, problem.unknowns, at_point))
            for quantity, nodes, nonlinear in zip(
                problem.quantities, self.constraints.sections, self.constraints.nonlinear, strict=True
            )
            if quantity.term is not None and nonlinear
        ]
        self.has_linear_constraints = self.has_linear_state and not self._of_quantities
        self._no_hessians = (Hessian(scipy.sparse.csr_array((self.size, self.size))),) * len(self.costs)
        self.random = randomness_of(self, hessians=False, cost_terms=True)

    def written_strategies(self) -> np.ndarray:
        """What the user's controls hold."""
        entries = []
        for control in self.controls.unknowns:
            assert control.to_values is not None
            entries.append(control.to_values.T @ storage(control.symbol).ravel())
        return np.concatenate(entries) * self.controls.root_mass**2

    def place(self, state: np.ndarray, x: np.ndarray) -> None:
        """Writes the point into the unknowns."""
        self.problem.state.assign(state)
        for control, entries in self._blocks:
            control.assign(x[entries])

    def tangent(self, state: np.ndarray, x: np.ndarray, *, has_weight: bool, is_solution: bool) -> System:
        self.place(state, x)
        quantities = None if self.constraints.quantities is None else self.constraints.quantities()
        room, control_bounds = present_bounds(self, has_weight=has_weight)
        operator = self.dirichlet.operator(self.equation.entries())
        control = self.equation.control()
        load = self.dirichlet.matrix(operator) @ state - control @ x
        if not is_solution:
            load -= self.residual(state, x)
        load[self.dirichlet.fixed] = 0
        state_loads, control_loads, constants = tangent_terms(self.costs, state, x)
        system = System(
            operator=operator,
            load=load,
            boundary=self.equation.boundary(),
            control=control,
            hessians=self._no_hessians,
            state_loads=state_loads,
            control_loads=control_loads,
            constants=constants,
            quantities=quantities,
            bounds=room,
            control_bounds=control_bounds,
        )
        return replace(system, bounds=self._bounds_about_zero(system, state, x)) if self._of_quantities else system

    def cost_terms(self, state: np.ndarray, x: np.ndarray) -> CostTerms:
        """Those of the tangent `System`."""
        self.place(state, x)
        return tangent_terms(self.costs, state, x)

    def hessian(self, weights: np.ndarray, multipliers: np.ndarray | None, adjoint: np.ndarray | None) -> Hessian:
        """Of Σ weights_i Z_i + multipliers · c − adjoint · F, at the point that was placed."""
        terms = _weighted_hessians(self.costs, weights)
        if multipliers is not None:
            terms += [
                partial(each, multipliers[nodes]) for nodes, each in self._of_quantities if multipliers[nodes].any()
            ]
        if adjoint is not None and self._of_residual is not None and adjoint.any():
            terms.append(partial(self._of_residual, adjoint))
        return second_derivatives.summed(terms, self.size)

    def terminal_hessian(self, weights: np.ndarray) -> Hessian:
        return second_derivatives.summed(_weighted_hessians(self.terminals, weights), self.size)

    def _bounds_about_zero(self, system: System, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A nonlinear quantity's bounds come as the room that is left at the point."""
        room, linear_parts = system.bounds.copy(), system.constrained(state, x)
        for nodes, _ in self._of_quantities:
            room[:, nodes] += linear_parts[nodes]
        return room


def _weighted_hessians(costs: Sequence[SmoothCost], weights: np.ndarray) -> list[Callable[[], Hessian]]:
    def weighted(cost: SmoothCost, weight: float) -> Hessian:
        return second_derivatives.scaled(cost.hessian(), weight)

    return [partial(weighted, cost, weight) for cost, weight in zip(costs, weights, strict=True) if weight]
