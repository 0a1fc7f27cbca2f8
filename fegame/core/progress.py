"""What a run records of each iteration."""

import math
from typing import NamedTuple


class KKTResidual(NamedTuple):
    """The four parts of the paper's η_KKT."""

    primal: float
    """η_p: the distance of A x and x from their admissible copies z₁ and z₂."""
    dual: float
    """η_d: ‖P(x) + Aᵀλ₁ + λ₂‖."""
    shared: float
    """η_I1: the complementarity of z₁ and λ₁."""
    own: float
    """η_I2: the complementarity of z₂ and λ₂."""

    @property
    def largest(self) -> float:
        # The built-in max() would pass over a NaN.
        return math.nan if math.isnan(sum(self)) else max(self)


class Progress(NamedTuple):
    """One entry of a result's history, and the argument of a callback."""

    iteration: int
    error: float
    """What the method compares with its tolerance."""
    kkt: KKTResidual
    beta: float | None = None
    """The weight of the proximal term, where the method has one."""

    @property
    def kkt_residual(self) -> float:
        return self.kkt.largest
