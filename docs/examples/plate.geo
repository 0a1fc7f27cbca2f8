// A plate with a bore and a chip. To mesh it: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.08;

Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1.35, 0.5, 0, 0.2};
Rectangle(3) = {0.5, 0.3, 0, 0.4, 0.4};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{3, 4}; Delete;}{}

// Gmsh saves only what is in a group, so "plate" holds every surface.
Physical Surface("plate") = Surface{:};
Physical Surface("chip") = {3};
Physical Curve("left") = Curve In BoundingBox{-0.01, -0.01, -1, 0.01, 1.01, 1};
Physical Curve("bore") = Curve In BoundingBox{1.1, 0.25, -1, 1.6, 0.75, 1};
