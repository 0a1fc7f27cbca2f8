"""What a solve returns."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from fegame.core import compliance, notebook, vectors
from fegame.core.compliance import Compliance
from fegame.core.game import Game, Known, Point, checked_game, origin
from fegame.core.internals import internals, return_to
from fegame.core.progress import Progress
from fegame.core.vectors import Profile
from fegame.export import files
from fegame.mpi import runtime
from fegame.run.checkpoints import storage
from fegame.run.checkpoints.storage import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """What `solve` found. It is the same on every rank.

    Its methods are collective over the game's communicator. Reading its attributes, printing it and showing it in a
    notebook are not.

    Attributes:
        strategies: for each player, a Function that is zero outside its region. It is an array for a Constant, for
            point sources and in a game without a PDE. In a game in time it is a list of these, one a step.
        objectives: J_i for each player under its own risk, or None if the game does not define them.
        status: "converged", "max_iterations", "stalled", "diverged", "stopped" (by the callback) or "interrupted"
            (by a signal).
        method: the name of the method that ran.
        history: a `Progress` for each iteration.
        max_violation: the largest breach of a shared bound, at any node of any sample. A constraint with a risk
            allows some.
        violation_probability: the weight of the samples with a breach above 1e-6 of the root mean square of the
            bounded quantity.
        pde_solves: right-hand sides solved with any sample's operator, on all ranks, set-up included.
        sample_costs: samples × players: all that each player pays in each sample, with the cost and sparsity terms of
            its control. A player's risk measure of its column is its objective. None in a game without a PDE.
        constraints: a `Compliance` for each shared constraint of a PDE game, in the order of `multiplier`.
    """

    strategies: list[Any]
    objectives: np.ndarray | None
    status: str
    method: str
    history: list[Progress]
    max_violation: float
    violation_probability: float
    pde_solves: int
    _game: Game = field(repr=False)
    _record: Record = field(repr=False)
    sample_costs: np.ndarray | None = None
    constraints: tuple[Compliance, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the method reached its tolerance."""
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        """How many the method took."""
        return len(self.history)

    @property
    def kkt_residual(self) -> float:
        """The paper's η_KKT, on all samples."""
        return self.history[-1].kkt_residual if self.history else float("inf")

    @property
    def beta(self) -> float | None:
        """The final weight of the proximal term, where the method has one."""
        return self.history[-1].beta if self.history else None

    def state(self, sample: int = 0, step: int = -1) -> Any:
        """One sample's state as a Function. In a game without a PDE, the array A x.

        Args:
            sample: its index.
            step: in a game in time, it indexes the steps as in `strategies`: 0 is the first and -1 the last.
        """
        return internals(self._game).exchange.export_state(self._revisit(), sample, step)

    def multiplier(self, sample: int = 0, constraint: int = 0, step: int = -1) -> Any:
        """A constraint's multiplier in one sample. It is positive on an upper bound and negative on a lower one.

        Args:
            sample: its index.
            constraint: its index. `state_bounds` count first, if they are given.
            step: in a game in time, as for `state`. The multiplier is then a density in time too.

        Returns:
            A Function for a constraint at the nodes of a space, an array for one at points, and a number for a
            functional. Each is a density in the sample's weight, and the Function also in the lumped mass. Without a
            PDE, the array λ.
        """
        return internals(self._game).exchange.export_multiplier(self._record.point.multiplier, sample, constraint, step)

    def save(self, path: str | PathLike[str]) -> None:
        """Write an HDF5 file at `path`, for `fegame.load` or to be resumed as a checkpoint."""
        storage.Archive(path, self._game).write(self._record)

    def export(self, path: str | PathLike[str]) -> None:
        """Write the controls, and statistics of state and constraints, for ParaView.

        Args:
            path: NAME.xdmf. Its companions are written beside it.
        """
        files.export(self._game, self._revisit(), path, status=self.status)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw controls, state and constraints; in 3D, on slices.

        Args:
            path: where rank 0 saves the figure, in the format of its suffix. None saves nothing.

        Returns:
            A Matplotlib `Figure`, on every rank.
        """
        from fegame.plots.plot import plot  # Matplotlib takes long to import.

        return plot(self._game, self._revisit(), path, warning=self._warning())

    def animate(self, path: str | PathLike[str], *, seconds: float = 8) -> None:
        """Draw the steps of a game in time as an animation.

        Args:
            path: NAME.gif.
            seconds: about how long it lasts.
        """
        from fegame.plots.plot import animate

        animate(self._game, self._revisit(), path, seconds, warning=self._warning())

    def plot_costs(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the distribution of each player's cost, with its mean and tail.

        Args:
            path: as for `plot`.

        Returns:
            A Matplotlib `Figure`, on every rank.
        """
        from fegame.plots.plot import plot_costs

        return plot_costs(self._game, self.sample_costs, path, warning=self._warning())

    def _revisit(self) -> Profile:
        """The strategies, for a game that is back on their branch."""
        return_to(self._game, self._record.point)
        return self._record.point.strategies

    def _warning(self) -> str | None:
        if self.converged:
            return None
        return f"NOT CONVERGED ({self.status}): {self.method}, KKT residual {self.kkt_residual:.1e}"

    def _heading(self) -> str:
        ending = "converged" if self.converged else f"NOT CONVERGED ({self.status})"
        return f"Result: {ending} after {self.iterations} iterations of {self.method}"

    def _repr_html_(self) -> str:
        facts = {
            "KKT residual": f"{self.kkt_residual:.1e}",
            "max violation": f"{self.max_violation:.1e} (probability {self.violation_probability:.2%})",
        }
        if self.pde_solves:
            facts["PDE solves"] = f"{self.pde_solves:,}"
        tables = [notebook.facts(facts), notebook.by_constraint(self.constraints)]
        if self.objectives is not None:
            tables.insert(0, notebook.by_player({"objective": [f"{value:.6g}" for value in self.objectives]}))
        return notebook.card(self._heading(), tables, alarming=not self.converged)

    def __repr__(self) -> str:
        objectives = "not given" if self.objectives is None else ", ".join(f"{value:.6g}" for value in self.objectives)
        return (
            f"{self._heading()}\n"
            f"  objectives     {objectives}\n"
            f"  KKT residual   {self.kkt_residual:.1e}\n"
            f"  max violation  {self.max_violation:.1e} (probability {self.violation_probability:.2%})"
            + (compliance.report(self.constraints, 15) if compliance.any_allows_breaches(self.constraints) else "")
            + (f"\n  PDE solves     {self.pde_solves:,}" if self.pde_solves else "")
        )


