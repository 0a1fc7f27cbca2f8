"""Turns the user's forms into the matrices and vectors of any one sample. Nothing here communicates."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fegame import compat
from fegame.errors import InputError
from fegame.pde.declared.player import Player, check_field
from fegame.pde.declared.regions import Region, find_region
from fegame.pde.declared.samples import Input, Samples, label, storage
from fegame.pde.equations import forms
from fegame.pde.equations.controls import Controls, lumped, mass_matrix
from fegame.pde.equations.dirichlet import Dirichlet

T = TypeVar("T")

QUADRATURE_DEGREE = 8
"""The least degree for a target or gain that is an expression, and so need not be a polynomial."""


@dataclass
class System:
    """One sample: its state is `boundary` + `operator`⁻¹ (`load` + `control` x)."""

    operator: np.ndarray  # the entries on the Dirichlet pattern
    load: np.ndarray
    boundary: np.ndarray
    control: scipy.sparse.csr_array
    target_loads: np.ndarray  # ∫ target v over each player's observed region
    target_norms: np.ndarray  # ∫ target² there
    state_bounds: np.ndarray  # lower and upper, at each node
    control_bounds: np.ndarray  # lower and upper, for the stacked nodal values


class Term(Generic[T]):
    """A part of the system. Unless a random input stands in it, every sample gets the same object."""

    def __init__(self, evaluate: Callable[[], T], random: bool) -> None:
        self.evaluate, self.random = evaluate, random
        self.value: T | None = None

    def __call__(self) -> T:
        if self.random or self.value is None:
            self.value = self.evaluate()
        return self.value


class Model:
    """No term may refer to the model: in a cycle, it would stay in memory until a full collection."""

    def __init__(
        self,
        *,
        operator: Any,
        source: Any,
        bcs: Any,
        players: Sequence[Player],
        state_bounds: tuple[Any, Any],
        state_region: Any,
        random_inputs: list[Input],
    ) -> None:
        self.space = space = forms.state_space(operator)
        source, bcs = forms.checked_source(source, space), forms.checked_bcs(bcs, space)
        self.players, self.random_inputs = players, random_inputs
        self._inputs = [compat.boundary_values(bc) for bc in bcs]
        self._forms = [operator] if source is None else [operator, source]
        self._listener: Callable[[int, System], None] | None = None
        self._masses: dict[tuple[int, bytes], scipy.sparse.csr_array] = {}

        self.root_mass = np.sqrt(lumped(self._mass(self._region("the mesh", None))))
        self.size = self.root_mass.size
        regions = [self._region(f"players[{i}].region", player.region) for i, player in enumerate(players)]
        observed = [self._region(f"players[{i}].observed", player.observed) for i, player in enumerate(players)]
        self.controls = Controls(space, players, regions, [self._mass(region) for region in regions])
        self.observed_masses = [self._mass(region) for region in observed]

        assemble_operator = forms.operator_assembler(forms.with_shared_tags("operator", operator, self._forms), space)
        self._assemblers = [assemble_operator]
        self.dirichlet = dirichlet = Dirichlet(bcs, assemble_operator())
        self.boundary = Term(lambda: _finite("bcs", dirichlet.values()), self._is_random(self._inputs))
        self.operator = self._term(lambda: _finite("operator", assemble_operator().data.copy()), operator)
        self.source = self._source_term(source)
        self.control = self._control_term(regions)
        self.targets = self._target_term(observed)
        self.state_bounds = self._bounds_term(
            "state_bounds", state_bounds, self._region("state_region", state_region).nodes
        )
        self.control_bounds = self._control_bounds_term(regions)

        for position, key in enumerate(random_inputs):
            if not any(np.may_share_memory(storage(key), used) for used in self._inputs):
                raise InputError(f"{label(key, position)} is not used by any form, condition, target, gain or bound")
        self._inputs = list({array.ctypes.data: array for array in self._inputs}.values())
        self._values_at_start = [array.copy() for array in self._inputs]

    @contextmanager
    def borrowed_inputs(self) -> Iterator[None]:
        """Surrounds calls of `assemble`. Inputs get their values at the game's building, then the user's again."""
        users_values = [array.copy() for array in self._inputs]
        try:
            self._set_inputs(self._values_at_start)
            yield
        finally:
            self._set_inputs(users_values)
            for assembler in self._assemblers:
                assembler.release()

    @contextmanager
    def reporting_to(self, listener: Callable[[int, System], None]) -> Iterator[None]:
        """Inside, the listener sees each sample that is assembled."""
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    def assemble(self, samples: Samples, sample: int) -> System:
        samples._load(sample)
        with naming_sample(sample):
            entries, boundary = self.operator(), self.boundary()
            target_loads, target_norms = self.targets()
            system = System(
                operator=self.dirichlet.operator(entries),
                load=self.dirichlet.load(entries, self.source(), boundary),
                boundary=boundary,
                control=self.control(),
                target_loads=target_loads,
                target_norms=target_norms,
                state_bounds=self.state_bounds(),
                control_bounds=self.control_bounds(),
            )
        if self._listener is not None:
            self._listener(sample, system)
        return system

    def tracking_costs(self, states: np.ndarray, target_loads: np.ndarray, target_norms: np.ndarray) -> np.ndarray:
        """½ ∫ (y − target)² for each row of states and each player. The targets come once, or once a row."""
        squares = np.array([((mass @ states.T).T * states).sum(axis=1) for mass in self.observed_masses]).T
        return (squares + target_norms) / 2 - (target_loads @ states[:, :, None])[:, :, 0]

    def nodal_values(self, name: str, field: Any) -> np.ndarray:
        """Of a number, an expression or a Function, which may come from another game on an equal mesh."""
        check_field(name, field)
        if isinstance(field, fem.Function) and field.function_space != self.space:
            same_nodes = np.array_equal(_coordinates(field.function_space), self.coordinates)
            if same_nodes:
                return field.x.array
        return forms.interpolator(name, field, self.space, 0.0)()

    def place(self, node: int) -> str:
        """Names a node in a message."""
        return _place(self.coordinates[node])

    @cached_property
    def coordinates(self) -> np.ndarray:
        return _coordinates(self.space)

    def _source_term(self, source: ufl.Form | None) -> Term[np.ndarray]:
        if source is None:
            return self._term(partial(np.zeros, self.size))
        assemble = forms.vector_assembler("source", forms.with_shared_tags("source", source, self._forms), self.size)
        return self._term(lambda: _finite("source", assemble()), source)

    def _control_term(self, regions: list[Region]) -> Term[scipy.sparse.csr_array]:
        trial, test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        assemblers = {}
        for i, (player, region) in enumerate(zip(self.players, regions, strict=True)):
            name = f"players[{i}].gain"
            gain = forms.as_expression(name, player.gain, self.space)
            assemblers[name] = forms.matrix_assembler(name, gain * trial * test * self._measure(region, gain))
        self._assemblers += assemblers.values()
        keep_free = scipy.sparse.diags_array(self.dirichlet.free.astype(float))
        unscale = scipy.sparse.diags_array(1 / self.controls.root_mass)

        def evaluate() -> scipy.sparse.csr_array:
            blocks = []
            for (name, assemble), region in zip(assemblers.items(), regions, strict=True):
                blocks.append(assemble()[:, region.nodes])
                _finite(name, blocks[-1].data)
            return scipy.sparse.csr_array(keep_free @ scipy.sparse.hstack(blocks) @ unscale)

        return self._term(evaluate, *(player.gain for player in self.players))

    def _target_term(self, observed: list[Region]) -> Term[tuple[np.ndarray, np.ndarray]]:
        def of_player(name: str, given: Any, region: Region) -> Term[tuple[np.ndarray, float]]:
            target = forms.as_expression(name, given, self.space)
            measure = self._measure(region, target)
            load = forms.vector_assembler(name, target * ufl.TestFunction(self.space) * measure, self.size)
            norm = forms.compile_form(name, target**2 * measure)
            return self._term(lambda: (_finite(name, load()), fem.assemble_scalar(norm)), given)

        terms = [of_player(f"players[{i}].target", p.target, observed[i]) for i, p in enumerate(self.players)]

        def evaluate() -> tuple[np.ndarray, np.ndarray]:
            loads, norms = zip(*(term() for term in terms), strict=True)
            return np.array(loads), np.array(norms)

        return Term(evaluate, any(term.random for term in terms))

    def _bounds_term(self, name: str, bounds: tuple[Any, Any], nodes: np.ndarray) -> Term[np.ndarray]:
        space, size = self.space, self.size
        lower = forms.interpolator(name, bounds[0], space, -np.inf)
        upper = forms.interpolator(name, bounds[1], space, np.inf)

        def evaluate() -> np.ndarray:
            values = np.repeat([[-np.inf], [np.inf]], size, axis=1)
            values[:, nodes] = lower()[nodes], upper()[nodes]
            if not ((values[0] < np.inf) & (values[1] > -np.inf)).all():
                raise InputError(f"{name} are NaN, or infinite on the wrong side")
            # Bounds that touch may cross by rounding.
            crossed = values[0] - values[1] > 1e-14 * np.abs(values[np.isfinite(values)]).max(initial=0)
            if crossed.any():
                raise InputError(f"{name} are crossed at {_place(_coordinates(space)[np.argmax(crossed)])}")
            values[0] = values.min(axis=0)
            return values

        return self._term(evaluate, *bounds)

    def _control_bounds_term(self, regions: list[Region]) -> Term[np.ndarray]:
        terms = [
            (self._bounds_term(f"players[{i}].bounds", player.bounds, region.nodes), region.nodes)
            for i, (player, region) in enumerate(zip(self.players, regions, strict=True))
        ]
        random = any(term.random for term, _ in terms)
        return Term(lambda: np.hstack([term()[:, nodes] for term, nodes in terms]), random)

    def _term(self, evaluate: Callable[[], T], *symbols: Any) -> Term[T]:
        arrays = [storage(found) for found in forms.inputs_of(*symbols)]
        self._inputs += arrays
        return Term(evaluate, self._is_random(arrays))

    def _is_random(self, arrays: list[np.ndarray]) -> bool:
        return any(np.may_share_memory(storage(key), array) for key in self.random_inputs for array in arrays)

    def _set_inputs(self, values: list[np.ndarray]) -> None:
        for array, value in zip(self._inputs, values, strict=True):
            array[...] = value

    def _region(self, name: str, given: Any) -> Region:
        return find_region(name, given, self.space, self._forms)

    def _mass(self, region: Region) -> scipy.sparse.csr_array:
        """Equal regions get the same object."""
        if region.key not in self._masses:
            self._masses[region.key] = mass_matrix(self.space, region)
        return self._masses[region.key]

    def _measure(self, region: Region, field: Any) -> ufl.Measure:
        degree = region.quadrature_degree
        if degree is None and not isinstance(field, fem.Constant | fem.Function):
            degree = max(QUADRATURE_DEGREE, 2 * self.space.ufl_element().degree + 4)
        return region.measure if degree is None else region.measure(degree=degree)


@contextmanager
def naming_sample(sample: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"in sample {sample}, {error}") from error.__cause__


def _coordinates(space: fem.FunctionSpace) -> np.ndarray:
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


def _place(point: np.ndarray) -> str:
    return f"x = ({', '.join(f'{coordinate:.6g}' for coordinate in point.round(12) + 0.0)})"


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"the values of {name} are NaN or infinite")
    return values
