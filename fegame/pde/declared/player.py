"""A player of a PDE game."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from fegame.core import checks
from fegame.errors import InputError
from fegame.pde.declared.naming import describe

Field = Any
"""A number, a scalar UFL expression, a Constant or a Function."""


@dataclass(frozen=True, eq=False)
class Player:
    """Minimises ½ E ∫_observed (y − target)² + ∫_region (cost/2 u² + sparsity |u|) over its control u.

    Attributes:
        target: the state that it wants.
        cost: the weight of its control's squared L² norm.
        bounds: the lower and upper bound of its control; None is no bound.
        region: where it acts: None (everywhere), a marker function of the cells' midpoints, or a UFL measure.
        observed: where the state matters to it, given in the same way.
        gain: the factor with which its control enters the PDE.
        sparsity: the weight of its control's L¹ norm.
    """

    target: Field
    cost: float
    bounds: tuple[Field | None, Field | None] = (None, None)
    region: Any = None
    observed: Any = None
    gain: Field = 1
    _: KW_ONLY
    sparsity: float = 0

    def __post_init__(self) -> None:
        check_field("target", self.target)
        check_field("gain", self.gain)
        for name, weight in (("cost", self.cost), ("sparsity", self.sparsity)):
            if not isinstance(weight, Real):
                raise InputError(f"{name} must be a finite number, not {describe(weight)}")
            checks.nonnegative(name, weight)
        check_bounds("bounds", self.bounds)


def check_field(name: str, field: Field) -> None:
    if isinstance(field, Real):
        checks.number(name, field)
    elif not isinstance(field, ufl.core.expr.Expr):
        raise InputError(f"{name} must be a number, a UFL expression or a Function, not {describe(field)}")
    elif field.ufl_shape != () or field.ufl_free_indices:
        raise InputError(f"{name} must be scalar, but has the shape {field.ufl_shape}")
    elif extract_arguments(field):
        raise InputError(f"{name} must not contain a trial or test function")


def check_bounds(name: str, bounds: Any) -> None:
    if not isinstance(bounds, tuple | list | np.ndarray) or getattr(bounds, "ndim", 1) == 0 or len(bounds) != 2:
        raise InputError(f"{name} must be a pair (lower, upper), not {describe(bounds)}")
    lower, upper = bounds
    for bound, unbounded in ((lower, -math.inf), (upper, math.inf)):
        if bound is not None and not (isinstance(bound, Real) and bound == unbounded):
            check_field(name, bound)
    if isinstance(lower, Real) and isinstance(upper, Real) and float(lower) > float(upper):
        raise InputError(f"{name} are crossed: the lower bound {lower} exceeds the upper bound {upper}")
