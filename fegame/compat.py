"""Every difference between the supported versions of DOLFINx, 0.9 and 0.11."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def create_mesh(cells: np.ndarray, points: np.ndarray, element: Any) -> mesh.Mesh:
    """A whole mesh on this rank. The order of the arguments changed after 0.9, their names did not."""
    return mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=ufl.Mesh(element))


def interpolation_points(space: fem.FunctionSpace) -> np.ndarray:
    points = space.element.interpolation_points
    return points() if callable(points) else points
