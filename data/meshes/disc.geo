// The unit disc. For cells about 1/8 wide: gmsh -2 -clmin 0.125 -clmax 0.125 disc.geo -o disc_8.msh
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Curve(1) = {1};
Physical Surface(1) = {1};
