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


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether a condition numbers its nodes as `space` does. DOLFINx hands out its space unwrapped."""
    own, other = (getattr(each, "_cpp_object", each) for each in (bc.function_space, space))
    return own.mesh is other.mesh and np.array_equal(own.dofmap.map(), other.dofmap.map())


def boundary_values(bc: fem.DirichletBC) -> np.ndarray:
    """The numbers of the Constant or Function behind a condition, which DOLFINx also hands out unwrapped."""
    return bc.g.x.array if hasattr(bc.g, "x") else bc.g.value
