"""One player's minimiser of its true objective plus a quadratic, from gradients alone."""

import math
from collections.abc import Callable

from petsc4py.PETSc import Vec

from fegame.methods.method import Stalled

REDUCTION = 1e-6
"""The share of the first gradient at which a minimisation counts as exact."""


def minimise_convex(x: Vec, gradient: Callable[[], Vec], descent: Callable[[Vec], Vec]) -> None:
    """Preconditioned nonlinear conjugate gradients, in place.

    `gradient()` is evaluated at `x`, and `descent(g)` is minus the preconditioned g. Both may reuse their vector.
    """
    residual = gradient().copy()
    target, direction, last_product = REDUCTION * residual.norm(), x.copy(), math.inf
    last_residual = residual.copy()
    for _ in range(500):
        if not residual.norm() > target:
            break
        steepest = descent(residual)
        product = -steepest.dot(residual)
        direction.aypx(max(0, (product + steepest.dot(last_residual)) / last_product), steepest)
        if direction.dot(residual) >= 0:
            steepest.copy(direction)
        if product <= 0 or direction.norm() <= 1e-15 * x.norm():  # Only rounding error is left.
            break
        residual.copy(last_residual)
        last_product = product
        _line_search(x, direction, direction.dot(residual), gradient).copy(residual)
    for vector in (residual, last_residual, direction):
        vector.destroy()  # A parallel vector is otherwise kept until the next collective clean-up.


def _line_search(x: Vec, direction: Vec, first_slope: float, gradient: Callable[[], Vec]) -> Vec:
    """Move x until the slope has all but vanished, and return the gradient there."""
    low, low_slope, high, high_slope = 0.0, first_slope, math.inf, math.nan
    travelled, length = 0.0, 1.0
    for attempt in range(60):
        x.axpy(length - travelled, direction)
        travelled, residual = length, gradient()
        slope = direction.dot(residual)
        if abs(slope) <= -0.05 * first_slope:
            return residual
        if -math.inf < slope < 0:
            low, low_slope = length, slope
        else:  # Too far, perhaps out of the objective's domain.
            high, high_slope = length, slope
        if (high - low) * direction.norm() <= 1e-15 * x.norm() and math.isfinite(slope):
            return residual
        if high == math.inf:
            length *= 2
        elif math.isfinite(high_slope) and attempt % 2 == 0:  # A secant alone can creep.
            length = low + (high - low) * low_slope / (low_slope - high_slope)
        else:
            length = (low + high) / 2
    if high == math.inf or not math.isfinite(slope):
        raise Stalled("a player's subproblem has no minimiser; its objective must be convex, with a finite gradient")
    return residual
