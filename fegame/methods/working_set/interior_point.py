"""Mehrotra's predictor-corrector method for the affine game on the working set. It needs no symmetry."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fegame.methods.working_set.conflict import refuse_if_conflicting
from fegame.methods.working_set.newton_system import NewtonSystem
from fegame.methods.working_set.own_terms import OwnTerms
from fegame.methods.working_set.problem import Problem
from fegame.methods.working_set.rows import Rows

MAX_STEPS = 100
MAX_RESTARTS = 4


@dataclass
class Solution:
    x: np.ndarray
    gradient: np.ndarray  # without the rows' forces
    forces: np.ndarray
    slacks: np.ndarray
    error: float


class Direction(NamedTuple):
    x: np.ndarray
    own_limits: np.ndarray
    s: np.ndarray
    z: np.ndarray


class InteriorPoint:
    """Every inequality has a slack s and a force z, both positive: first the players' own, then the rows.

    A row whose two bounds touch is an equation. Its slack is zero and its force has either sign.
    """

    def __init__(self, problem: Problem, rows: Rows, system: NewtonSystem, x: np.ndarray, gradient: np.ndarray) -> None:
        self.problem, self.rows, self.system, self.terms = problem, rows, system, OwnTerms(problem, x)
        self.x, self.gradient = x.copy(), gradient.copy()
        self.own, self.shared = slice(0, self.terms.limits.size), slice(self.terms.limits.size, None)
        self.paired = np.concatenate([np.ones(self.terms.limits.size, dtype=bool), ~rows.equations])
        self.short_steps = self.restarts = 0

    def solve(self, tolerance: float) -> Solution:
        """The best point found, which misses `tolerance` only if the method got stuck."""
        best = self._judged(self.x, self.gradient, self.rows.forces)
        if best.error <= tolerance:
            return best
        self._leave_boundary(best)
        idle_steps = 0
        for _ in range(MAX_STEPS):
            if not self._step(0.1 * tolerance * self.problem.lengths(self.x).min()):
                break
            solution = self._purified()
            at_rounding_level = solution.error > 0.9 * best.error and self._gap(self.s, self.z) < 1e-14
            idle_steps = idle_steps + 1 if at_rounding_level else 0
            best = solution if solution.error < best.error else best
            if best.error <= tolerance or idle_steps == 5:
                break
        return best

    def _leave_boundary(self, start: Solution) -> None:
        """Lift slacks and forces by about as much as they will have to change, so that a warm start stays warm."""
        x, terms = self.x, self.terms
        gradient = self.gradient + self.rows.pull(start.forces)
        own_forces = terms.balancing_forces(x, gradient)
        imbalance = np.linalg.norm((gradient + terms.pull(own_forces))[~terms.fixed])
        breach = np.where(self.rows.equations, np.abs(start.slacks), -start.slacks).max(initial=0)
        stiffness = self.system.model.stiffness
        self.length = np.linalg.norm(x) + breach + imbalance / np.sqrt(stiffness) + self.problem.least_length
        self.force = self.length + stiffness * breach + np.linalg.norm(self.gradient) + np.linalg.norm(terms.sparsity)
        change = np.clip(max(imbalance / self.force, (breach / self.length) ** 0.5), 1e-9, 1)

        for_each_entry = change / np.sqrt(x.size)
        terms.limits[terms.kinks] += for_each_entry * self.length
        own_slacks = terms.limits - terms.apply(x) + for_each_entry * self.length
        # Neighbouring rows are nearly parallel, so a small breach can shift much of the force between them.
        row_slacks = np.maximum(start.slacks, 0) + breach + change**2 * self.length
        row_lift = change**0.5 * (np.abs(start.forces).sum() + self.force) / max(len(self.rows), 1)
        self.s = np.concatenate([own_slacks, row_slacks]) * self.paired
        self.z = np.concatenate(
            [own_forces + for_each_entry * self.force, start.forces + row_lift * ~self.rows.equations]
        )
        self._centre_here()

    def _centre_here(self) -> None:
        """The products s z differ widely. They all go to zero at one rate, on a weighted path through this point."""
        self.weights = (self.s * self.z)[self.paired]

    def _step(self, accuracy: float) -> bool:
        """Returns whether there is any point in another step."""
        s, z, own, shared = self.s, self.z, self.own, self.shared
        pulled = self.rows.pull(z[shared])
        refuse_if_conflicting(self.problem, self.rows, z[shared], pulled, excess_size=1e6)
        self.imbalance = np.where(self.terms.fixed, 0, self.gradient + self.terms.pull(z[own]) + pulled)
        self.excess = s + np.concatenate(
            [self.terms.apply(self.x) - self.terms.limits, -self.rows.slacks(self.x, z[shared])]
        )
        self.system.factorise(self.terms.barrier(z[own] / s[own]), self._over_forces(s)[shared] + self.rows.softness)

        affine = self._direction(np.zeros(self.weights.size), rtol=0.5, atol=accuracy)
        if self.short_steps == 2:
            return self._restart(affine)
        reach, gap = self._reach(affine), self._gap(s, z)
        centring = (self._gap(s + reach * affine.s, z + reach * affine.z) / gap) ** 3 if gap else 0
        curvature = (affine.s * affine.z)[self.paired]
        direction = self._direction(centring * gap * self.weights - curvature, rtol=0.01, atol=accuracy)
        alpha = self._central_reach(direction)
        if alpha < 0.2 or self._gap(s + alpha * direction.s, z + alpha * direction.z) > gap:
            # The curvature term has misled; a cautious step towards the path does without it.
            direction = self._direction(max(centring, 0.5) * gap * self.weights, rtol=0.01, atol=accuracy)
            alpha = self._central_reach(direction)
        if not np.isfinite(direction.x).all():
            return False
        self.x += alpha * direction.x
        self.gradient += alpha * self.system.jacobian(direction.x)
        self.terms.limits += alpha * direction.own_limits
        self.s, self.z = s + alpha * direction.s, z + alpha * direction.z
        self.short_steps = self.short_steps + 1 if alpha < 0.1 else 0
        return True

    def _direction(self, products: np.ndarray, *, rtol: float, atol: float) -> Direction:
        """The Newton step towards these values of s z, with every residual at zero."""
        s, z, own, shared, terms = self.s, self.z, self.own, self.shared, self.terms
        change = -s * z
        change[self.paired] += products
        stiffness = z[own] / s[own]
        own_dz = change[own] / s[own] + stiffness * self.excess[own]  # So far, for dx = 0 and fixed limits.
        right = -self.imbalance - terms.pull(own_dz - stiffness * terms.rise(z[own] + own_dz, stiffness))
        dx, row_dz = self.system.solve(right, -(self._over_forces(change) + self.excess)[shared], rtol, atol)
        rise = terms.rise(z[own] + own_dz + stiffness * terms.apply(dx), stiffness)
        dz = np.concatenate([own_dz + stiffness * (terms.apply(dx) - rise), row_dz])
        ds = self._over_forces(change - s * dz)
        ds[own] = rise - terms.apply(dx) - self.excess[own]
        return Direction(dx, rise, ds, dz)

    def _restart(self, affine: Direction) -> bool:
        """Steps stay short while slacks or forces are far below their final size, so give them that size at once."""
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
        """Shortened until no product falls far behind the rest, which would block the steps after it."""
        alpha = self._reach(direction, margin=0.995)
        while alpha > 1e-6:
            progress = self._progress(self.s + alpha * direction.s, self.z + alpha * direction.z)
            if progress.size == 0 or progress.min() >= 1e-2 * progress.mean():
                break
            alpha *= 0.9
        return alpha

    def _progress(self, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (s * z)[self.paired] / self.weights

    def _gap(self, s: np.ndarray, z: np.ndarray) -> float:
        return float(self._progress(s, z).sum()) / max(self.weights.size, 1)

    def _over_forces(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, self.z, out=np.zeros(values.size), where=self.paired)

    def _purified(self) -> Solution:
        """Decide for each inequality whether its slack or its force is the one that vanishes."""
        tight = (self.s / self.length < self.z / self.force) | ~self.paired
        x = self.terms.snapped(self.x, tight[self.own])
        gradient = self.gradient + self.system.jacobian(x - self.x)
        return self._judged(x, gradient, np.where(tight, self.z, 0)[self.shared])

    def _judged(self, x: np.ndarray, gradient: np.ndarray, forces: np.ndarray) -> Solution:
        slacks = self.rows.slacks(x, forces)
        stationarity = self.problem.stationarity(x, gradient + self.rows.pull(forces))
        error = max(stationarity, self.problem.breach(self.rows.miss(slacks, forces)))
        return Solution(x.copy(), gradient.copy(), forces, slacks, error)
