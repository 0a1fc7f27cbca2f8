"""What the examination of a point yields, before it is judged."""

from dataclasses import dataclass

import numpy as np

from fegame.core.progress import KKTResidual


@dataclass
class Findings:
    error: float
    kkt: KKTResidual
    max_violation: float
    gains: np.ndarray
    stakes: np.ndarray  # what each gain is relative to
    monotonicity: float
    monotonicity_noise: float  # a modulus of at least minus this much may be zero
