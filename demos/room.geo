// An L-shaped room with a pillar, in metres. To mesh it: gmsh -2 room.geo
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.2;
Mesh.MeshSizeFromCurvature = 18;

// The outline, anticlockwise, with the ends of two windows.
x[] = {0, 1, 3, 7, 7, 7, 7, 3.5, 3.5, 0};
y[] = {0, 0, 0, 0, 0.7, 2.3, 3, 3, 6, 6};
For i In {0:9}
  Point(i + 1) = {x[i], y[i], 0};
EndFor
For i In {1:10}
  Line(i) = {i, i % 10 + 1};
EndFor
Curve Loop(1) = {1:10};

Circle(11) = {3.6, 1.6, 0, 0.35};
Curve Loop(2) = {11};

// Three heated patches of floor.
Rectangle(2) = {0.6, 0.5, 0, 1.8, 1.4};
Rectangle(3) = {4.9, 0.6, 0, 1.5, 1.8};
Rectangle(4) = {0.8, 4, 0, 1.9, 1.4};
Plane Surface(1) = {1, 2, 3, 4, 5};

Physical Surface("floor") = {1};
Physical Surface("desk") = {2};
Physical Surface("sofa") = {3};
Physical Surface("bed") = {4};
Physical Curve("walls") = {1, 3, 4, 6:10};
Physical Curve("windows") = {2, 5};
