"""Games with samples given by small dense arrays, behind the protocol that the working-set method sees.

They need no PDE, so thousands of samples or of games are cheap. Z_mi = ½ ‖A_mi x‖² + b_mi · x + c_mi.
"""

from dataclasses import replace
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from epigraph_game import EpigraphGame, Quadratics, risk_value

from fegame import CVaR, Entropic, MeanVariance
from fegame.core import vectors
from fegame.core.risk import NEGLIGIBLE_WEIGHT
from fegame.core.scenarios import Breaches, Costs, Coupling, Numbering, Scenarios
from fegame.methods.working_set.duals import Duals
from fegame.methods.working_set.method import led_by
from fegame.mpi import runtime
from fegame.mpi.leader import Leader


class MatrixCosts(Costs, Coupling):
    def __init__(self, roots, slopes, constants, weights, blocks, cooperative):
        self.hessians, self.slopes, self.constants = np.einsum("mirj,mirk->mijk", roots, roots), slopes, constants
        self.weights, self.blocks, self.heeds = weights, blocks, np.full(slopes.shape[1:], float(cooperative))
        for player, block in enumerate(blocks):
            self.heeds[player, block] = 1

    def values(self, x):
        return (self.hessians @ x / 2 + self.slopes) @ x + self.constants

    def gradient(self, x, weights):
        return np.einsum("mi,mij,ij->j", weights, self.hessians @ x + self.slopes, self.heeds)

    def own_gradients(self, x, samples, players):
        return np.arange(samples.size), (self.hessians @ x + self.slopes)[samples, players]

    def weighted(self, subsample):
        subsample = dict(enumerate(self.weights)) if subsample is None else subsample
        weights = np.array([np.broadcast_to(weight, len(self.blocks)) for weight in subsample.values()])
        return np.einsum("mi,mijk->ijk", weights, self.hessians[list(subsample)])

    def matrix(self, subsample):
        return np.einsum("ij,ijk->jk", self.heeds, self.weighted(subsample))

    def apply(self, x, subsample=None):
        return self.matrix(subsample) @ x

    def influence(self):
        return self.weights, np.einsum("mijj->m", self.hessians)

    def direct(self):
        return None

    def sensitivity(self, subsample, player, directions):
        return directions @ self.weighted(subsample).sum(axis=0)[self.blocks[player], self.blocks[player]]

    def projected(self, subsample, bases):
        basis = scipy.linalg.block_diag(*bases)
        return basis @ self.matrix(subsample) @ basis.T


class MatrixBounds:
    """bounds[0] ≤ rows[m] x + offsets[m] ≤ bounds[1]"""

    def __init__(self, rows, offsets, bounds, sections, weights):
        self.rows, self.offsets, self.bounds, self.sections, self.weights = rows, offsets, bounds, sections, weights
        self.numbering = Numbering(*offsets.shape)

    def table(self, x):
        """The breaches, as samples × sides × nodes."""
        breaches = np.array([[-1], [1]]) * ((self.rows @ x + self.offsets)[:, None] - self.bounds)
        return np.where((self.weights > NEGLIGIBLE_WEIGHT)[:, None, None], breaches, -np.inf)

    def breaches(self, x, samples=None, allowances=None):
        table, effects = self.table(x), self.rows @ x
        if samples is not None:
            table[np.delete(np.arange(len(table)), samples)] = -np.inf
        for k, nodes in enumerate(self.sections if allowances is not None else ()):
            table[:, :, nodes] -= allowances[k][:, None, None]
        peaks = np.array([table[:, :, nodes].max(axis=(1, 2)) for nodes in self.sections])
        sizes = (np.sqrt([self.weights @ (each**2).mean(axis=1)]) for each in (effects + self.offsets, effects))
        return Breaches(table.max(axis=0), table.argmax(axis=0), peaks, np.linalg.norm(table[table > 0]), *sizes)

    def peak_indices(self, x, constraint, samples):
        nodes = self.sections[constraint]
        own = self.table(x)[samples][:, :, nodes]
        sides, within = np.divmod(own.reshape(samples.size, 2 * own.shape[2]).argmax(axis=1), own.shape[2])
        return self.numbering.index(samples, sides, nodes.start + within)

    def limits(self, indices):
        return -self.table(np.zeros(self.rows.shape[2])).ravel()[indices]

    def work_of_product(self, indices):
        return np.inf

    def own_rows(self, indices):
        samples, sides, nodes = self.numbering.locate(indices)
        return np.arange(indices.size), (2 * sides - 1)[:, None] * self.rows[samples, nodes]

    def metric(self, indices):
        return np.ones(indices.size)

    def describe(self, index):
        return "the bound of sample {}, side {} and node {}".format(*self.numbering.locate(index))


