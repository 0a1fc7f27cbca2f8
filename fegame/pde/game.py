"""A game constrained by a random PDE, behind the game protocol.

Sample m has the weight p_m, and its constraints bound the quantities q_m = o_m + Q_m x. With the lumped masses w, the
vectors hold x = √w u and

    (A x)_m = √(p_m w) Q_m x,      K = {z : lower_m ≤ o_m + z_m / √(p_m w) ≤ upper_m for all m},

so their Euclidean norms are L² norms. For a constraint with a risk, K asks instead that the CVaR of the samples'
largest breaches be at most zero. `core.scenarios` states the pseudo-gradient of neutral players. Under a risk measure
ρ, the samples' costs Z_m enter it with the weights ∂ρ/∂Z_m in place of p_m. `sweeps/` computes all of it.

A game whose PDE or constraints are nonlinear has no A and no K. Its multiplier has the same shape and scaling.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py.PETSc import Vec

from fegame.core import checks, risk, vectors
from fegame.core.difficulties import Difficulty
from fegame.core.internals import BuiltInGame, Internals
from fegame.core.pulse import pulse_together, showing
from fegame.core.scenarios import prox
from fegame.core.slack import Slack
from fegame.core.vectors import Profile
from fegame.errors import InputError
from fegame.mpi import parallel, runtime
from fegame.pde import discretised
from fegame.pde.declared.constraint import Constraint
from fegame.pde.declared.fields import Bound
from fegame.pde.declared.player import Player
from fegame.pde.declared.samples import Samples, table_of
from fegame.pde.declared.statement import Statement
from fegame.pde.declared.time_steps import TimeSteps
from fegame.pde.discretised import Discretisation, Discretised
from fegame.pde.equations import doubts
from fegame.pde.equations.problem import Problem
from fegame.pde.internals import FunctionExchange, PDEInspector
from fegame.pde.solvers import memory
from fegame.pde.solvers.linear_solver import checked_options
from fegame.pde.sweeps import kernels, tail_projection
from fegame.pde.sweeps.scenarios import risks_of
from fegame.pde.sweeps.slack import FusedSlack


class PDEGame(BuiltInGame):
    """Players steer the state of one random PDE, under constraints that hold in every sample.

    Building the game is collective. It assembles and factorises every sample of a linear-quadratic game, while any
    other is solved anew for each control. Later changes to the Constants and Functions in its forms do not reach it.

    Args:
        operator: the PDE's bilinear form, over a mesh on `MPI.COMM_SELF`.
        source: its linear form.
        bcs: `fem.dirichletbc` objects, on the state's space or on subspaces.
        samples: the random inputs; None for a deterministic game.
        players: at least one.
        state_bounds: the lower and upper bound of a scalar state; None is no bound.
        comm: the ranks over which the samples are spread.
        petsc_options: for the KSP of the state and adjoint equations, which is direct by default.
        state_region: where the state bounds hold, given like a player's region.
        memory_budget: the bytes that each rank may spend on factors, and in time on trajectories. What does not fit
            is computed again when it is needed.
        progress: as for `solve`, while the game is built.
        residual: the whole PDE as one linear form that the state makes vanish, in place of `operator` and `source`.
        state: the Function that stands for the state in forms and constraints. Newton's method starts from its values.
        constraints: further ones that all players share.
        state_risk: with `CVaR(level)`, `state_bounds` hold as a `Constraint` with that risk does.
        time: makes the PDE that of one time step. Controls, bounds and constraints are then those of each step.
    """

    def __init__(
        self,
        operator: Any = None,
        source: Any = None,
        bcs: Sequence[fem.DirichletBC] = (),
        samples: Samples | None = None,
        *,
        players: Sequence[Player],
        state_bounds: tuple[Bound, Bound] = (None, None),
        comm: MPI.Comm = MPI.COMM_WORLD,
        petsc_options: Mapping[str, Any] | None = None,
        state_region: Any = None,
        memory_budget: float | None = None,
        progress: bool | None = None,
        residual: Any = None,
        state: fem.Function | None = None,
        constraints: Sequence[Constraint] = (),
        state_risk: risk.CVaR | None = None,
        time: TimeSteps | None = None,
    ) -> None:
        self.comm = runtime.checked_comm(comm)
        with parallel.shared_failure(comm):
            samples = Samples({}, count=1) if samples is None else samples
            _check_arguments(samples, memory_budget)
            given = Statement(
                operator=operator,
                source=source,
                residual=residual,
                state=state,
                bcs=bcs,
                players=players,
                constraints=constraints,
                state_bounds=state_bounds,
                state_region=state_region,
                state_risk=state_risk,
                time=time,
            )
            options = checked_options(petsc_options)
            progress = checks.optional_flag("progress", progress)
        runtime.pin_petsc(comm)
        with runtime.one_blas_thread(), showing(progress, comm, "building the game"):
            pulse_together(comm, "compiling the forms")
            self._model = parallel.first_ranks_first(
                comm, lambda: discretised.model_of(Problem(given, table_of(samples)))
            )
            memory.collect_forgotten(self._model)
            discretised.require_same_samples(self._model, samples, comm)
            # All ranks hold one game, so rank 0 can warn for all.
            doubts.warn_of_doubts(self._model.one_step, samples, comm)
            self._built = discretised.build(self._model, samples, comm, options, memory_budget)
        self._setup_solves = comm.allreduce(self._built.own_solves())

    def __repr__(self) -> str:
        players = f"{len(self._model.players)} {'cooperating ' * self._built.is_cooperative}players"
        problem = self._model.problem
        steps = "" if problem.schedule is None else f" {problem.schedule.count} steps,"
        return f"PDEGame({players}, {problem.state.size} nodes,{steps} {len(self._built.samples)} samples)"

    def create_strategies(self) -> Profile:
        return [vectors.sequential(size) for size in self._model.controls.sizes]

    def create_shared(self) -> Vec:
        size = len(parallel.share(len(self._built.samples), self.comm)) * self._model.constraints.size
        if self._model.problem.schedule is not None:  # Few of a trajectory's bounds bind.
            return vectors.mostly_zero(size, self.comm)
        return Vec().createMPI((size, None), comm=self.comm)

    def pseudo_gradient(self, x: Profile, out: Profile) -> None:
        """out ← P(x). Where a CVaR has a kink, that is one of its subgradients."""
        stacked, linearisations = vectors.stack(x), self._built.linearisations
        if linearisations is not None:
            linearisations.sharpen(stacked)
        scenarios = self._built.at().scenarios if linearisations is None else linearisations.at(stacked)
        if all(map(risk.is_neutral, scenarios.risks)):
            vectors.unstack(scenarios.gradient(stacked), out)
            return
        by_player = zip(scenarios.risks, scenarios.costs.values(stacked).T, strict=True)
        weights = np.transpose([risk.weights(measure, costs, scenarios.weights) for measure, costs in by_player])
        vectors.unstack(scenarios.cost_gradient(stacked) + scenarios.costs.gradient(stacked, weights), out)

    def apply(self, x: Profile, out: Vec) -> None:
        constrained = self._linear_parts.constrained
        with parallel.shared_failure(self.comm):
            responses = np.asarray(constrained.responses(vectors.stack(x)))
        kernels.expand(constrained.whole, responses, self._by_sample(out.array_w))

    def apply_adjoint(self, y: Vec, out: Profile) -> None:
        constrained = self._linear_parts.constrained
        loads = np.empty(constrained.shape)
        kernels.collect(constrained.whole, self._by_sample(y.array), loads)
        with parallel.summed(self.comm, self._model.controls.size) as sums:
            constrained.pull_back(loads, sums)
        vectors.unstack(sums, out)

    def project(self, y: Vec) -> None:
        _, _, constrained, scenarios = self._linear_parts
        if self._allows_breaches():
            tail_projection.project(constrained.whole, scenarios, self._by_sample(y.array))
        else:
            kernels.project(constrained.whole, self._by_sample(y.array))

    def prox(self, player: int, x: Vec, step: float) -> None:
        controls, own = self._model.controls, self._model.controls.blocks[player]
        box = self._built.control_bounds[:, own] * controls.root_mass[own]
        x.array[:] = prox(x.array_r, box, step * controls.sparsity[own])

    def objectives(self, x: Profile) -> np.ndarray:
        return cast(np.ndarray, self._internals().inspector.costs(x).objectives)

    def gram(self, x: Profile, out: Profile) -> None:
        stacked, constrained = vectors.stack(x), self._linear_parts.constrained
        with parallel.summed(self.comm, stacked.size) as sums:
            if stacked.any():
                constrained.gram(stacked, sums)
        vectors.unstack(sums, out)

    def cooperative(self) -> "PDEGame":
        """The game in which one planner minimises the sum of all objectives, under the same constraints. Collective.

        It shares this game's factors. Its results still have a strategy and an objective for each player.
        """
        return variant(self, self._built.cooperative())

    @property
    def _linear_parts(self) -> Discretisation:
        """Those behind A and K."""
        if (cause := self._built.difficulties().get(Difficulty.NONLINEAR_CONSTRAINT)) is not None:
            raise InputError(f"this game's shared constraint has no linear map A and no fixed set K, since {cause}")
        return self._built.at()

    def _allows_breaches(self) -> bool:
        return any(map(risk.allows_breaches, risks_of(self._model)[1]))

    def _by_sample(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._model.constraints.size)

    def _create_slack(self) -> Slack:
        return Slack(self) if self._allows_breaches() else FusedSlack(self._linear_parts.constrained)

    def _internals(self) -> Internals:
        built = self._built
        return Internals(
            FunctionExchange(built, self.comm),
            PDEInspector(self, built, self._setup_solves),
            self._create_slack,
            scenarios=built.at().scenarios if built.linearisations is None else None,
            linearisations=built.linearisations,
        )


def parts_of(game: PDEGame) -> Discretised:
    """For the package's own use. It is no method, since those are public."""
    return game._built  # noqa: SLF001


def discretisation(game: PDEGame, x: np.ndarray | None = None) -> Discretisation:
    """A nonlinear game's is its linearisation at the stacked strategies x, and is collective."""
    return parts_of(game).at(x)


def variant(game: PDEGame, built: Discretised) -> PDEGame:
    """A game of the same sizes, with other parts."""
    other = copy.copy(game)
    other._built = built  # noqa: SLF001
    return other


def _check_arguments(samples: Any, memory_budget: Any) -> None:
    if not isinstance(samples, Samples):
        raise InputError(f"samples must be a fegame.Samples or None, not a {type(samples).__name__}")
    if memory_budget is not None:
        checks.nonnegative("memory_budget", memory_budget)
