"""Newton's method for one sample's state: F(y) = 0 at the free nodes, and y = g at the fixed ones.

With the Jacobian A at y, the step is δ = −A⁻¹ F(y). A share t of it is taken if the same factors then ask for less,

    ‖A⁻¹ F(y + t δ)‖ ≤ (1 − t/4) ‖δ‖,

which is Deuflhard's natural monotonicity test. It measures states and not residuals, so the units of the equations do
not matter. While these further corrections shrink quickly, they are taken too, and no new Jacobian is assembled.
Broyden's updates of rank one then make up for most of what the factors miss.

Far from an equilibrium, states may be solved roughly. The first of those corrections, of relative size d, is what a
linear model has missed, so the game's next step has about that size and gains about d². The error has to be less.

The method is written as a generator that yields its linear algebra, so that `lockstep.py` can do that for eight
samples at once. It yields a `Factorise`, or a load, for which it is sent the solution.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

ACCURACY = 1e-13
"""The relative error that is aimed at. A cheap control magnifies the state's error in its gradient."""
SETTLED = 1e-11
"""A correction of this relative size is the last, however slowly they shrink."""
ROUGH = 0.01
"""A rough solve aims at this share of d² instead, if that is more."""
NOISE = 1e-7
"""If a step below this relative size cannot be improved on, rounding or an iterative solver is the cause."""
QUICK = 0.1
"""Factors are used again while each correction is at most this share of the one before."""
CLOSE = 0.75
"""The factor of the test above, for a whole step."""
MOST_JACOBIANS = 100
"""From above, exp(y) comes down by only 1 in a step, and yⁿ by 1/n of itself."""
SHORTEST = 1e-14
"""The least t. A Jacobian that is nearly singular at the start, as a p-Laplacian's is, can need a tiny one."""
START_SHARE = 1e-6
"""Errors are also relative to this share of the first guess, for the sake of a solution that is zero."""


