"""Cuts a mesh into straight cells whose corners are a Lagrange space's nodes.

Any viewer then shows a Function's own nodal values, whatever its degree and that of the geometry.
"""

from itertools import permutations, product

import numpy as np
from dolfinx import fem
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fegame import compat

# In the order of VTK and XDMF. A square has the first four.
_BOX_CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])


def subcells(space: fem.FunctionSpace) -> np.ndarray:
    """Node numbers, as cells × pieces of a cell × corners of a piece."""
    topology, degree = space.mesh.topology, space.ufl_element().degree
    cut = _cut_box if topology.cell_name() in ("quadrilateral", "hexahedron") else _cut_simplex
    pieces = cut(topology.dim, degree)
    lattice, positions = np.unique(pieces.reshape(-1, topology.dim), axis=0, return_inverse=True)
    # Above degree 2, an element's nodes are only near the lattice.
    _, nodes = linear_sum_assignment(cdist(lattice / degree, compat.interpolation_points(space), "sqeuclidean"))
    return space.dofmap.list[:, nodes[positions.reshape(pieces.shape[:2])]]


def _cut_box(dim: int, degree: int) -> np.ndarray:
    origins = np.array(list(product(range(degree), repeat=dim)))
    return origins[:, None] + _BOX_CORNERS[: 2**dim, :dim]


def _cut_simplex(dim: int, degree: int) -> np.ndarray:
    """Freudenthal's subdivision: the walks across the lattice's cubes that stay in a₁ ≥ a₂ ≥ a₃, sheared back."""
    steps = np.eye(dim, dtype=int)
    walks = np.array(
        [
            np.cumsum([origin, *steps[list(order)]], axis=0)
            for origin in product(range(degree), repeat=dim)
            for order in permutations(range(dim))
        ]
    )
    pieces = -np.diff(walks, axis=2, append=0)
    return pieces[(pieces >= 0).all(axis=(1, 2))]
