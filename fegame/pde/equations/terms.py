"""The terms that a residual, an objective or a constrained quantity is the sum of, and their derivatives.

A term is a number or a vector that depends on the unknowns. Each derivative adds an axis for one unknown's entries.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, Protocol

import scipy.sparse
import ufl
from ufl.algorithms import extract_arguments

from fegame.pde.equations import assembly, quadrature, spaces, symbolic
from fegame.pde.equations.expansion import Expansion
from fegame.pde.equations.inputs import SystemPart, combined
from fegame.pde.equations.sites import Sites
from fegame.pde.equations.unknowns import ConstantUnknown, Unknown

MOST_CELLWISE_ENTRIES = 2**24
"""A matrix by the entries of a Constant in each cell may be so large. Beyond that, it is assembled column by column."""


class Term(Protocol):
    name: str

    def depends_on(self, unknown: Unknown) -> bool: ...

    def degree(self, unknowns: Sequence[Unknown]) -> float:
        """As a polynomial in all of them together."""

    def derivative(self, expansion: Expansion, *unknowns: Unknown) -> SystemPart[Any] | None:
        """By no unknown, it is the value. None stands for zero."""


def total(terms: Sequence[Term], expansion: Expansion, *unknowns: Unknown) -> SystemPart[Any] | None:
    """The derivative of a sum of terms."""
    reached = [term for term in terms if all(map(term.depends_on, unknowns))]
    parts = [part for term in reached if (part := term.derivative(expansion, *unknowns)) is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    return combined(lambda *values: reduce(add, values), *parts)


def side_by_side(
    parts: Sequence[SystemPart[Any] | None], rows: int, unknowns: Sequence[Unknown]
) -> SystemPart[scipy.sparse.csr_array]:
    """One matrix from the derivatives by several unknowns. That of a number is a vector, and becomes a row."""
    shapes = [(rows, unknown.size) for unknown in unknowns]

    def joined(*blocks: Any) -> scipy.sparse.csr_array:
        given = (shape if block is None else block.reshape(shape) for block, shape in zip(blocks, shapes, strict=True))
        return scipy.sparse.csr_array(scipy.sparse.hstack([scipy.sparse.csr_array(each) for each in given]))

    return combined(joined, *parts)


class FormTerm:
    """A functional, or a form that is linear in a test function. Its derivatives keep its quadrature rules."""

    def __init__(self, name: str, form: ufl.Form) -> None:
        self.name = name
        self._test_spaces = [argument.ufl_function_space() for argument in form.arguments()]
        integrals = [integral.reconstruct(symbolic.expanded(integral.integrand())) for integral in form.integrals()]
        self._integrals = [
            integral.reconstruct(symbolic.simplified(integral.integrand()))
            for integral in quadrature.with_fixed_rules(integrals)
        ]
        self._terminals = set().union(*(symbolic.terminals(integral.integrand()) for integral in self._integrals))
        self._derivatives: dict[tuple[Unknown, ...], list[ufl.Integral]] = {(): self._integrals}

    def depends_on(self, unknown: Unknown) -> bool:
        return unknown.symbol in self._terminals

    def holds_in_cells(self, unknown: Unknown) -> bool:
        """Whether the unknown is in one of the integrals over cells."""
        cells = [integral for integral in self._integrals if integral.integral_type() == "cell"]
        return any(unknown.symbol in symbolic.terminals(integral.integrand()) for integral in cells)

    def degree(self, unknowns: Sequence[Unknown]) -> float:
        symbols = {unknown.symbol for unknown in unknowns}
        return max(symbolic.degree(integral.integrand(), symbols.__contains__) for integral in self._integrals)

    def split(self, is_chosen: Callable[[symbolic.Expression], bool]) -> list["FormTerm"]:
        """The chosen summands and the others, as two terms. It stays whole if one of them would be empty."""
        sides: dict[bool, list[ufl.Integral]] = {True: [], False: []}
        for integral in self._integrals:
            for summand in symbolic.summands(integral.integrand()):
                sides[is_chosen(summand)].append(integral.reconstruct(summand))
        return [FormTerm(self.name, ufl.Form(side)) for side in sides.values()] if all(sides.values()) else [self]

    def form(self, expansion: Expansion, *unknowns: Unknown) -> ufl.Form | None:
        """Of a derivative, with one more test or trial function for each unknown."""
        return _as_form(self._differentiated(unknowns), expansion)

    def derivative(self, expansion: Expansion, *unknowns: Unknown) -> SystemPart[Any] | None:
        if len(self._test_spaces) + len(unknowns) == 2:
            return self._matrix(expansion, unknowns)
        if (form := self.form(expansion, *unknowns)) is None:
            return None
        if not form.arguments():
            return expansion.number(self.name, form)
        return _in_entries(expansion.vector(self.name, form), unknowns[0] if unknowns else None, None)

    def _matrix(self, expansion: Expansion, unknowns: Sequence[Unknown]) -> SystemPart[scipy.sparse.csr_array] | None:
        rows, columns = (None, *unknowns)[-2:]
        if isinstance(rows, ConstantUnknown) and not isinstance(columns, ConstantUnknown):
            swapped = self._matrix(expansion, unknowns[::-1])
            return swapped and combined(lambda matrix: scipy.sparse.csr_array(matrix.T), swapped)
        if not isinstance(columns, ConstantUnknown) or not self._goes_by_columns(rows, columns):
            form = self.form(expansion, *unknowns)
            return None if form is None else _in_entries(expansion.matrix(self.name, form), rows, columns)
        integrals = self._differentiated(tuple(unknowns[:-1]))
        form = _as_form(
            [each.reconstruct(columns.directional_derivative(each.integrand())) for each in integrals], expansion
        )
        if form is None:
            return None
        if columns.size == 1:  # Its direction never changes, so this is a vector like any other.
            column = _in_entries(expansion.vector(self.name, form), rows, None)
            return combined(lambda values: scipy.sparse.csr_array(values[:, None]), column)
        name, assemble = self.name, assembly.vector_assembler(self.name, form)
        return expansion.part(lambda: columns.by_columns(lambda: _rows(assembly.finite(name, assemble()), rows)), form)

    def _goes_by_columns(self, rows: Unknown | None, columns: ConstantUnknown) -> bool:
        if columns.size == 1 or isinstance(rows, ConstantUnknown):
            return True
        dofmap = (self._test_spaces[0] if rows is None else rows.space).dofmap
        return spaces.size_of(columns.space) * dofmap.list.shape[1] * dofmap.bs > MOST_CELLWISE_ENTRIES

    def _differentiated(self, unknowns: tuple[Unknown, ...]) -> list[ufl.Integral]:
        if unknowns not in self._derivatives:
            number, found = len(self._test_spaces) + len(unknowns) - 1, []
            for integral in self._differentiated(unknowns[:-1]):
                if unknowns[-1].symbol in symbolic.terminals(integral.integrand()):
                    interior = integral.integral_type() == "interior_facet"
                    integrand = unknowns[-1].derivative(integral.integrand(), number, on_interior_facets=interior)
                    found.append(integral.reconstruct(integrand))
            self._derivatives[unknowns] = found
        return self._derivatives[unknowns]


class PointwiseTerm:
    """An expression at some sites, with a row for each site and component. It has first derivatives only."""

    def __init__(self, name: str, expression: symbolic.Expression, sites: Sites) -> None:
        self.name, self.sites = name, sites
        self.expression = symbolic.simplified(symbolic.expanded(expression))

    def depends_on(self, unknown: Unknown) -> bool:
        return unknown.symbol in symbolic.terminals(self.expression)

    def degree(self, unknowns: Sequence[Unknown]) -> float:
        return symbolic.degree(self.expression, {unknown.symbol for unknown in unknowns}.__contains__)

    def derivative(self, expansion: Expansion, *unknowns: Unknown) -> SystemPart[Any] | None:
        name = self.name
        if not unknowns:
            if symbolic.is_zero(expression := expansion.at_its_point(self.expression)):
                return None
            values = self.sites.values(name, expression)
            return expansion.part(lambda: assembly.finite(name, values()).ravel(), expression)
        (unknown,) = unknowns
        if isinstance(unknown, ConstantUnknown):
            if symbolic.is_zero(slope := expansion.at_its_point(unknown.directional_derivative(self.expression))):
                return None
            values = self.sites.values(name, slope)
            return expansion.part(lambda: unknown.by_columns(lambda: assembly.finite(name, values())), slope)
        if not extract_arguments(slope := expansion.at_its_point(unknown.derivative(self.expression, 0))):
            return None
        return _in_entries(expansion.part(self.sites.matrix(name, slope, unknown.space), slope), None, unknown)


def _as_form(integrals: list[ufl.Integral], expansion: Expansion) -> ufl.Form | None:
    at_point = [integral.reconstruct(expansion.at_its_point(integral.integrand())) for integral in integrals]
    left = [each for each in at_point if not symbolic.is_zero(each.integrand())]
    if expansion.about_zero:
        left = [quadrature.with_least_exact_rule(each) for each in left]
    else:  # It is assembled many times for each sample, so a rule for each summand pays.
        left = [summand for each in left for summand in quadrature.by_summand(each)]
    return ufl.Form(left) if left else None


def _in_entries(part: SystemPart[Any], rows: Unknown | None, columns: Unknown | None) -> SystemPart[Any]:
    """From the test and trial functions' spaces to the unknowns' entries."""
    right = None if columns is None else columns.to_space
    if right is None and (rows is None or rows.to_space is None):
        return part
    return combined(lambda values: _rows(values if right is None else values @ right, rows), part)


def _rows(values: Any, unknown: Unknown | None) -> Any:
    if unknown is None or unknown.to_space is None:
        return values
    product = unknown.to_space.T @ values
    return scipy.sparse.csr_array(product) if scipy.sparse.issparse(product) else product
