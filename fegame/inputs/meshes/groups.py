"""Groups, which may overlap and have any number or none, as DOLFINx tags, which may not."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from numbers import Integral

import numpy as np
from dolfinx import mesh

from fegame.core.checks import describe
from fegame.errors import InputError
from fegame.inputs.meshes.mesh_file import Group

STRAY = -1  # stands for an element of the file that is not part of the mesh
_TAG_RANGE = np.iinfo(np.int32)


class Groups:
    """The groups of cells or of facets. Each combination of groups that occurs has a tag of its own.

    `tags` keeps the file's numbers where it can. `measure_tags` is the same object unless one of them is negative:
    the form compiler takes -1 for "everywhere" and refuses the others, so there they have a spare positive number.
    """

    def __init__(self, domain: mesh.Mesh, dim: int, members: dict[Group, np.ndarray], names: dict[int, str]) -> None:
        self.kind = "cell" if dim == domain.topology.dim else "facet"
        self._members = members
        self._names: dict[Group, str] = {number: name for number, name in names.items()}

        combinations: list[tuple[Group, ...]] = [()]
        combination_of = np.zeros(domain.topology.index_map(dim).size_local, int)
        for group, entities in members.items():
            entities = entities[entities != STRAY]
            before, which = np.unique(combination_of[entities], return_inverse=True)
            combination_of[entities] = len(combinations) + which
            combinations += [(*combinations[index], group) for index in before]

        tagged = np.flatnonzero(combination_of).astype(np.int32)
        occurring, which = np.unique(combination_of[tagged], return_inverse=True)
        combinations = [combinations[index] for index in occurring]
        numbers, measure_numbers = _number(combinations)
        self._measure_tag_of = dict(zip(combinations, measure_numbers, strict=True))
        self.tags = self.measure_tags = mesh.meshtags(domain, dim, tagged, np.array(numbers, np.int32)[which])
        if measure_numbers != numbers:
            self.measure_tags = mesh.meshtags(domain, dim, tagged, np.array(measure_numbers, np.int32)[which])

    def tags_of(self, groups: Sequence[Group]) -> tuple[int, ...]:
        """The values that `measure_tags` has on these groups."""
        found = {each for group in groups for each in self._find(group)}
        return tuple(
            sorted(tag for combination, tag in self._measure_tag_of.items() if found.intersection(combination))
        )

    def entities_of(self, groups: Sequence[Group]) -> np.ndarray:
        return self.measure_tags.indices[np.isin(self.measure_tags.values, self.tags_of(groups))]

    def _find(self, group: Group) -> list[Group]:
        if isinstance(group, bool) or not isinstance(group, str | Integral):
            raise InputError(
                f"a group is a name or a number, each given as an argument of its own, not {describe(group)}"
            )
        found = [each for each in self._members if group in (each, self._names.get(each))]
        if not found:
            raise InputError(f"the mesh has no {self.kind} group {group!r}; its {self.kind} groups are: {self}")
        if any(STRAY in self._members[each] for each in found):
            raise InputError(
                f"group {group!r} holds elements that are not sides of any cell; "
                "in Gmsh, embed them in the domain, and put all of the domain in physical groups"
            )
        return found

    def __str__(self) -> str:
        ordered = sorted(self._members, key=lambda group: (isinstance(group, int), group))
        labels = (f"{self._names[each]!r} ({each})" if each in self._names else repr(each) for each in ordered)
        return ", ".join(labels) or "none"


def _number(combinations: list[tuple[Group, ...]]) -> tuple[list[int], list[int]]:
    """Each combination's tag, and its tag in measures.

    A group's own number goes to the entities that only it holds, or to all of it if others do not divide it.
    """
    occurrences = Counter(group for combination in combinations for group in combination)
    usable = {group for group in occurrences if isinstance(group, int) and _TAG_RANGE.min <= group <= _TAG_RANGE.max}
    largest = max(usable | {0})
    first_spare = largest + 1 if largest + len(combinations) <= _TAG_RANGE.max else 1
    spare = (number for number in count(first_spare) if number not in usable)
    tags = []
    for combination in combinations:
        numbered = [group for group in combination if isinstance(group, int) and group in usable]
        own = [group for group in numbered if len(combination) == 1 or occurrences[group] == 1]
        tags.append(min(own, key=lambda number: (number < 0, number)) if own else next(spare))
    return tags, [tag if tag >= 0 else next(spare) for tag in tags]
