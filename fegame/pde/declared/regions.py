"""Parts of the mesh: sets of cells, or of boundary facets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fegame.errors import InputError
from fegame.pde.declared import tags
from fegame.pde.declared.naming import describe


@dataclass(frozen=True, eq=False)
class Region:
    measure: ufl.Measure
    entities: np.ndarray
    """Its cells or facets, in ascending order."""
    nodes: np.ndarray
    """The degrees of freedom of its cells or facets, in ascending order."""
    key: tuple[int, bytes]
    """Equal for equal regions, however they were given."""
    quadrature_degree: int | None
    """What the user's measure asked for."""


def find_region(name: str, given: Any, space: fem.FunctionSpace, forms: Sequence[ufl.Form]) -> Region:
    """Resolve None, a marker function or a measure. A measure without tags borrows those of `forms`."""
    domain = space.mesh
    measures = _measures(given)
    kinds = {measure.integral_type() for measure in measures} or {"cell"}
    if kinds not in ({"cell"}, {"exterior_facet"}):
        raise InputError(f"{name} must be a measure of cells (dx) or of boundary facets (ds)")
    (kind,) = kinds
    dim, entities = tags.dimension(kind, domain), tags.all_entities(kind, domain)
    if measures:
        entities = np.unique(np.concatenate([_selected(name, measure, domain, forms) for measure in measures]))
    elif given is not None:
        entities = entities[_marked(name, given, mesh.compute_midpoints(domain, dim, entities).T)]
    entities = _not_empty(name, kind, entities).astype(np.int32)

    # Every region gets the tag 1, so that all of them share their compiled forms.
    own_tags = mesh.meshtags(domain, dim, entities, np.ones_like(entities))
    degrees = [measure.metadata().get("quadrature_degree") for measure in measures]
    return Region(
        measure=ufl.Measure(kind, domain=domain, subdomain_data=own_tags, subdomain_id=1),
        entities=entities,
        nodes=np.unique(fem.locate_dofs_topological(space, dim, entities)),
        key=(dim, entities.tobytes()),
        quadrature_degree=max((degree for degree in degrees if degree is not None), default=None),
    )


def _measures(given: Any) -> list[ufl.Measure]:
    if isinstance(given, ufl.measure.MeasureSum):
        # UFL has no public way to the terms of a sum.
        return [measure for term in given._measures for measure in _measures(term)]  # noqa: SLF001
    return [given] if isinstance(given, ufl.Measure) else []


def _marked(name: str, marker: Any, midpoints: np.ndarray) -> np.ndarray:
    if not callable(marker) or isinstance(marker, ufl.core.expr.Expr):
        raise InputError(f"{name} must be None, a marker function or a UFL measure, not {describe(marker)}")
    marked = np.asarray(marker(midpoints))
    if marked.dtype != bool or marked.shape not in ((), midpoints.shape[1:]):
        raise InputError(f"the marker function of {name} must return one boolean for each point")
    return np.broadcast_to(marked, midpoints.shape[1])


def _selected(name: str, measure: ufl.Measure, domain: mesh.Mesh, forms: Sequence[ufl.Form]) -> np.ndarray:
    kind = measure.integral_type()
    if measure.ufl_domain() not in (None, domain.ufl_domain()):
        raise InputError(f"{name} is a measure on another mesh")
    if not tags.is_tagged(measure):
        return tags.all_entities(kind, domain)
    return _not_empty(name, kind, tags.tagged_entities(name, measure, tags.tags_of(measure, forms), domain))


def _not_empty(name: str, kind: str, entities: np.ndarray) -> np.ndarray:
    if entities.size == 0:
        raise InputError(f"{name} is empty: it holds no {tags.ENTITY_NAMES[kind]}")
    return entities
