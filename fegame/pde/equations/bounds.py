"""The bounds of the state and of the controls, as two rows of nodal values: the lower and the upper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fegame.errors import InputError
from fegame.pde.declared.naming import place
from fegame.pde.declared.player import Player
from fegame.pde.declared.regions import Region
from fegame.pde.equations.inputs import Inputs, SystemPart
from fegame.pde.equations.nodal import nodal_field

ROUNDING = 1e-14
"""Bounds that touch may cross by this share of the largest one."""


def unbounded(size: int) -> np.ndarray:
    return np.repeat([[-np.inf], [np.inf]], size, axis=1)


def state_bounds(
    bounds: tuple[Any, Any], space: fem.FunctionSpace, region: Region, inputs: Inputs
) -> SystemPart[np.ndarray]:
    """At every node of the mesh. They differ between samples also if some have no weight, for those have no bounds."""
    in_region, size = _in_region("state_bounds", bounds, space, region, inputs), space.dofmap.index_map.size_local

    def evaluate() -> np.ndarray:
        values = unbounded(size)
        values[:, region.nodes] = in_region()
        return values

    everywhere = SystemPart(evaluate, in_region.random)
    lifted_somewhere = bool(inputs.table.weightless) and any(bound is not None for bound in bounds)
    return SystemPart(everywhere, in_region.random or lifted_somewhere)


def control_bounds(
    players: Sequence[Player], space: fem.FunctionSpace, regions: Sequence[Region], inputs: Inputs
) -> SystemPart[np.ndarray]:
    """For the stacked nodal values of the controls."""
    parts = [
        _in_region(f"players[{i}].bounds", player.bounds, space, region, inputs)
        for i, (player, region) in enumerate(zip(players, regions, strict=True))
    ]
    return SystemPart(lambda: np.hstack([part() for part in parts]), any(part.random for part in parts))


def _in_region(
    name: str, bounds: tuple[Any, Any], space: fem.FunctionSpace, region: Region, inputs: Inputs
) -> SystemPart[np.ndarray]:
    """Each node keeps the tightest value that it has in the region."""

    def side(bound: Any, absent: float) -> SystemPart[np.ndarray]:
        field = absent if bound is None else bound
        return inputs.part(nodal_field(name, field, space, region, greatest=absent < 0), field)

    lower, upper = side(bounds[0], -np.inf), side(bounds[1], np.inf)

    def evaluate() -> np.ndarray:
        values = np.array([lower(), upper()])
        if not ((values[0] < np.inf) & (values[1] > -np.inf)).all():
            raise InputError(f"{name} are NaN, or infinite on the wrong side")
        if (values[0] > values[1]).any():
            crossed = values[0] - values[1] > ROUNDING * np.abs(values[np.isfinite(values)]).max()
            if crossed.any():
                point = space.tabulate_dof_coordinates()[region.nodes[np.argmax(crossed)], : space.mesh.geometry.dim]
                raise InputError(f"{name} are crossed at {place(point)}")
            values[0] = values.min(axis=0)
        return values

    return SystemPart(evaluate, lower.random or upper.random)
