"""The polyhedron of the players' bounds and of those linear rows that have turned out to matter.

Each side of a row is one inequality, numbered 2 row for the upper bound and 2 row + 1 for the lower. With the row a of
length ‖a‖ and the sign s = ±1 of the side, it reads  s a x / ‖a‖ ≤ s bound / ‖a‖.
"""

import numpy as np
import scipy.sparse

from fegame.core.explicit import Explicit, Matrix
from fegame.core.selection import worst_and_spread
from fegame.methods.many_rows.projection import ROUNDING, Projection

LEAST_BATCH, BATCH_PER_UNKNOWN = 200, 2
"""How many inequalities one look at all rows may add. Fewer would need more looks, and more would slow each step."""


class WorkingRows:
    """Serial. The bounds are part of the polyhedron, so that its vertices are exact too."""

    def __init__(self, explicit: Explicit) -> None:
        self._explicit = explicit
        lower, upper = explicit.box
        self._batch = max(LEAST_BATCH, BATCH_PER_UNKNOWN * lower.size)
        identity = scipy.sparse.eye_array(lower.size, format="csr")
        limits = np.append(upper, -lower)
        bounded = np.flatnonzero(np.isfinite(limits))
        normals = scipy.sparse.vstack([identity, -identity], format="csr")[bounded]
        self.project = Projection(
            normals if scipy.sparse.issparse(explicit.matrix) else normals.toarray(), limits[bounded]
        )
        self._bound_count, self._inequalities = bounded.size, np.empty(0, dtype=int)

    def add_for_start(self, multiplier: np.ndarray) -> None:
        """The rows that carry the most of a multiplier, and some from all over, which give the polyhedron its shape."""
        explicit = self._explicit
        is_finite = np.isfinite(np.column_stack([explicit.upper, explicit.lower]).ravel())
        carried = np.outer(multiplier * explicit.row_units, (1, -1)).ravel()
        self._add(worst_and_spread(np.where(is_finite, carried, 0), self._batch))
        self._add(worst_and_spread(is_finite.astype(float), self._batch))

    def add_breached(self, x: np.ndarray, size: float) -> float:
        """Look at all rows, and add some that x breaches. Returns the largest such breach, as a distance.

        x is a projection onto the polyhedron so far, of a point of this `size`.
        """
        explicit = self._explicit
        image = explicit.matrix @ x
        breaches = np.maximum(image - explicit.upper, explicit.lower - image) / explicit.row_units
        breaches[breaches <= 2 * ROUNDING * size] = 0
        held = self._inequalities // 2
        breaches[held[self._side(image, held) == self._inequalities % 2]] = 0
        rows = worst_and_spread(breaches, self._batch)
        self._add(2 * rows + self._side(image, rows))
        return float(breaches.max())

    def multiplier(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that bind in the last projection, and their multipliers in the game's own units and signs."""
        numbers, values = self.project.multipliers()
        shared = numbers >= self._bound_count
        rows, factors = self._rows_and_factors(self._inequalities[numbers[shared] - self._bound_count])
        return rows, factors * values[shared]

    def _side(self, image: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (image[rows] < self._explicit.lower[rows]).astype(int)

    def _add(self, inequalities: np.ndarray) -> None:
        explicit, new = self._explicit, np.setdiff1d(inequalities, self._inequalities)
        if new.size:
            rows, factors = self._rows_and_factors(new)
            normals: Matrix = scipy.sparse.diags_array(factors) @ explicit.matrix[rows]
            self.project.add_rows(normals, factors * np.where(factors > 0, explicit.upper[rows], explicit.lower[rows]))
            self._inequalities = np.append(self._inequalities, new)

    def _rows_and_factors(self, inequalities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factor is s / ‖a‖."""
        rows, sides = np.divmod(inequalities, 2)
        return rows, (1 - 2 * sides) / self._explicit.row_units[rows]
