"""The mesh tags behind measures, in regions and in forms. DOLFINx lets a tag select nothing in silence."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh

from fegame import compat
from fegame.errors import InputError

ENTITY_NAMES = {"cell": "cell", "exterior_facet": "boundary facet", "interior_facet": "interior facet"}
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}
_UNTAGGED = ("everywhere", "otherwise")


def dimension(kind: str, domain: mesh.Mesh) -> int:
    """Of the entities of a kind of integral. Any that is not listed is over vertices."""
    return domain.topology.dim - _CODIMENSIONS.get(kind, domain.topology.dim)


def all_entities(kind: str, domain: mesh.Mesh) -> np.ndarray:
    """All that an integral of this kind can reach."""
    topology, dim = domain.topology, dimension(kind, domain)
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind == "exterior_facet":
        return mesh.exterior_facet_indices(topology)
    return np.setdiff1d(entities, mesh.exterior_facet_indices(topology)) if kind == "interior_facet" else entities


def is_tagged(owner: ufl.Measure | ufl.Integral) -> bool:
    return not (isinstance(owner.subdomain_id(), str) and owner.subdomain_id() in _UNTAGGED)


def tags_of(owner: ufl.Measure | ufl.Integral, forms: Sequence[ufl.Form]) -> Any:
    """The owner's mesh tags, or else those of the first integral of its kind that has any."""
    owners = [owner, *(integral for form in forms for integral in form.integrals_by_type(owner.integral_type()))]
    return next((each.subdomain_data() for each in owners if each.subdomain_data() is not None), None)


def tagged_entities(name: str, owner: ufl.Measure | ufl.Integral, tags: Any, domain: mesh.Mesh) -> np.ndarray:
    """Those that have one of the owner's tags, and that its kind of integral reaches."""
    kind = owner.integral_type()
    dim = dimension(kind, domain)
    if getattr(tags, "dim", None) != dim:
        found = f"those of its measure have dimension {tags.dim}" if hasattr(tags, "dim") else "its measure has none"
        raise InputError(f"{name} needs mesh tags of dimension {dim}, but {found}; pass them as subdomain_data=tags")
    if not compat.tags_belong_to(tags, domain):
        raise InputError(f"{name} has the tags of another mesh")
    _require_present(name, owner, tags.values)
    return np.intersect1d(all_entities(kind, domain), tags.indices[np.isin(tags.values, owner.subdomain_id())])


def with_checked_tags(
    name: str, form: ufl.Form, others: Sequence[ufl.Form], domain: mesh.Mesh
) -> tuple[ufl.Form, list[str]]:
    """The form with the same tags on all its integrals of a kind, as DOLFINx needs it, and what to warn of."""
    if any(integral.ufl_domain() != domain.ufl_domain() for integral in form.integrals()):
        raise InputError(f"{name} integrates over another mesh than that of its test function")
    integrals, doubts = [], []
    for kind in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        tagged = [integral for integral in form.integrals_by_type(kind) if is_tagged(integral)]
        tags = _common_tags(name, tagged, [form, *others]) if tagged else None
        doubts += _check_integrals(name, tagged, tags, domain)
        integrals += [integral.reconstruct(subdomain_data=tags) for integral in form.integrals_by_type(kind)]
    return ufl.Form(integrals), doubts


def _common_tags(name: str, tagged: list[ufl.Integral], forms: Sequence[ufl.Form]) -> Any:
    given = [integral.subdomain_data() for integral in tagged if integral.subdomain_data() is not None]
    tags = given[0] if given else tags_of(tagged[0], forms)
    if tags is None:
        raise InputError(f"{name} integrates over a tag, but no measure has subdomain_data=tags for it")
    if not all(_same_tags(tags, other) for other in given):
        entity = ENTITY_NAMES.get(tagged[0].integral_type(), "entity")
        raise InputError(
            f"{name} uses two different tag objects for its {entity} integrals, but DOLFINx takes one for each kind "
            "of integral in a form; put all the tags in one mesh.meshtags, and build the measures from that"
        )
    return tags


def _same_tags(first: Any, second: Any) -> bool:
    if first is second or not (hasattr(first, "dim") and hasattr(second, "dim")):
        return first is second
    same_entities = compat.tags_belong_to(first, second) and first.dim == second.dim
    return same_entities and all(np.array_equal(getattr(first, a), getattr(second, a)) for a in ("indices", "values"))


def _check_integrals(name: str, tagged: list[ufl.Integral], tags: Any, domain: mesh.Mesh) -> list[str]:
    """UFL splits `f * ds((1, 2))` into two integrals. As in a region, one of them may lie off the boundary."""
    reached: dict[Any, list[bool]] = defaultdict(list)
    empty = []
    for integral in tagged:
        if np.min(integral.subdomain_id()) < 0:
            raise InputError(
                f"{name} integrates over the tag {np.min(integral.subdomain_id())}, but the form compiler misreads "
                "negative tags; renumber them, or use the dx, ds and dS of what fegame.read_mesh returns"
            )
        if isinstance(tags, list):  # DOLFINx also takes pairs of a tag and its integration entities.
            _require_present(name, integral, np.array([tag for tag, entities in tags if len(entities)]))
            continue
        reached[integral.integrand()].append(tagged_entities(name, integral, tags, domain).size > 0)
        if not reached[integral.integrand()][-1]:
            empty.append(integral)
    messages = []
    for integral in empty:
        entity, other = ("boundary", "dS") if integral.integral_type() == "exterior_facet" else ("interior", "ds")
        messages.append(f"{name} is empty for the tag {integral.subdomain_id()}: it has no {entity} facet; use {other}")
        if not any(reached[integral.integrand()]):
            raise InputError(messages[-1])
    return messages


def _require_present(name: str, owner: ufl.Measure | ufl.Integral, values: np.ndarray) -> None:
    if missing := np.setdiff1d(owner.subdomain_id(), values).tolist():
        present = np.array2string(np.unique(values), separator=", ", threshold=20, formatter={"all": str})
        raise InputError(f"{name} is empty for the tag {missing[0]}; the tags are {present}")
