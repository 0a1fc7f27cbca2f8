"""The residual of one step, which Newton's method evaluates far more often than anything else:

    F(y, x) = G(y, x) + L x + l.

L x + l gathers the terms that are affine in the controls and free of the state, as most players' loads are.
Unless L is random it is assembled once, and G alone is assembled at each point.
"""

import numpy as np

from fegame.core import vectors
from fegame.pde.declared.input_values import storage
from fegame.pde.equations import symbolic
from fegame.pde.equations.expansion import Expansion
from fegame.pde.equations.inputs import inputs_of
from fegame.pde.equations.problem import Problem
from fegame.pde.equations.terms import FormTerm, Term, side_by_side, total


class Residual:
    def __init__(self, problem: Problem, at_point: Expansion, at_zero: Expansion) -> None:
        self._state, *controls = problem.unknowns

        def is_plain_load(summand: symbolic.Expression) -> bool:
            read = inputs_of(summand)
            if self._state.symbol in set(read) or any(problem.inputs.is_random(storage(each)) for each in read):
                return False
            return symbolic.degree(summand, {control.symbol for control in controls}.__contains__) == 1

        def is_fixed_load(term: Term) -> bool:
            if term.depends_on(self._state) or term.degree(controls) > 1:
                return False
            slopes = (total([term], at_point, control) for control in controls)
            return all(slope is None or not slope.random for slope in slopes)

        terms: list[Term] = []
        for term in problem.residual:
            terms += term.split(is_plain_load) if isinstance(term, FormTerm) else [term]
        loads = list(filter(is_fixed_load, terms))
        assembled = [term for term in terms if term not in loads]
        self._assembled, self._offset = total(assembled, at_point), total(loads, at_zero)
        self._slope = side_by_side([total(loads, at_point, each) for each in controls], self._state.size, controls)
        blocks = zip(controls, vectors.slices([control.size for control in controls]), strict=True)
        self._read = [(each, entries) for each, entries in blocks if any(term.depends_on(each) for term in assembled)]

    def place(self, state: np.ndarray, x: np.ndarray) -> None:
        """Writes into the unknowns that G and the Jacobian read."""
        self._state.assign(state)
        for control, entries in self._read:
            control.assign(x[entries])

    def __call__(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        assert self._assembled is not None
        self.place(state, x)
        values = self._assembled() + self._slope() @ x
        return values if self._offset is None else values + self._offset()