def matrix_game(
    seed, count=None, *, cost=None, noise=None, rivalry=None, cooperative=None, sizes=None, room=None, **changes
):
    """A feasible game with a random mix of everything. `rivalry` is how much the players' costs differ in curvature."""
    rng = np.random.default_rng(seed)

    def pick(*choices, given=None):
        choice = choices[rng.integers(len(choices))]
        return choice if given is None else given

    count, blocks = (
        pick(2, 5, 12, 40, 150, given=count),
        vectors.slices(pick([4], [1, 3], [6, 9], [2, 5, 3], given=sizes)),
    )
    size, players, noise = blocks[-1].stop, len(blocks), pick(0.05, 0.3, 0.6, given=noise)
    distinct = rng.integers(count // 2 + 1, size=count) if pick(0, 0, 1) else np.arange(count)

    def sampled(*shape):
        return (rng.normal(size=shape) + noise * rng.normal(size=(count, *shape)))[distinct]

    weights = pick(np.ones(count), np.ones(count), rng.uniform(0.2, 2, count), rng.lognormal(0, 2, count))
    weights[1:] *= rng.random(count - 1) > pick(0, 0, 0.2)
    weights = np.maximum(weights / weights.sum(), NEGLIGIBLE_WEIGHT)
    gains, decay = rng.lognormal(0, noise, count)[distinct], 1 / np.arange(1, 9)[:, None] ** 2
    roots = (
        gains[:, None, None, None]
        * decay
        * (sampled(1, 8, size) + pick(0, 0.2, given=rivalry) * sampled(players, 8, size))
    )
    targets = sampled(players, 8)[slice(pick(None, None, 1))] * decay.T**0.5
    slopes, constants = -(roots * targets[..., None]).sum(axis=2), (targets**2).sum(axis=2) / 2
    cooperative = pick(False, False, False, True, given=cooperative)
    costs = MatrixCosts(roots, slopes, constants, weights, blocks, cooperative)

    sections, places = vectors.slices([10, 2]), np.linspace(0, 1, 12)[:, None]
    rows = gains[:, None, None] * np.cos(np.arange(5) * 3 * places) / np.arange(1, 6) @ sampled(5, size)
    offsets = pick(0, 0.1) * sampled(12)
    reach = [np.abs(offsets[:, nodes]).max() + pick(0.05, 0.3, np.inf, given=room) for nodes in sections]
    bounds = np.outer([-pick(1, np.inf), 1], np.repeat(reach, [10, 2]))

    def tail():
        return CVaR(pick(0.2, 0.5, 0.8, 0.9, 0.99, 1))

    def measure():
        return pick(None, tail(), tail(), Entropic(pick(0.1, 3, 100, 1e4, 1e9)), MeanVariance(pick(0.01, 0.1)))

    scenarios = Scenarios(
        comm=MPI.COMM_SELF,
        blocks=blocks,
        mass=scipy.sparse.eye_array(size, format="csr"),
        cost=np.full(size, pick(1, 0.1, 1e-2, 1e-3, given=cost), dtype=float),
        gradient_offset=costs.gradient(np.zeros(size), np.outer(weights, np.ones(players))),
        box=np.outer(pick((-np.inf, np.inf), (-0.3, 0.5), (0, np.inf)), np.ones(size)),
        sparsity=np.full(size, pick(0.0, 0.0, 0.02)),
        weights=weights,
        risks=[measure() for _ in blocks],
        cooperative=cooperative,
        numbering=Numbering(count, 12),
        sections=sections,
        units=np.ones(2),
        constraint_risks=[pick(None, tail(), tail(), CVaR(0)) for _ in sections],
        neighbours=scipy.sparse.csr_array(np.abs(places - places.T) < 0.1),
        costs=costs,
        coupling=costs,
        inequalities=MatrixBounds(rows, offsets, bounds, sections, weights),
        equations=SimpleNamespace(
            has_sparse_form=False,
            nodes_with_controls=np.empty(0, int),
            groups=1,
            observers=1,
            fill=1,
            size=1,
            free_memory=lambda: 1e10,
        ),
    )
    return replace(scenarios, **changes)


def solved(scenarios, start=None, duals=None, tol=1e-7, most=200):
    """The outer iteration, once it has converged. `.sweeps` holds the errors."""
    start = np.zeros(scenarios.cost.size) if start is None else start
    with runtime.one_blas_thread():
        outer = led_by(Leader(MPI.COMM_SELF), scenarios).begin(
            start, duals or Duals(np.empty(0, int), np.empty(0)), tol
        )
        outer.sweeps = [outer.advance()[0]]
        while not outer.sweeps[-1] <= tol:
            assert len(outer.sweeps) < most, outer.sweeps
            outer.sweeps.append(outer.advance()[0])
    return outer


def spelt(risk):
    return risk and (type(risk).__name__, *vars(risk).values())


def epigraph_solution(scenarios):
    """Independent of the package. It takes few samples, and no strong aversion."""
    costs, bounds, zero = scenarios.costs, scenarios.inequalities, np.zeros(scenarios.cost.size)
    live = np.flatnonzero(scenarios.weights > NEGLIGIBLE_WEIGHT)
    game = EpigraphGame(np.diag(scenarios.cost), scenarios.weights[live])
    game.add_bounds(*scenarios.box)
    game.add_absolute_values(scenarios.sparsity)
    every_cost = Quadratics(
        zero, np.broadcast_to(costs.constants, costs.slopes.shape[:2]), costs.slopes, costs.hessians
    )
    for player, risk in enumerate(scenarios.risks):
        game.add_cost(every_cost.select(live, player), spelt(risk), costs.heeds[player])
    for nodes, risk in zip(scenarios.sections, scenarios.constraint_risks, strict=True):
        samples, sides, within = np.nonzero(np.isfinite(bounds.table(zero)[live][:, :, nodes]))
        places = live[samples], nodes.start + within
        values = Quadratics(
            zero, bounds.offsets[places], bounds.rows[places], np.zeros((sides.size, zero.size, zero.size))
        )
        if sides.size:
            game.add_constraint(values, 2 * sides - 1, bounds.bounds[sides, places[1]], samples, spelt(risk))
    return game.solve(zero)[0]


def kkt_errors(scenarios, x, duals):
    """From the definitions, for any number of samples. Each is relative to the terms in it."""
    p, costs, bounds = scenarios.weights, scenarios.costs, scenarios.inequalities
    live, values, errors = p > NEGLIGIBLE_WEIGHT, costs.values(x), {}
    weights = np.outer(p, np.ones(len(scenarios.blocks))) if duals.weights is None else duals.weights
    rows = bounds.own_rows(duals.indices)[1]
    gradient = scenarios.cost * x + costs.gradient(x, weights) + duals.multipliers @ rows
    moved = x - gradient
    moved = np.clip(np.sign(moved) * np.maximum(np.abs(moved) - scenarios.sparsity, 0), *scenarios.box)
    errors["stationarity"] = np.abs(x - moved).max() / (np.abs(x).max() + np.abs(costs.slopes).mean())
    for i, (risk, q, z) in enumerate(zip(scenarios.risks, weights[live].T, values[live].T, strict=True)):
        # Fenchel's inequality ρ(Z) + ρ*(q) ≥ q · Z is an equality just for the right weights.
        conjugate, outside = 0, abs(q.sum() - 1)
        if isinstance(risk, Entropic):
            conjugate, outside = (
                scipy.special.rel_entr(np.maximum(q, 0), p[live]).sum() / risk.aversion,
                outside - q.min(),
            )
        elif isinstance(risk, MeanVariance):
            conjugate = ((q - p[live]) ** 2 / p[live]).sum() / (4 * risk.weight)
        else:
            outside += max(-q.min(), ((1 - (risk.level if risk else 0)) * q - p[live]).max())
        gap = risk_value(spelt(risk), z, p[live]) + conjugate - q @ z
        errors[f"weights {i}"] = max(abs(gap) / (np.abs(z).max() or 1), outside)
    table, multipliers = bounds.table(x), np.zeros((len(p), 2, scenarios.numbering.nodes))
    np.add.at(multipliers.reshape(-1), duals.indices, duals.multipliers)
    for k, (nodes, risk) in enumerate(zip(scenarios.sections, scenarios.constraint_risks, strict=True)):
        breaches, own = table[live][:, :, nodes], multipliers[live][:, :, nodes]
        if np.isfinite(breaches).any():
            value = risk_value(spelt(risk or CVaR(1)), breaches.max(axis=(1, 2)), p[live])
            errors[f"breach {k}"] = value
            if own.any():
                shares = own / own.sum()
                overweight = ((1 - (risk.level if risk else 1)) * shares.sum(axis=(1, 2)) - p[live]).max()
                errors[f"multiplier {k}"] = max(-shares.min(), overweight, -shares[own != 0] @ breaches[own != 0])
    return errors
