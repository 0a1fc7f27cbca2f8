"""A built game's parts, as they are at given strategies. Only a nonlinear game's depend on those."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fegame.core.difficulties import Difficulties, Difficulty
from fegame.core.linearisations import Linearisations
from fegame.core.scenarios import Scenarios
from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples
from fegame.pde.equations import identity
from fegame.pde.equations.linear_model import LinearModel
from fegame.pde.equations.model import Model
from fegame.pde.equations.problem import Problem
from fegame.pde.nonlinear.identity import NonlinearFingerprint
from fegame.pde.nonlinear.linearisations import GameLinearisations
from fegame.pde.nonlinear.linearised import Linearised
from fegame.pde.nonlinear.model import NonlinearModel
from fegame.pde.nonlinear.sample_model import SampleModel
from fegame.pde.nonlinear.stationary import Stationary
from fegame.pde.nonlinear.trajectories import Trajectories
from fegame.pde.stepping.model import SteppedModel
from fegame.pde.sweeps.constrained import Constrained, constrained_of
from fegame.pde.sweeps.convexity import require_convex
from fegame.pde.sweeps.ensemble import Ensemble
from fegame.pde.sweeps.scenarios import scenarios_of


class Discretisation(NamedTuple):
    """The parts of a built game, for the package's plots, files and certificates."""

    model: Model
    ensemble: Ensemble
    constrained: Constrained
    scenarios: Scenarios


class Discretised(ABC):
    """Its methods are collective, but for those of a linear game that only hand out its parts."""

    model: Model | SampleModel
    samples: Samples
    identity: identity.Fingerprint
    control_bounds: np.ndarray  # of the unscaled values
    is_cooperative = False
    linearisations: Linearisations | None = None

    @abstractmethod
    def at(self, x: np.ndarray | None = None) -> Discretisation:
        """Exact at x, and valid until the next call. Without x, only what is linear in the game is right."""

    def for_samples(self, samples: Samples, x: np.ndarray) -> Discretisation:
        """Like `at`, with a model that can assemble these samples."""
        return self.at(x)

    @abstractmethod
    def cooperative(self) -> "Discretised": ...

    @abstractmethod
    def own_solves(self) -> int:
        """Not collective."""

    def difficulties(self) -> Difficulties:
        """Beside those of the risks. Not collective."""
        return {}


class Linear(Discretised):
    def __init__(self, parts: Discretisation, fingerprint: identity.Fingerprint) -> None:
        self._parts = parts
        self.model = parts.model
        self.samples = parts.ensemble.samples
        self.identity = fingerprint
        self.control_bounds = parts.ensemble.control_bounds
        self.is_cooperative = parts.scenarios.cooperative

    def at(self, x: np.ndarray | None = None) -> Discretisation:
        return self._parts

    def cooperative(self) -> "Linear":
        model, ensemble, constrained, competing = self._parts
        scenarios = scenarios_of(constrained, cooperative=True, units=competing.units)
        require_convex(ensemble, scenarios, model.problem.surely_convex)
        return Linear(self._parts._replace(scenarios=scenarios), self.identity)

    def own_solves(self) -> int:
        return self._parts.ensemble.operators.solves


class Nonlinear(Discretised):
    linearisations: GameLinearisations

    def __init__(self, linearised: Linearised) -> None:
        self._linearised, self.model, self.samples = linearised, linearised.model, linearised.samples
        self.identity = NonlinearFingerprint(linearised.model, self.samples, linearised.comm)
        self.control_bounds = linearised.control_bounds
        self.linearisations = GameLinearisations(linearised, cooperative=False)
        problem = self.model.problem
        kind = Difficulty.NONLINEAR_CONSTRAINT if problem.beyond_linear_constraints() else Difficulty.CURVED_COST
        self._difficulties = {kind: str(problem.beyond_linear_quadratic())}

    def at(self, x: np.ndarray | None = None) -> Discretisation:
        if x is not None:
            self._linearised.sharpen(x)
        tangent = self._linearised.at(x, may_slide=x is None)
        scenarios = self.linearisations.at(tangent.x)
        return Discretisation(tangent.ensemble.model, tangent.ensemble, tangent.constrained, scenarios)

    def for_samples(self, samples: Samples, x: np.ndarray) -> Discretisation:
        parts = self.at(x)
        return parts if samples is self.samples else parts._replace(model=self._linearised.for_fresh_samples(x))

    def cooperative(self) -> "Nonlinear":
        variant = copy.copy(self)
        variant.is_cooperative = True
        variant.linearisations = GameLinearisations(self._linearised, cooperative=True)
        return variant

    def own_solves(self) -> int:
        return self._linearised.own_solves

    def difficulties(self) -> Difficulties:
        return self._difficulties


def model_of(problem: Problem) -> Model | SampleModel:
    if problem.beyond_linear_quadratic() is None:
        return LinearModel(problem) if problem.schedule is None else SteppedModel(LinearModel(problem))
    return (Stationary if problem.schedule is None else Trajectories)(NonlinearModel(problem))


def require_same_samples(model: Model | SampleModel, samples: Samples, comm: MPI.Comm) -> None:
    if isinstance(model, SampleModel):
        identity.require_same_samples(model, samples, comm, NonlinearFingerprint(model, samples, comm))
    else:
        identity.require_same_samples(model, samples, comm, identity.LinearFingerprint(model, samples, comm))


def build(
    model: Model | SampleModel, samples: Samples, comm: MPI.Comm, options: dict[str, Any], budget: float | None
) -> Discretised:
    """A linear game's samples are solved at once. A nonlinear game's wait for the strategies at which a run starts."""
    if isinstance(model, SampleModel):
        return Nonlinear(Linearised(model, samples, comm, options, budget))
    fingerprint = identity.LinearFingerprint(model, samples, comm)
    with model.reporting_to(fingerprint.note):
        ensemble = Ensemble(model, samples, comm, options, budget)
    with parallel.shared_failure(comm):
        constrained = constrained_of(ensemble)
    scenarios = scenarios_of(constrained)
    model.controls.require_uncrossed(ensemble.control_bounds)
    require_convex(ensemble, scenarios, model.problem.surely_convex)
    return Linear(Discretisation(model, ensemble, constrained, scenarios), fingerprint)
