"""The potential at ε = 0: each parcel has a Laguerre cell of the basin, of its own mass.

- `placement` lays the parcels out. A geopotential's are a staggered lattice in the basin, moved to
  its cells' centroids. A density's are a sunflower's spiral for one hump in a closed 2-D basin, and
  otherwise bins. If some bins are faint, finer ones are grouped into parcels that suit the density.
- `diagram` cuts each cell by its last neighbours and theirs, and certifies the whole. Threads take
  64 cells at a time. Every MPI rank has all the labels, and cuts its share of the cells.
- `newton` finds ψ by damped Newton, from a guess that is right to first order and has the last
  move's second order. A move that fails is halved, and after five halvings the cells are found
  afresh.
- `linear` solves by PETSc's conjugate gradients: with old Cholesky factors in 2-D, which ranks do
  not share, and in 3-D with Jacobi's preconditioner, from a mix of the last solutions.
- `potential` has the adjoint. The cells' response is symmetric, so each solve costs one more
  diagram.

The kernel, `cells.c`, is C and not numba because it is quicker to run and to compile, and Firedrake
already needs a C compiler.
"""
