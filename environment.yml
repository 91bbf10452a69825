# Python, PETSc, MPI and the compilers. Firedrake has no conda package, so a second command builds it,
# and adds the other Python packages of setup/requirements.lock. `./run` does both. By hand:
#
#     conda env create -f environment.yml
#     conda activate sglib
#     setup/install.sh
name: sglib
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11.17
  - pip=26.2.1
  # Python packages that are linked to the libraries below. They have the lock's versions.
  - mpi4py=4.1.2
  - numpy=2.4.6
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - hdf5=2.2.0
  - libcholmod=5.3.1
  - libopenblas=0.3.34
  - mumps-mpi=5.8.2
  - openmpi=5.0.11
  # Firedrake compiles its kernels as it runs. GCC 15 gets some wrong: see docs/install.md.
  - gcc=14.4.0
  - gfortran=14.4.0
  - gxx=14.4.0
  - sysroot_linux-64=2.28
  - cmake=4.4.4
  - ninja=1.13.2
  - pkg-config=0.29.2
variables:
  PYTHONNOUSERSITE: "1" # or packages in ~/.local would take the place of these
