"""The columns of a scenario table, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fegame.errors import InputError
from fegame.inputs.tables.names import Heading


@dataclass(frozen=True, eq=False)
class Column:
    """A column is converted only on demand, so that what is wrong in an unused one does no harm."""

    heading: Heading
    rows: Sequence[int]  # As the user numbers them.
    convert: Callable[[], np.ndarray]
    is_text: bool = False  # It holds labels or notes, not numbers.

    @cached_property
    def outcome(self) -> np.ndarray | InputError:
        """The numbers, or why there are none."""
        try:
            values = self.convert()
        except InputError as error:
            return error
        if not len(values):
            return InputError("the table has no rows")
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            return cell_error(self.rows[bad[0]], self.heading, f"{values[bad[0]]:g} is not a finite number")
        return values

    def numbers(self) -> np.ndarray:
        if isinstance(self.outcome, InputError):
            raise self.outcome
        return self.outcome


def cell_error(row: int, heading: Heading, problem: str) -> InputError:
    return InputError(f"row {row}, column {heading.text!r}: {problem}")
