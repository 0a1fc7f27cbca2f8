"""A game in its general form: unknowns, a residual, objectives and constraints, all as sums of terms.

Here alone the short arguments (`operator`, `source`, `gain`, `target`, `state_bounds`) are written out.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from fegame.errors import InputError
from fegame.pde.declared.constraint import Constraint
from fegame.pde.declared.input_values import Input, storage
from fegame.pde.declared.ranks import is_nothing
from fegame.pde.declared.samples import SampleTable
from fegame.pde.declared.statement import Statement
from fegame.pde.declared.time_steps import TimeSteps
from fegame.pde.equations import forms, player_terms, quantities
from fegame.pde.equations.controls import Controls
from fegame.pde.equations.inputs import Inputs
from fegame.pde.equations.reader import Reader
from fegame.pde.equations.schedule import Schedule
from fegame.pde.equations.terms import Term
from fegame.pde.equations.unknowns import Unknown

_NO_PREVIOUS = (
    "previous is in no form, so no step knows of the one before: it must be the very Function that the residual holds"
)


class Problem:
    def __init__(self, given: Statement, table: SampleTable) -> None:
        self.given, self.players = given, tuple(given.players)
        self.space = forms.state_space(given)
        self.bcs = forms.checked_bcs(given, self.space)
        self.inputs = Inputs(table, given.time)
        self.state = Unknown(fem.Function(self.space) if given.state is None else given.state)
        named = {"state": self.state.symbol}
        named |= {f"players[{i}].control": p.control for i, p in enumerate(self.players) if p.control is not None}
        _require_distinct(named, self.inputs)
        self.previous = None if given.time is None else _previous_state(given.time, self.space, named)
        named |= {} if self.previous is None else {"previous": self.previous.symbol}
        reader = Reader(self.space, given.forms, list(named.values()), self.inputs)

        self.controls = Controls(self.players, reader)
        # What the state is solved for. To one step in time, the previous state is as given as the controls are.
        self.given_to_step = [*self.controls.unknowns, *filter(None, [self.previous])]
        self.unknowns = [self.state, *self.given_to_step]
        self.schedule = None if given.time is None else Schedule(given.time, self.state.symbol, reader)
        self.residual = self._written_residual(reader)
        self.objectives: list[list[Term]] = []
        for i, (player, control) in enumerate(zip(self.players, self.controls.each, strict=True)):
            self.residual += player_terms.load_terms(f"players[{i}].gain", player, control, self.state, reader)
            tracking = player_terms.tracking_terms(f"players[{i}]", player, self.state, reader)
            self.objectives.append(tracking + self._written_cost(i, "objective", reader))
        self.terminals = [self._written_cost(i, "terminal", reader) for i in range(len(self.players))]
        self.quantities = self._quantities(reader)
        self.doubts = reader.doubts  # what to warn of
        # A target alone makes a cost a square.
        self.surely_convex = [
            is_nothing(p.objective) and is_nothing(p.terminal) and not reader.holds_unknowns(p.target)
            for p in self.players
        ]
        self._require_unknowns_used()

    @property
    def cost_terms(self) -> list[Term]:
        """Of all players, the terminal ones included."""
        return [term for terms in (*self.objectives, *self.terminals) for term in terms]

    @property
    def constrained_terms(self) -> list[Term]:
        return [quantity.term for quantity in self.quantities if quantity.term is not None]

    def beyond_linear_quadratic(self) -> str | None:
        """Why the game is not linear-quadratic, or None if it is."""
        return self.beyond_linear_constraints() or self._beyond(self.cost_terms, 2)

    def beyond_linear_constraints(self) -> str | None:
        """Why the PDE or a constraint is not linear, or None if all are."""
        return self._beyond([*self.residual, *self.constrained_terms], 1)

    def may_have_several_states(self) -> bool:
        """For given controls, and in time a given previous state."""
        return any(term.degree([self.state]) > 1 for term in self.residual)

    def _beyond(self, terms: Sequence[Term], most: int) -> str | None:
        for term in terms:
            if term.degree(self.unknowns) > most:
                return f"{term.name} is not {('linear', 'quadratic')[most - 1]} in {self._culprits(term, most)}"
        return None

    def _culprits(self, term: Term, most: int) -> str:
        names = ["the state", *(f"the control of players[{i}]" for i in range(len(self.players))), "the previous state"]
        alone = (name for name, unknown in zip(names, self.unknowns, strict=False) if term.degree([unknown]) > most)
        return next(alone, "the state and the controls together")

    def _written_residual(self, reader: Reader) -> list[Term]:
        given = self.given
        if given.residual is not None:
            return [reader.term("residual", given.residual)]
        trial = given.operator.arguments()[1]
        terms: list[Term] = [reader.term("operator", ufl.replace(given.operator, {trial: self.state.symbol}))]
        return terms if is_nothing(given.source) else [*terms, reader.term("source", -given.source)]

    def _written_cost(self, player: int, kind: str, reader: Reader) -> list[Term]:
        if is_nothing(form := getattr(self.players[player], kind)):
            return []
        term = reader.term(f"players[{player}].{kind}", form)
        if self.given.state is None and not any(map(term.depends_on, self.unknowns)):
            raise InputError(
                f"{term.name} holds neither the state nor a control; the Function of the state must be given as state"
            )
        return [term]

    def _quantities(self, reader: Reader) -> list[quantities.Quantity]:
        given = self.given
        constraints = {f"constraints[{i}]": constraint for i, constraint in enumerate(given.constraints)}
        if given.bounds_the_state:
            if self.state.symbol.ufl_shape != ():
                raise InputError(
                    "state_bounds need a scalar state: bound a component by Constraint(y[0], lower, upper)"
                )
            short = Constraint(self.state.symbol, *given.state_bounds, region=given.state_region, risk=given.state_risk)
            constraints = {"state_bounds": short} | constraints
        found = [quantities.quantity_of(name, each, self.unknowns, reader) for name, each in constraints.items()]
        return found or [quantities.unbounded_state(reader)]

    def _require_unknowns_used(self) -> None:
        if not any(term.depends_on(self.state) for term in self.residual):
            raise InputError("the state is not in the residual: state must be the very Function that is written there")
        if any(map(self.state.is_value_of, self.bcs)):
            raise InputError("the state cannot be the value of a Dirichlet condition: give that a Function of its own")
        terms: Sequence[Term] = [*self.residual, *self.cost_terms, *self.constrained_terms]
        previous = self.previous
        if previous and not any(term.depends_on(previous) for term in terms):
            self.doubts.append(_NO_PREVIOUS)
        for i, control in enumerate(self.controls.unknowns):
            if not any(term.depends_on(control) for term in terms) and not any(map(control.is_value_of, self.bcs)):
                raise InputError(
                    f"players[{i}].control is not used by any form, Dirichlet condition or constraint: write this very "
                    "Function or Constant where it acts"
                )


def _previous_state(time: TimeSteps, space: fem.FunctionSpace, others: dict[str, Input]) -> Unknown:
    if time.previous.function_space != space:
        raise InputError("previous must be a Function in the state's own space")
    for name, symbol in others.items():
        if np.may_share_memory(storage(symbol), storage(time.previous)):
            raise InputError(
                f"previous is also {'the state' if name == 'state' else name}: give it a Function of its own"
            )
    return Unknown(time.previous)


def _require_distinct(unknowns: dict[str, Input], inputs: Inputs) -> None:
    for (first, one), (second, other) in combinations(unknowns.items(), 2):
        if np.may_share_memory(storage(one), storage(other)):
            cause = (
                "is also the state" if first == "state" else f"is also {first}, but two players cannot own one control"
            )
            raise InputError(f"{second} {cause}")
    for name, symbol in unknowns.items():
        if inputs.is_random(storage(symbol)):
            raise InputError(f"{name} is also a random input, but the samples cannot set an unknown")
