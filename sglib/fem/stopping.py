"""When SNES stops. The test is the same in any unit of length, and about any origin.

PETSc's own is not. It compares the residual with the first, in which the misfit of ψ's mean grows
as the square of the distance from the origin. And it compares the step with the solution, which
holds that mean too, and mixes ψ with the pure numbers σ and λ.
"""

import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from . import forms, geometry
from .kernels import assembler

_ROUNDING = 1e-5  # a step so small that leaves the residual no lower is rounding error
_FLAT = 0.01  # D²ψ is a pure number, which the wind sets against 1. It counts as at least this
_Reason = PETSc.SNES.ConvergedReason


class FullNewtonTest:
    """A convergence test for the unknown z, in which PETSc's tolerances have these meanings.

    - `rtol` is the residual over the first, less that one's row for the mean.
    - `stol` is the step's norm in H², with the mesh's size for the unit of length, over D²ψ's norm.
    """

    def __init__(self, z: fd.Function):
        space = z.function_space()[0]
        mesh = space.mesh()
        dim = mesh.geometric_dimension
        self._comm = mesh.comm
        self._unknowns = space.dof_dset.size * space.block_size  # this rank's, before λ
        self._step = fd.Function(z.function_space())
        self._first = math.inf
        self._last = math.inf

        area = fd.Constant(geometry.size(mesh) ** 2)
        psi_step, hessian_step = forms.psi_and_hessian(fd.split(self._step)[0], dim)
        _, hessian = forms.psi_and_hessian(fd.split(z)[0], dim, geometry.background(mesh))
        dx = ufl.dx(mesh, degree=2)
        step_squared = ufl.inner(hessian_step, hessian_step) + (psi_step / area) ** 2
        one = fd.TestFunction(z.function_space()[1].collapse())
        self._step_squared = assembler(step_squared * one * dx)
        self._size_squared = assembler((ufl.inner(hessian, hessian) + _FLAT**2) * one * dx)

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        residual = norms[2]
        rtol, atol, stol, _ = snes.getTolerances()
        has_fallen = residual < self._last
        self._last = residual
        if residual < atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration == 0:
            own = snes.getFunction()[0].array_r[: self._unknowns]
            self._first = math.sqrt(self._comm.allreduce(np.vdot(own, own)))
            return _Reason.ITERATING
        if residual <= rtol * self._first:
            return _Reason.CONVERGED_FNORM_RELATIVE

        with self._step.dat.vec_wo as vector:
            snes.getSolutionUpdate().copy(vector)
        allowed = stol if has_fallen else max(stol, _ROUNDING)
        if self._step_squared() <= allowed**2 * self._size_squared():
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.ITERATING
