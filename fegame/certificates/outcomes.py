"""What some strategies lead to in each sample, from assembling and solving it anew."""

from typing import NamedTuple

import numpy as np

from fegame.mpi import parallel
from fegame.pde.declared.samples import Samples
from fegame.pde.discretised import Discretisation
from fegame.pde.sweeps.streaming import SolvedSample, stream


class Outcomes(NamedTuple):
    """In the user's units, and the same on every rank."""

    peaks: np.ndarray  # constraints × samples: the largest breach
    costs: np.ndarray  # samples × players: Z_mi, without what a player pays for its own control


def fresh_outcomes(parts: Discretisation, samples: Samples, x: np.ndarray) -> Outcomes:
    """Collective."""
    comm, starts = parts.scenarios.comm, [nodes.start for nodes in parts.scenarios.sections]
    own = parallel.share(len(samples), comm)
    table = np.empty((len(own), len(starts) + len(parts.scenarios.blocks)))

    def visit(sample: SolvedSample) -> None:
        peaks = np.maximum.reduceat(sample.breach, starts)
        costs = sample.system.costs(sample.state, x)
        table[sample.index - own.start] = *peaks, *costs

    stream(parts.model, parts.ensemble, samples, x, visit)
    peaks, costs = np.hsplit(np.concatenate(comm.allgather(table)), [len(starts)])
    return Outcomes(peaks.T, costs)