def load(path: str | PathLike[str], game: Game) -> Result:
    """Read a saved result or a checkpoint of this game, on any number of ranks.

    Args:
        path: a file from `Result.save`, or from the `checkpoint` of `solve`.
        game: built as it was for that run. The file does not hold it.

    Returns:
        A `Result`.
    """
    with runtime.one_blas_thread():
        return summarise(game, storage.Archive(path, checked_game(game)).read())


def summarise(game: Game, record: Record) -> Result:
    return_to(game, record.point)
    x, inspector = record.point.strategies, internals(game).inspector
    costs, violation = inspector.costs(x), inspector.violation(x)
    return Result(
        strategies=internals(game).exchange.export_strategies(x),
        objectives=costs.objectives,
        status=record.status,
        method=record.method,
        history=record.history,
        max_violation=violation.largest,
        violation_probability=violation.probability,
        pde_solves=record.pde_solves,
        sample_costs=costs.by_sample,
        constraints=violation.constraints,
        _game=game,
        _record=record,
    )


def game_and_point(result: Result) -> tuple[Game, Point]:
    """What a result was made from, for the package's own use. It is no method, since those are public."""
    return result._game, result._record.point  # noqa: SLF001


def point_in(game: Game, given: Any) -> Point:
    """A result of this or a similar game, or bare strategies, as new vectors of `game`. A result brings its branch."""
    point, exchange = origin(game), internals(game).exchange
    if isinstance(given, Result):
        source, earlier = game_and_point(given)
        exchange.import_strategies(given.strategies, point.strategies)
        point.branch = _inherited_branch(game, earlier.branch, point.strategies)
        return_to(game, point)
        exchange.import_multiplier(source, earlier.multiplier, point.multiplier)
    elif given is not None:
        exchange.import_strategies(given, point.strategies)
    return point


def _inherited_branch(game: Game, branch: Known | None, strategies: Profile) -> Known | None:
    """The states of another game will do as first guesses, if it has as many samples and nodes."""
    linearisations, x = internals(game).linearisations, vectors.stack(strategies)
    if linearisations is None or branch is None:
        return None
    if not game.comm.allreduce(branch.states.shape == linearisations.branch_shape, op=MPI.LAND):
        return None
    return branch if branch.x.shape == x.shape else Known(x, branch.states)
