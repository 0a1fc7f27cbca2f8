"""Physical groups, which may overlap, as DOLFINx tags, which may not."""

from collections.abc import Sequence
from itertools import count
from numbers import Integral

import numpy as np
from dolfinx import mesh

from fegame.errors import InputError

STRAY = -1  # stands for an element of the file that is not part of the mesh


class Groups:
    """The groups of cells or of facets. Each combination of groups that occurs has a tag of its own."""

    def __init__(self, domain: mesh.Mesh, dim: int, members: dict[int, np.ndarray], names: dict[int, str]) -> None:
        self.kind = "cell" if dim == domain.topology.dim else "facet"
        self._members, self._names = members, names

        combinations: list[tuple[int, ...]] = [()]
        combination_of = np.zeros(domain.topology.index_map(dim).size_local, int)
        for group, entities in members.items():
            entities = entities[entities != STRAY]
            before, which = np.unique(combination_of[entities], return_inverse=True)
            combination_of[entities] = len(combinations) + which
            combinations += [(*combinations[index], group) for index in before]

        tagged = np.flatnonzero(combination_of).astype(np.int32)
        occurring, which = np.unique(combination_of[tagged], return_inverse=True)
        self._tag_of = _number([combinations[index] for index in occurring])
        self.tags = mesh.meshtags(domain, dim, tagged, np.array(list(self._tag_of.values()), np.int32)[which])

    def tags_of(self, groups: Sequence[str | int]) -> tuple[int, ...]:
        numbers = {number for group in groups for number in self._find(group)}
        return tuple(sorted(tag for combination, tag in self._tag_of.items() if numbers.intersection(combination)))

    def entities_of(self, groups: Sequence[str | int]) -> np.ndarray:
        return self.tags.indices[np.isin(self.tags.values, self.tags_of(groups))]

    def _find(self, group: str | int) -> list[int]:
        if isinstance(group, bool) or not isinstance(group, str | Integral):
            raise InputError(f"a group is a name or a number, each given as an argument of its own, not {group!r}")
        numbers = [number for number in self._members if group in (number, self._names.get(number))]
        if not numbers:
            raise InputError(f"the mesh has no {self.kind} group {group!r}; its {self.kind} groups are: {self}")
        if any(STRAY in self._members[number] for number in numbers):
            raise InputError(
                f"group {group!r} holds elements that are not sides of any cell; "
                "in Gmsh, embed them in the domain, and put all of the domain in physical groups"
            )
        return numbers

    def __str__(self) -> str:
        labels = (f"{self._names[n]!r} ({n})" if n in self._names else str(n) for n in sorted(self._members))
        return ", ".join(labels) or "none"


def _number(combinations: list[tuple[int, ...]]) -> dict[tuple[int, ...], int]:
    """A group's own number goes to the entities that only it holds, or to all of it if others do not divide it."""
    occurrences = [group for combination in combinations for group in combination]
    unused = count(max(occurrences, default=0) + 1)
    tags = {}
    for combination in combinations:
        own = [group for group in combination if len(combination) == 1 or occurrences.count(group) == 1]
        tags[combination] = min(own) if own else next(unused)
    return tags
