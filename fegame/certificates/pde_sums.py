"""The sums over the samples in a PDE game's KKT conditions, from assembling and solving every sample anew.

Below, Z_mi is player i's cost in sample m, and q_mi the weight that its risk gives to that: p_m if it is neutral.
Q_m maps the strategies to the quantities that the constraints bound, and ν_m is the multiplier as a load on them.
"""

import math

from mpi4py import MPI

import numpy as np

from fegame.certificates.findings import relative, spread
from fegame.certificates.outcomes import fresh_outcomes
from fegame.certificates.tail_constraint import TailConstraint
from fegame.certificates.ties import Ties
from fegame.core import compliance, kkt, risk, vectors
from fegame.core.game import Point
from fegame.mpi import parallel
from fegame.pde.discretised import Discretisation
from fegame.pde.sweeps.streaming import SolvedSample, stream


class SampleSums:
    """Collective. All is in the user's units."""

    def __init__(self, parts: Discretisation, point: Point, scales: np.ndarray, lengths: np.ndarray) -> None:
        """A slack counts as a share of its constraint's entry in `scales`. `lengths` are the strategies' sizes."""
        scenarios, comm = parts.scenarios, parts.scenarios.comm
        self._weights, self._root_mass = scenarios.weights, parts.model.constraints.root_mass
        self._heeding = [scenarios.heeding(player) for player in range(len(scenarios.blocks))]
        self._sections, self._scales = scenarios.sections, spread(scales, scenarios.sections)
        self._starts = [nodes.start for nodes in self._sections]
        self._first = parts.ensemble.own.start
        self._multipliers = point.multiplier.array_r.reshape(-1, self._root_mass.size)
        self._x = x = vectors.stack(point.strategies)
        self._weigh_samples(parts, lengths)

        self.gradient = np.zeros(x.size)  # Σ q ∇Z_mi, in the entries that heed each cost
        self.gradient_terms = np.zeros(x.size)  # the same without any cancellation
        self.pulled = np.zeros(x.size)  # Aᵀλ = Σ Q_mᵀ ν_m
        self.misplaced = np.zeros(x.size)  # the part of `pulled_terms` that is due to a multiplier where none belongs
        self.objective_terms = np.zeros(len(self._heeding))  # the size of the terms that cancel in Σ q Z_mi
        self.peaks = np.full((scales.size, scenarios.count), -np.inf)  # each constraint's largest breach in each sample
        self._pulled_terms = np.zeros((scales.size, x.size))  # Σ |Q_mᵀ |ν_m||, for each constraint
        self._masses = np.zeros(self.peaks.shape)  # Σ |ν_m| over the nodes, for each constraint and sample
        self.squared_breach = 0.0
        self.squared_complementarity = 0.0
        self.duality_gap = 0.0  # Σ |ν| slack
        stream(parts.model, parts.ensemble, parts.ensemble.samples, x, self._add)
        self._sum_over_ranks(comm)

        self.pulled_terms = self._pulled_terms.sum(axis=0)  # the size of `pulled` without any cancellation
        self.multiplier_masses = self._masses.sum(axis=1)  # Σ |ν|, for each constraint
        self.violations = compliance.violations(scenarios.constraint_risks, self.peaks, self._weights)
        for k, tail in self._tails.items():
            if (mass := tail.misplaced(self._masses[k], scales[k])) > 0:
                self.misplaced += mass / self.multiplier_masses[k] * self._pulled_terms[k]
                self.duality_gap += mass * scales[k]

    def _weigh_samples(self, parts: Discretisation, lengths: np.ndarray) -> None:
        """Under a risk, a sample's part in the sums depends on all the others, which takes a pass of its own."""
        scenarios = parts.scenarios
        tail_risks = {k: measure for k, measure in enumerate(scenarios.constraint_risks) if measure is not None}
        self.costs = np.zeros((scenarios.count, len(self._heeding)))  # Z_mi, if anything depends on them
        self._allowances, self._tails = np.zeros((len(self._sections), scenarios.count)), {}
        if tail_risks or not all(map(risk.is_neutral, scenarios.risks)):
            peaks, self.costs = fresh_outcomes(parts, parts.ensemble.samples, self._x)
            for k, measure in tail_risks.items():
                self._tails[k] = TailConstraint(measure, peaks[k], self._weights)
                self._allowances[k] = self._tails[k].allowances
        self.ties = Ties(scenarios, self._x, self.costs, lengths)

    def _sum_over_ranks(self, comm: MPI.Comm) -> None:
        scalars = np.array([self.squared_breach, self.squared_complementarity, self.duality_gap])
        gradients = self.gradient, self.gradient_terms, self.pulled, self._pulled_terms, self.misplaced
        for sums in (*gradients, self.objective_terms, self._masses, scalars):
            parallel.total(comm, sums)
        parallel.total(comm, self.peaks, MPI.MAX)
        self.squared_breach, self.squared_complementarity, self.duality_gap = scalars.tolist()

    def _add(self, sample: SolvedSample) -> None:
        self._add_costs(sample)
        self._add_constraints(sample)

    def _add_costs(self, sample: SolvedSample) -> None:
        state, system, x = sample.state, sample.system, self._x
        for player, (entries, hessian) in enumerate(zip(self._heeding, system.hessians, strict=True)):
            on_state, direct = hessian.apply(state, x)
            state_load = system.state_loads[player]
            control_load = 0 if system.control_loads is None else system.control_loads[player]
            gradient = sample.pull_back(on_state - state_load) + direct - control_load
            terms = np.abs(sample.pull_back(np.abs(on_state) + np.abs(state_load)))
            terms += np.abs(direct) + np.abs(control_load)
            squares = abs(on_state @ state + direct @ x) + 2 * abs(system.constants[player])
            cost_terms = max(squares, abs(state_load @ state) + np.abs(control_load * x).sum())
            weight = self.ties.weights[sample.index, player]
            self.gradient[entries] += weight * gradient[entries]
            self.gradient_terms[entries] += abs(weight) * terms[entries]
            self.objective_terms[player] += abs(weight) * cost_terms
            self.ties.note(sample.index, player, gradient, cost_terms)

    def _add_constraints(self, sample: SolvedSample) -> None:
        metric, breach = math.sqrt(self._weights[sample.index]) * self._root_mass, sample.breach
        self.squared_breach += np.sum((metric * np.maximum(breach, 0)) ** 2)
        self.peaks[:, sample.index] = np.maximum.reduceat(breach, self._starts)
        multiplier = self._multipliers[sample.index - self._first]
        if not multiplier.any():
            return
        lower, upper = sample.system.bounds
        values = sample.constrained
        load = np.abs(metric * multiplier)
        allowances = spread(self._allowances[:, sample.index], self._sections)
        slack = np.maximum(np.where(multiplier > 0, upper - values, values - lower) + allowances, 0)
        relative_slack = np.minimum(relative(slack, self._scales), 1)
        self._masses[:, sample.index] = np.add.reduceat(load, self._starts)
        self.pulled += sample.pull_back_constrained(metric * multiplier)
        for k in np.flatnonzero(self._masses[:, sample.index]):
            own = np.zeros(load.size)
            own[self._sections[k]] = load[self._sections[k]]
            self._pulled_terms[k] += np.abs(sample.pull_back_constrained(own))
            self.misplaced += np.abs(sample.pull_back_constrained(own * relative_slack))
        self.squared_complementarity += kkt.squared_complementarity(metric * slack, multiplier)
        self.duality_gap += (load * self._scales) @ relative_slack
