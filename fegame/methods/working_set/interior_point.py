"""Mehrotra's predictor-corrector method for the affine game on the working set. It needs no symmetry.

The players' own inequalities U x ≤ limits and the rows R x ≤ limits each get a positive slack s and multiplier z.
Newton steps follow the solutions of

    P(x) + Uᵀz + Rᵀz = 0,      [U; R] x + s = limits + softness z,      s ∘ z = μ weights

as μ falls to zero. The weights are the products s ∘ z at the start, so that a warm start lies on its own path. A row
whose two bounds touch is an equation: its slack is zero and its multiplier has either sign. Risk adds the F and S of
`conditions.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fegame.core.pulse import pulse
from fegame.methods.working_set.conditions import Conditions
from fegame.methods.working_set.infeasibility import refuse_if_conflicting
from fegame.methods.working_set.inner_solver import NewtonSystem, Solution, judge
from fegame.methods.working_set.own_inequalities import OwnInequalities
from fegame.methods.working_set.scaled_game import ScaledGame

MAX_STEPS = 100
MAX_RESTARTS = 4
MAX_IDLE_STEPS = 5
"""Steps that gain less than a tenth once μ is at rounding level."""
ROUNDING_GAP = 1e-14
SMALLEST_LIFT = 1e-9
"""Slacks and multipliers start at least this far from zero, relative to their natural sizes."""
BOUNDARY_MARGIN = 0.995
"""The share of the way to the boundary that a step may go."""
NEIGHBOURHOOD = 1e-2
"""No product s z may fall below this share of its place on the path, or it would block the next steps."""
MISLED_STEP, SHORT_STEP = 0.2, 0.1
"""A step shorter than the first is taken again without its corrector. Two shorter than the second cause a restart."""
LONG_STEP = 0.95
"""Beyond it, a further corrector has nothing to gain."""
PREDICTOR_ACCURACY, CORRECTOR_ACCURACY = 0.5, 0.01
"""For an iterative linear solver, relative to the step. The predictor only sets the centring."""
NEIGHBOURS = 10
"""Multipliers that are set to zero add up in the gradient, about as if so many were on one row."""
UNNATURAL, UNNATURAL_UNDER_PENALTY = 1e6, 1e3
"""Unbounded controls that would have to exceed their natural size by this factor count as unable to help."""


class Direction(NamedTuple):
    x: np.ndarray
    own_limits: np.ndarray
    s: np.ndarray
    z: np.ndarray


class InteriorPoint:
    def __init__(
        self,
        game: ScaledGame,
        rows: Conditions,
        system: NewtonSystem,
        x: np.ndarray,
        gradient: np.ndarray,
        multipliers: np.ndarray,
        softness: float = 0.0,
    ) -> None:
        """With `softness`, a row gives way by that much for each unit of its multiplier."""
        self.game = game
        self.rows = rows
        self.system = system
        self.softness = softness * (rows.indices >= 0)
        self.x = x.copy()
        self.gradient = gradient.copy()
        self.terms = OwnInequalities(game, x)
        self.own = slice(0, self.terms.limits.size)
        self.shared = slice(self.terms.limits.size, None)
        self.paired = np.concatenate([np.ones(self.terms.limits.size, dtype=bool), ~rows.equations])
        self.short_steps = self.restarts = 0
        self.best = self._judged(x, gradient, multipliers)
        self._leave_boundary(self.best)

    def solve(self, tolerance: float) -> Solution:
        """The best point found, which misses `tolerance` only if the method got stuck. A later call goes on."""
        self.best = self._judged(self.best.x, self.best.gradient, self.best.multipliers)  # The sizes may be new.
        idle_steps = 0
        for _ in range(MAX_STEPS):
            if self.best.error <= tolerance or idle_steps == MAX_IDLE_STEPS:
                break
            pulse("interior-point steps")
            if not self._step(0.1 * tolerance * self.game.lengths(self.x).min()):
                break
            solution = self._purified()
            is_idle = solution.error > 0.9 * self.best.error and self._gap(self.s, self.z) < ROUNDING_GAP
            idle_steps = idle_steps + 1 if is_idle else 0
            self.best = solution if solution.error < self.best.error else self.best
        return self.best

    def correct_gradient(self, change: np.ndarray) -> None:
        """The gradient differs by this much from what the steps have added up to."""
        self.gradient += change
        self.best = replace(self.best, gradient=self.best.gradient + change)

    def _leave_boundary(self, start: Solution) -> None:
        """Lift slacks and multipliers by about as much as they will have to change, so that a warm start stays warm."""
        x, terms, stiffness = self.x, self.terms, self.game.stiffness
        own_multipliers = terms.balancing_multipliers(x, start.residual)
        imbalance = np.linalg.norm((start.residual + terms.apply_transpose(own_multipliers))[~terms.fixed])
        breach = np.where(self.rows.equations, np.abs(start.slacks), -start.slacks).max(initial=0)
        # The natural sizes of slacks and of multipliers, and the relative change that is still to come.
        self.s_size = np.linalg.norm(x) + breach + imbalance / np.sqrt(stiffness) + self.game.least_length
        self.z_size = self.s_size + stiffness * breach + np.linalg.norm(self.gradient) + np.linalg.norm(terms.sparsity)
        change = np.clip(max(imbalance / self.z_size, (breach / self.s_size) ** 0.5), SMALLEST_LIFT, 1)

        for_each_entry = change / np.sqrt(x.size)
        terms.limits[terms.kinks] += for_each_entry * self.s_size
        own_slacks = terms.limits - terms.apply(x) + for_each_entry * self.s_size
        # Neighbouring rows are nearly parallel, so a small breach can shift much of a multiplier between them.
        row_slacks = np.maximum(start.slacks, 0) + breach + change**2 * self.s_size
        row_lift = change**0.5 * (np.abs(start.multipliers).sum() + self.z_size) / max(len(self.rows), 1)
        self.s = np.concatenate([own_slacks, row_slacks]) * self.paired
        self.z = np.concatenate(
            [own_multipliers + for_each_entry * self.z_size, start.multipliers + row_lift * ~self.rows.equations]
        )
        self._centre_here()

    def _centre_here(self) -> None:
        self.weights = (self.s * self.z)[self.paired]

    def _step(self, accuracy: float) -> bool:
        """Returns whether there is any point in another step."""
        s, z, own, shared, terms = self.s, self.z, self.own, self.shared, self.terms
        combined = self.rows.apply_transpose(z[shared])
        refuse_if_conflicting(self.rows, z[shared], combined, UNNATURAL)
        self.imbalance = np.where(terms.fixed, 0, self.gradient + terms.apply_transpose(z[own]) + combined)
        self.excess = s + np.concatenate([terms.apply(self.x) - terms.limits, -self._slacks(self.x, z[shared])])
        self.system.factorise(terms.barrier(z[own] / s[own]), self._over_multipliers(s)[shared] + self.softness)

        affine = self._direction(np.zeros(self.weights.size), PREDICTOR_ACCURACY, accuracy)
        if self.short_steps == 2:
            return self._restart(affine)
        direction, alpha = self._corrected(affine, accuracy) if self.paired.any() else (affine, 1.0)
        if not np.isfinite(direction.x).all():
            return False
        image = self.system.jacobian(direction.x)
        if self.game.has_convex_fallback and alpha < MISLED_STEP and direction.x @ image < 0:
            return False
        self.x += alpha * direction.x
        self.gradient += alpha * image
        terms.limits += alpha * direction.own_limits
        self.s, self.z = s + alpha * direction.s, z + alpha * direction.z
        self.short_steps = self.short_steps + 1 if alpha < SHORT_STEP else 0
        return True

    def _corrected(self, affine: Direction, accuracy: float) -> tuple[Direction, float]:
        """Mehrotra's direction, and how far to go."""
        s = self.s
        z = self.z
        reach = self._reach(affine)
        gap = self._gap(self.s, self.z)
        centring = (self._gap(s + reach * affine.s, z + reach * affine.z) / gap) ** 3 if gap else 0
        curvature = (affine.s * affine.z)[self.paired]
        products = centring * gap * self.weights - curvature
        direction = self._direction(products, CORRECTOR_ACCURACY, accuracy)
        alpha = self._central_reach(direction)
        if alpha < MISLED_STEP or self._gap(s + alpha * direction.s, z + alpha * direction.z) > gap:
            centring = max(centring, 0.5)
            products = centring * gap * self.weights
            direction = self._direction(products, CORRECTOR_ACCURACY, accuracy)
            alpha = self._central_reach(direction)
        for _ in range(self.system.correctors):
            if alpha > LONG_STEP:
                break
            # Gondzio's corrector: pull in the products that would stray most on a longer step.
            longer = min(1.3 * alpha + 0.2, 1)
            progress = self._progress(s + longer * direction.s, z + longer * direction.z)
            aim = max(centring * gap, float(progress.mean()))
            products = products + np.maximum(np.clip(progress, aim / 10, 10 * aim) - progress, -10 * aim) * self.weights
            corrected = self._direction(products, CORRECTOR_ACCURACY, accuracy)
            if (reach := self._central_reach(corrected)) < 1.01 * alpha:
                break
            direction, alpha = corrected, reach
        return direction, alpha

    def _direction(self, products: np.ndarray, rtol: float, atol: float) -> Direction:
        """The Newton step towards these values of s z, with every residual at zero."""
        s, z, own, shared, terms = self.s, self.z, self.own, self.shared, self.terms
        change = -s * z
        change[self.paired] += products
        stiffness = z[own] / s[own]
        own_dz = change[own] / s[own] + stiffness * self.excess[own]  # So far, for dx = 0 and fixed limits.
        right = -self.imbalance - terms.apply_transpose(own_dz - stiffness * terms.rise(z[own] + own_dz, stiffness))
        dx, row_dz = self.system.solve(right, -(self._over_multipliers(change) + self.excess)[shared], rtol, atol)
        rise = terms.rise(z[own] + own_dz + stiffness * terms.apply(dx), stiffness)
        dz = np.concatenate([own_dz + stiffness * (terms.apply(dx) - rise), row_dz])
        ds = self._over_multipliers(change - s * dz)
        ds[own] = rise - terms.apply(dx) - self.excess[own]
        return Direction(dx, rise, ds, dz)

    def _restart(self, affine: Direction) -> bool:
        """Steps stay short while s or z are far below their final size, so give them ten times that size at once."""
        for part in (self.own, self.shared):
            for values, change in ((self.s, affine.s), (self.z, affine.z)):
                wanted = np.abs(change[part]) * self.paired[part]
                values[part] += 10 * (wanted + wanted.sum() / max(wanted.size, 1)) * self.paired[part]
        self._centre_here()
        self.short_steps, self.restarts = 0, self.restarts + 1
        return self.restarts <= MAX_RESTARTS

    def _reach(self, direction: Direction, margin: float = 1) -> float:
        """The longest step, up to 1, that goes at most `margin` of the way to the boundary."""
        rates = (-step[self.paired] / now[self.paired] for step, now in ((direction.s, self.s), (direction.z, self.z)))
        return margin / max(rate.max(initial=margin) for rate in rates)

    def _central_reach(self, direction: Direction) -> float:
        """Shortened until the step stays in the path's neighbourhood."""
        alpha = self._reach(direction, BOUNDARY_MARGIN)
        while alpha > 1e-6:
            progress = self._progress(self.s + alpha * direction.s, self.z + alpha * direction.z)
            if progress.min() >= NEIGHBOURHOOD * progress.mean():
                break
            alpha *= 0.9
        return alpha

    def _progress(self, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (s * z)[self.paired] / self.weights

    def _gap(self, s: np.ndarray, z: np.ndarray) -> float:
        """μ"""
        return float(self._progress(s, z).sum()) / max(self.weights.size, 1)

    def _over_multipliers(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, self.z, out=np.zeros(values.size), where=self.paired)

    def _slacks(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return self.rows.slacks(x, multipliers) + self.softness * multipliers

    def _purified(self) -> Solution:
        """Decide for each inequality whether its slack or its multiplier is the one that vanishes."""
        tight = (self.s / self.s_size < self.z / self.z_size) | ~self.paired
        # A row takes the choice that would count less in the error.
        errors = self.s[self.shared] * self.rows.error_rates()
        tight[self.shared] = (errors < NEIGHBOURS * self.z[self.shared] / self.z_size) | self.rows.equations
        x = self.terms.snapped(self.x, tight[self.own])
        gradient = self.gradient + (self.system.jacobian(x - self.x) if (x != self.x).any() else 0)
        return self._judged(x, gradient, np.where(tight, self.z, 0)[self.shared])

    def _judged(self, x: np.ndarray, gradient: np.ndarray, multipliers: np.ndarray) -> Solution:
        return judge(self.game, self.rows, x, gradient, multipliers, self._slacks(x, multipliers))


def require_satisfiable(rows: Conditions, uncoupled: NewtonSystem) -> None:
    """Settle whether the working set can be satisfied, by minimising ½ ξᵀ mass ξ + ‖breach‖² / (2 softness).

    Each of these problems has a solution. If the rows conflict, its multipliers grow into a proof as they harden.
    """
    game = replace(rows.game, sparsity=0 * rows.game.sparsity, term_sizes=0 * rows.game.term_sizes)
    x = np.clip(0, *game.box)
    multipliers = np.zeros(len(rows))
    hardening = 100.0
    for softness in 0.1 / hardening ** np.arange(7):
        solution = InteriorPoint(game, rows, uncoupled, x, uncoupled.jacobian(x), multipliers, softness).solve(1e-3)
        if softness * np.abs(solution.multipliers * rows.error_rates())[rows.indices >= 0].max(initial=0) < 1e-6:
            return
        x, multipliers = solution.x, hardening * solution.multipliers
    refuse_if_conflicting(rows, multipliers, rows.apply_transpose(multipliers), UNNATURAL_UNDER_PENALTY)
