"""`python neighbours.py FOLDER MODULE...` imports the modules in that order, and has each use its files."""

import importlib
import sys
from pathlib import Path


def with_fegame(folder):
    import numpy as np
    from diffusion import Diffusion, controls

    import fegame

    game = Diffusion().game()
    result = fegame.solve(game)
    result.save(folder / "result.h5")
    np.testing.assert_array_equal(controls(fegame.load(folder / "result.h5", game)), controls(result))
    result.export(folder / "result.xdmf")
    if "pyvista" in sys.modules:
        grid = sys.modules["pyvista"].read_meshio(folder / "result.xdmf")
        np.testing.assert_array_equal(grid[result.strategies[0].name], result.strategies[0].x.array)


def with_dolfinx(folder):
    from mpi4py import MPI

    from dolfinx import io, mesh

    import fegame

    with io.XDMFFile(MPI.COMM_SELF, folder / "square.xdmf", "w") as file:
        file.write_mesh(mesh.create_unit_square(MPI.COMM_SELF, 2, 3))
    with io.XDMFFile(MPI.COMM_SELF, folder / "square.xdmf", "r") as file:
        assert len(file.read_mesh().geometry.x) == 12
    assert len(fegame.read_mesh(folder / "square.xdmf").mesh.geometry.x) == 12


def with_meshio(folder):
    import meshio
    import numpy as np

    import fegame

    points = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 2.5)])
    for name in ("one.xdmf", "one.med", "one.exo"):
        meshio.write(folder / name, meshio.Mesh(points, [("tetra", [[0, 1, 2, 3]])]))
        np.testing.assert_array_equal(meshio.read(folder / name).points, points)
    assert fegame.read_mesh(folder / "one.xdmf").mesh.geometry.x.max() == 2.5


def with_gmsh(folder):
    import gmsh

    import fegame

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addRectangle(0, 0, 0, 3, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.write(str(folder / "strip.msh"))
    gmsh.finalize()
    assert fegame.read_mesh(folder / "strip.msh").mesh.geometry.x.max() == 3


def main(folder, *modules):
    for module in ("mpi4py.MPI", *modules):
        importlib.import_module(module)
    for use in (with_fegame, with_dolfinx, with_meshio, *[with_gmsh] * ("gmsh" in modules)):
        use(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
