"""Anderson acceleration of a fixed-point iteration u ← T(u) on PETSc vectors.

With the last images T(u_j) and residuals r_j = T(u_j) − u_j, the next point is Σ w_j T(u_j) for the weights that

    minimise ‖Σ w_j r_j‖² + DAMPING Σ w_j² ‖r_j‖²  subject to  Σ w_j = 1.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py.PETSc import COMM_SELF, Vec

from fegame.core import vectors
from fegame.mpi import parallel

DEPTH, LEAST_DEPTH = 60, 5
"""How many images are remembered. On an affine game with fewer unknowns than that, the acceleration is GMRES."""

BUDGET = 10**7
"""Entries of remembered iterates, over all ranks. A large game remembers fewer than `DEPTH`."""

DAMPING = 1e-10
"""Keeps the normal equations solvable when the residuals are dependent, as they become near the solution."""


class Anderson:
    """The last images T(u) and residuals T(u) − u. An array holds this rank's entries of the stacked `layout`."""

    def __init__(self, layout: list[Vec], comm: MPI.Comm) -> None:
        self.comm, self.sizes = comm, [vector.getLocalSize() for vector in layout]
        # A vector that every rank holds must count once in a sum over the ranks.
        self.shares = np.sqrt([vector.comm.size / comm.size for vector in layout])
        self.depth = min(max(BUDGET // sum(vector.size for vector in layout), LEAST_DEPTH), DEPTH)
        self.images, self.residuals = np.zeros((2, sum(self.sizes), self.depth))
        self.products, self.tally = np.zeros((self.depth, self.depth)), np.zeros(1)
        self.storage = [_view(self.tally, COMM_SELF), _view(self.products, COMM_SELF)]
        """All of the above as vectors on the same memory, in an order that no number of ranks changes."""
        for table in (self.images, self.residuals):
            for vector, own in zip(layout, vectors.slices(self.sizes), strict=True):
                self.storage.append(_view(table[own], vector.comm))

    def __len__(self) -> int:
        return min(int(self.tally[0]), self.depth)

    def forget(self) -> None:
        self.tally[0] = 0

    def remember(self, image: np.ndarray, residual: np.ndarray) -> None:
        self.tally[0] += 1
        last, used = self._last(), len(self)
        self.images[:, last], self.residuals[:, last] = image, residual
        products = parallel.total(self.comm, residual @ self.residuals[:, :used])
        self.products[last, :used] = self.products[:used, last] = products

    def weighted(self, difference: np.ndarray, weights: Sequence[float]) -> np.ndarray:
        """T(u) − u as a residual, in the norm with these weights for the vectors of the layout."""
        return difference * np.repeat(self.shares * weights, self.sizes)

    def improves(self, residual: np.ndarray) -> bool:
        squared = parallel.total(self.comm, np.array([residual @ residual]))[0]
        return bool(squared < self.products[self._last(), self._last()])

    def last_image(self) -> np.ndarray:
        return self.images[:, self._last()]

    def extrapolate(self) -> np.ndarray:
        """The affine combination of the images whose residuals combine to the least."""
        used, last = len(self), self.last_image()
        lengths = np.sqrt(self.products.diagonal()[:used])
        if not 0 < lengths.min() <= lengths.max() < math.inf:
            return last
        # The residuals span many orders of magnitude, so each is damped in proportion to itself.
        cosines = self.products[:used, :used] / np.outer(lengths, lengths) + DAMPING * np.eye(used)
        ratios = lengths.min() / lengths
        weights = ratios * np.linalg.solve(cosines, ratios)
        return last + (self.images[:, :used] - last[:, None]) @ (weights / weights.sum())

    def _last(self) -> int:
        return (int(self.tally[0]) - 1) % self.depth


def _view(array: np.ndarray, comm: MPI.Comm) -> Vec:
    return Vec().createWithArray(array.reshape(-1), size=(array.size, None), comm=comm)
