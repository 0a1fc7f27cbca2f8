"""Pseudo-transient continuation: the last resort for a sample that Newton's method cannot solve from its first guess.

Damped Newton steps end where the Jacobian A turns singular, as on the way from y = 0 to y³ − y = 2. The flow
D dy/dt = −F(y) passes such places, and ends at a stable solution. D is the size of A's diagonal, with the sign that
most of a field's entries have. One linearised implicit Euler step of length 1/μ is

    (A + μ D) δ = −F(y).

It is taken if it goes with the flow, and the same factors then ask for a much smaller correction. As μ falls, these
steps become Newton's.
"""

from collections.abc import Sequence

import numpy as np

from fegame.pde.nonlinear.newton import NOISE, Diverged, Equation, Factorise, Iteration, Nodes, Norm, newton

MOST_STEPS = 200
"""A front that has to cross the domain takes several steps for each of its widths."""
MOST_MISSED = 0.5
"""The correction that a step may leave, as a share of the step."""
MOST_GROWTH = 5.0
"""A flow whose residual grows by more may be blowing up, and then settles at a solution that only the mesh has."""
LONGER, SHORTER = 3.0, 4.0
"""What μ is divided by after a step that is taken, and multiplied by after one that is not."""


def in_pseudo_time(equation: Equation, nodes: Nodes, guesses: Sequence[np.ndarray]) -> Iteration:
    """A `Search` from the best guess. Newton's method finishes it."""
    near_solution = yield from _along_flow(equation, nodes, guesses[0])
    return (yield from newton(equation, nodes, near_solution))


def _along_flow(equation: Equation, nodes: Nodes, guess: np.ndarray) -> Iteration:
    state, no_gap, rate = guess.copy(), np.zeros(guess.size), 1.0
    state[nodes.fixed] = equation.boundary()
    residual, (entries, _) = equation.residual(state), equation.jacobian(state, no_gap)
    rows = np.repeat(np.arange(state.size), np.diff(nodes.pattern.indptr))
    diagonal = np.flatnonzero(nodes.pattern.indices == rows)
    least = np.linalg.norm(residual)
    for _ in range(MOST_STEPS):
        least = min(least, size := np.linalg.norm(residual))
        if not (size <= MOST_GROWTH * least and np.isfinite(entries).all()):
            break
        signs = np.sign(np.bincount(nodes.fields, np.sign(entries[diagonal])))[nodes.fields]
        inertia, shifted = rate * signs * np.abs(entries[diagonal]), entries.copy()
        shifted[diagonal] += inertia
        yield Factorise(shifted)
        step = -(yield residual)
        norm = Norm(nodes, entries, np.abs(state) + np.abs(step))
        if norm(step) <= NOISE:
            return state
        moved = equation.residual(state + step)
        is_sound = np.isfinite(moved).all() and (signs * step) @ residual < 0
        if is_sound and norm((yield moved + inertia * step)) <= MOST_MISSED * norm(step):
            state, residual, rate = state + step, moved, rate / LONGER
            entries, _ = equation.jacobian(state, no_gap)
        else:
            rate *= SHORTER
    raise Diverged("steps in pseudo-time do not settle")
