"""Write this folder's meshes again. Needs the gmsh and meshio packages."""

from contextlib import chdir
from math import pi
from pathlib import Path

import gmsh
import meshio

HERE = Path(__file__).parent


def save(name, version=4.1, binary=False, **options):
    for option, value in {"MshFileVersion": version, "Binary": binary, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    with chdir(HERE):  # an .inp file records the path that it was given
        gmsh.write(name)
    for option in options:
        gmsh.option.setNumber(f"Mesh.{option}", 0)


def within(dim, low, high):
    box = [*(x - 1e-3 for x in low), *(x + 1e-3 for x in high)]
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]


def begin(name, size):
    gmsh.model.add(name)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    return gmsh.model.occ


def room():
    """[0, 3] x [0, 1] in two parts that meet at x = 1, and a point that is no part of it."""
    occ = begin("room", 1)
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 2, 1))])
    occ.addPoint(9, 9, 9)
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    save("room_no_groups.msh")
    for dim, number, name, low, high in [
        (2, 1, "heater", (0, 0, 0), (1, 1, 0)),
        (2, 2, "living room", (1, 0, 0), (3, 1, 0)),
        (1, 1, "heater", (0, 0, 0), (0, 1, 0)),
        (1, 5, "Fußboden", (0, 0, 0), (3, 0, 0)),
        (1, 6, "door", (1, 0, 0), (1, 1, 0)),
    ]:
        gmsh.model.addPhysicalGroup(dim, within(dim, low, high), number, name)
    save("room_2.2.msh", 2.2)
    meshio.write(HERE / "room_meshio.xdmf", meshio.read(HERE / "room_2.2.msh", "gmsh"), data_format="XML")
    gmsh.model.addPhysicalGroup(2, within(2, (0, 0, 0), (3, 1, 0)), 3)
    gmsh.model.addPhysicalGroup(1, within(1, (0, 0, 0), (0, 1, 0)) + within(1, (3, 0, 0), (3, 1, 0)), 7, "ends")
    for version in (2.2, 4.1):
        save(f"room_{version}.msh", version)
        save(f"room_{version}_binary.msh", version, binary=True)
    save("room_everything.msh", SaveAll=1, SaveParametric=1)
    save("room.inp", SaveGroupsOfNodes=1)
    save("room.med", SaveAll=1)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(2)
    save("room_partitioned.msh", 2.2)
    save("room_piece.msh", 2.2, PartitionSplitMeshFiles=1)
    (HERE / "room_piece_2.msh").unlink()


def quarter(name, dim, recombine):
    """A quarter of the ring 1 < r < 2, in 3D of height 1, with curved cells."""
    occ = begin(name, 9)
    ring = occ.revolve([(1, occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0)))], 0, 0, 0, 0, 0, 1, pi / 2)
    if dim == 3:
        occ.extrude([ring[1]], 0, 0, 1)
    occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 2 if gmsh.model.getType(1, curve) == "Line" else 4)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
        if recombine:
            gmsh.model.mesh.setRecombine(2, surface)
    if dim == 3 and recombine:
        gmsh.model.mesh.setTransfiniteVolume(1)
    gmsh.model.addPhysicalGroup(dim, [1], 1, "ring")
    gmsh.model.addPhysicalGroup(dim - 1, within(dim - 1, (0, 0, 0), (1, 1, 1)), 2, "inner")
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(2)
    save(f"{name}.msh", binary=dim == 3)
    if name != "ring_hexahedron":
        save(f"{name}.inp")
    if not recombine:
        save(f"{name}.med")


def rod():
    occ = begin("rod", 1)
    occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(3, 0, 0))
    occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1], 1, "rod")
    gmsh.model.addPhysicalGroup(0, [2], 2, "tip")
    gmsh.model.mesh.generate(1)
    gmsh.model.mesh.setOrder(2)
    save("rod.msh")
    save("rod.inp", SaveGroupsOfNodes=1)
    save("rod.med")


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    room()
    rod()
    quarter("ring_triangle", 2, recombine=False)
    quarter("ring_quadrilateral", 2, recombine=True)
    quarter("ring_tetrahedron", 3, recombine=False)
    quarter("ring_hexahedron", 3, recombine=True)