class Equation(Protocol):
    """Of one sample. Values may be NaN or infinite."""

    roughly: bool
    """Whether it is to be solved so."""

    def boundary(self) -> np.ndarray:
        """g, at the fixed nodes."""

    def residual(self, state: np.ndarray) -> np.ndarray:
        """F, with zeros at the fixed nodes."""

    def jacobian(self, state: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A's entries after the Dirichlet elimination, and what a change `gap` at the fixed nodes adds to F."""


class Factorise(NamedTuple):
    """Later loads are to be solved with this matrix."""

    entries: np.ndarray


class Diverged(Exception):
    """The message says why."""


class Nodes(NamedTuple):
    pattern: scipy.sparse.csr_array
    fixed: np.ndarray
    fields: np.ndarray  # for each node, the component of the state that it belongs to


Iteration = Generator[Factorise | np.ndarray, Any, np.ndarray]
Search = Callable[[Equation, Nodes, Sequence[np.ndarray]], Iteration]
"""An iteration that starts from some first guesses, the best first."""


class Norm:
    """Of a change of the state, with each field relative to a size of its own.

    That is the least size at which the field matters in some equation, beside the other terms there. So a pressure or
    a velocity that happens to be zero is judged against the rest of the flow, in whatever units.
    """

    def __init__(self, nodes: Nodes, entries: np.ndarray, magnitudes: np.ndarray) -> None:
        self._fields, count = nodes.fields, int(nodes.fields.max()) + 1
        self._counts = np.bincount(nodes.fields)
        sizes = self._by_field(magnitudes)
        if count > 1:
            matrix = scipy.sparse.csr_array((np.abs(entries), nodes.pattern.indices, nodes.pattern.indptr))
            terms = self._by_field(matrix @ magnitudes)
            for field in range(count):
                slopes = self._by_field(matrix @ (1.0 * (nodes.fields == field)))
                sizes[field] = max(sizes[field], (terms[slopes > 0] / slopes[slopes > 0]).min())
        sizes[sizes == 0] = np.finfo(float).tiny ** 0.25
        self._weights = (1 / (self._counts * sizes**2))[nodes.fields]

    def __call__(self, change: np.ndarray) -> float:
        return self.inner(change, change) ** 0.5

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return float((self._weights * first) @ second)

    def _by_field(self, values: np.ndarray) -> np.ndarray:
        """Root mean squares."""
        if self._counts.size == 1:
            return np.sqrt([values @ values / values.size])
        return np.sqrt(np.bincount(self._fields, values**2) / self._counts)


def newton(equation: Equation, nodes: Nodes, state: np.ndarray) -> Iteration:
    """From this first guess, which is not written to. Raises `Diverged`."""
    least = START_SHARE * np.abs(state)
    boundary = equation.boundary()
    residual = equation.residual(state)
    if not np.isfinite(residual).all():
        raise Diverged("the residual is NaN or infinite at the first guess")
    for _ in range(MOST_JACOBIANS):
        gap = np.zeros(state.size)
        gap[nodes.fixed] = boundary - state[nodes.fixed]
        entries, lifted = equation.jacobian(state, gap)
        if not np.isfinite(entries).all():
            raise Diverged("the Jacobian is NaN or infinite")
        yield Factorise(entries)
        step = gap - (yield residual + lifted)
        norm = Norm(nodes, entries, np.abs(state) + np.abs(step) + least)
        length, share = norm(step), 1.0
        if length <= SETTLED:
            return state + step
        while True:
            trial_residual = equation.residual(state + share * step)
            following = np.full(state.size, np.inf)
            if np.isfinite(trial_residual).all():
                following = (1 - share) * gap - (yield trial_residual + (1 - share) * lifted)
            if norm(following) <= (1 - (1 - CLOSE) * share) * length:
                break
            if length <= NOISE:
                return state
            share = _shorter(share, length, norm(following - (1 - share) * step))
            if share < SHORTEST or share * length < NOISE * norm(state):
                raise Diverged("no step along Newton's direction gets closer to a solution")
        state, residual = state + share * step, trial_residual
        if share == 1:
            state, left = yield from refine(equation, norm, state, residual, following, length)
            if left is None:
                return state
            residual = left
    raise Diverged(f"{MOST_JACOBIANS} steps did not suffice")


def from_forecast(
    equation: Equation,
    nodes: Nodes,
    entries: np.ndarray,
    state: np.ndarray,
    forecast: np.ndarray,
    guesses: Sequence[np.ndarray],
) -> Iteration:
    """For new strategies, while the factors of A at the old ones and their state are at hand. `entries` are A's.

    The forecast is the tangent's state. It takes the place of the first Newton step, and has to pass the same test.
    If it does not, Newton's method starts from the guesses.
    """
    forecast[nodes.fixed] = equation.boundary()
    norm = Norm(nodes, entries, np.abs(state) + np.abs(forecast - state))
    residual = equation.residual(forecast)
    if np.isfinite(residual).all():
        correction, length = -(yield residual), norm(forecast - state)
        if norm(correction) <= max(CLOSE * length, SETTLED):
            state, left = yield from refine(equation, norm, forecast, residual, correction, length)
            if left is None:
                return state
            guesses = [state, *guesses[1:]]
    return (yield from from_any_of(equation, nodes, guesses))


def from_any_of(equation: Equation, nodes: Nodes, guesses: Sequence[np.ndarray]) -> Iteration:
    """A guess is tried if those before it have failed."""
    for guess in guesses[:-1]:
        with suppress(Diverged):
            return (yield from newton(equation, nodes, guess))
    return (yield from newton(equation, nodes, guesses[-1]))


def refine(
    equation: Equation, norm: Norm, state: np.ndarray, residual: np.ndarray, correction: np.ndarray, last_length: float
) -> Generator[np.ndarray, Any, tuple[np.ndarray, np.ndarray | None]]:
    """Take corrections from the present factors while they shrink quickly. The first is given, with its residual.

    Returns the best state and its residual, which is None if that state is the solution.
    """
    length, taken = norm(correction), [correction]
    accuracy = max(ACCURACY, ROUGH * length**2 if equation.roughly else 0)
    while length <= QUICK * last_length or length <= SETTLED:
        if length <= SETTLED or length**2 <= accuracy * last_length:
            return state + correction, None
        moved = equation.residual(state + correction)
        if not np.isfinite(moved).all():
            break
        following = -(yield moved)
        if not norm(following) < length:
            break
        state = state + correction
        residual = moved
        correction = _broyden(norm, taken, following)
        last_length, length = length, norm(correction)
        taken.append(correction)
    return state, residual


def _broyden(norm: Norm, taken: list[np.ndarray], correction: np.ndarray) -> np.ndarray:
    """The old factors' correction, as it would be after Broyden's updates along the steps that were taken since."""
    for step, following in pairwise(taken):
        correction = correction + norm.inner(correction, step) / norm.inner(step, step) * following
    return correction / (1 - norm.inner(correction, taken[-1]) / norm.inner(taken[-1], taken[-1]))


def _shorter(share: float, length: float, nonlinearity: float) -> float:
    """The best share if the nonlinear part of the correction grows with its square, but from a tenth to a half."""
    best = share * length / (2 * nonlinearity) if nonlinearity > 0 else 0
    return share * min(max(best, 0.1), 0.5)
