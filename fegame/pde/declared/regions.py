"""Parts of the mesh: sets of cells, or of boundary facets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fegame import compat
from fegame.errors import InputError
from fegame.pde.equations.forms import tags_of


@dataclass(frozen=True, eq=False)
class Region:
    measure: ufl.Measure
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
    cell_dim = domain.topology.dim
    dim = cell_dim if kind == "cell" else cell_dim - 1
    domain.topology.create_entities(dim)
    domain.topology.create_connectivity(dim, cell_dim)
    if kind == "cell":
        entities = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    else:
        entities = mesh.exterior_facet_indices(domain.topology)

    if measures:
        tagged = [_tagged(name, measure, entities, domain, dim, forms) for measure in measures]
        entities = np.intersect1d(entities, np.concatenate(tagged)).astype(np.int32)
    elif given is not None:
        entities = entities[_marked(name, given, mesh.compute_midpoints(domain, dim, entities).T)]
    if entities.size == 0:
        raise InputError(f"{name} is empty: it holds no {'cell' if kind == 'cell' else 'boundary facet'}")

    # Every region gets the tag 1, so that all of them share their compiled forms.
    tags = mesh.meshtags(domain, dim, entities, np.ones_like(entities))
    return Region(
        measure=ufl.Measure(kind, domain=domain, subdomain_data=tags, subdomain_id=1),
        nodes=np.unique(fem.locate_dofs_topological(space, dim, entities)),
        key=(dim, entities.tobytes()),
        quadrature_degree=measures[0].metadata().get("quadrature_degree") if measures else None,
    )


def _measures(given: Any) -> list[ufl.Measure]:
    if isinstance(given, ufl.measure.MeasureSum):
        return [measure for term in given._measures for measure in _measures(term)]
    return [given] if isinstance(given, ufl.Measure) else []


def _marked(name: str, marker: Any, midpoints: np.ndarray) -> np.ndarray:
    if not callable(marker) or isinstance(marker, ufl.core.expr.Expr):
        raise InputError(f"{name} must be None, a marker function or a UFL measure, not {marker!r}")
    marked = np.asarray(marker(midpoints))
    if marked.dtype != bool or marked.shape not in ((), midpoints.shape[1:]):
        raise InputError(f"the marker function of {name} must return one boolean for each point")
    return np.broadcast_to(marked, midpoints.shape[1])


def _tagged(
    name: str, measure: ufl.Measure, everywhere: np.ndarray, domain: mesh.Mesh, dim: int, forms: Sequence[ufl.Form]
) -> np.ndarray:
    if measure.ufl_domain() not in (None, domain.ufl_domain()):
        raise InputError(f"{name} is a measure on another mesh")
    if measure.subdomain_id() == "everywhere":
        return everywhere
    tags = tags_of(measure.integral_type(), measure, forms)
    if getattr(tags, "dim", None) != dim:
        raise InputError(f"{name} needs mesh tags of dimension {dim}: build its measure with subdomain_data=tags")
    if not compat.tags_belong_to(tags, domain):
        raise InputError(f"{name} has the tags of another mesh")
    wanted = np.atleast_1d(measure.subdomain_id())
    if missing := np.setdiff1d(wanted, tags.values).tolist():
        raise InputError(f"{name} is empty for the tag {missing[0]}; the tags are {np.unique(tags.values).tolist()}")
    return tags.indices[np.isin(tags.values, wanted)]
