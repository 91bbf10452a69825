"""The user's Functions, in the user's coordinates, to and from the arrays that are solved for."""

from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.forms import psi_and_hessian
from ..fem.geometry import background
from ..flow.blocks import CopyBlock, MapBlock
from ..flow.given import from_parcels, taken
from ..flow.inversion import Running
from ..flow.value import Value
from ..model.problem import Problem
from ..model.scaling import Scaling
from ..numerics.assembly import fill, owned
from ..numerics.lattice import Field
from ..numerics.parallel import dot, norm
from ..numerics.spaces import Spaces
from ..transport.carrier import Coupling


class MeshFunctions:
    """The user's mesh and spaces share their numbering with those that are solved on."""

    names = ("psi", "alpha", "sigma")

    def __init__(self, scaling: Scaling, spaces: Spaces, coupling: Coupling):
        self._scaling = scaling
        self._inner = spaces
        self._coupling = coupling
        self._motion = coupling.motion
        self._box = spaces.domain
        self._comm = spaces.comm
        self.mesh = spaces.mesh
        if not scaling.is_identity:
            X = self.mesh.coordinates
            X = fill(fd.Function(X.function_space()), scaling.labels(owned(X)))
            self.mesh = fd.Mesh(X, name="user")
        self.real_space = fd.FunctionSpace(self.mesh, "R", 0)
        self.alpha_space, self.psi_space, self._state_space = (
            fd.FunctionSpace(self.mesh, space.ufl_element())
            for space in (spaces.alpha, spaces.psi, spaces.state)
        )

    def get(self, name: str, stepper: Running) -> Expr:
        """One of `names`, at the present level."""
        return getattr(self, name)(stepper.now.alpha if name == "alpha" else stepper.now.psi)

    def alpha(self, density: Value) -> fd.Function:
        block = MapBlock(self._coupling.to_mesh, self._coupling.to_mesh_adjoint)
        return block.apply(fd.Function(self.alpha_space, name="alpha"), density.function)

    def psi(self, state: Value) -> Expr:
        """A Function, unless the box is periodic: ψ is then a Function plus a quadratic."""
        if not self._box.periodic:
            return self._scaled_psi(state, self._plane)
        X = fd.SpatialCoordinate(self.mesh) - fd.Constant(self._scaling.origin)
        slope = fd.elem_mult(fd.Constant(self._box.wraps / 2), X) + fd.Constant(
            self._scaling.basin_origin
        )
        return self._scaled_psi(state, 0.0) + fd.dot(X, slope)

    def sigma(self, state: Value) -> Expr:
        """D²ψ is the same in both coordinates. Without ψ's plane, no large terms need cancel."""
        dim = self._box.dim
        if not self._inner.mixed:
            return psi_and_hessian(self._scaled_psi(state, 0.0), dim, background(self.mesh))[1]
        copy = CopyBlock().apply(fd.Function(self._state_space), state.function)
        return psi_and_hessian(copy, dim)[1]

    def _scaled_psi(self, state: Value, offset: np.ndarray | float) -> fd.Function:
        factor = self._scaling.scale**2

        def adjoint(seed: np.ndarray, state: np.ndarray) -> np.ndarray:
            by_state = np.zeros_like(state)
            Spaces.psi_part(by_state)[:] = factor * seed
            return by_state

        block = MapBlock(lambda state: factor * Spaces.psi_part(state) + offset, adjoint)
        return block.apply(fd.Function(self.psi_space, name="psi"), state.function)

    @cached_property
    def _plane(self) -> np.ndarray | float:
        if self._scaling.is_identity:
            return 0.0
        inner = self._inner
        flat = np.zeros((self._box.dim,) * 2)
        plane = self._scaling.plane(inner.psi_nodes.coordinates)
        return inner.psi_part(inner.nodal.state_of(plane, flat))

    def field(self, function: fd.Function) -> Field:
        nodes = self._inner.alpha_nodes
        return nodes.gather(owned(function))

    @cached_property
    @no_annotations
    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        return self._coupling.initial_on_mesh()

    def carried(self, alpha0: fd.Function, problem: Problem) -> Value:
        """The user's density as the motion holds it."""
        coupling = self._coupling
        motion = self._motion
        scaling = self._scaling

        def from_mesh(values: np.ndarray) -> np.ndarray:
            if not np.isfinite(norm(self._comm, values)):
                raise InputError("alpha0 holds a value that is not finite")
            mass = dot(self._comm, self._inner.volumes, values) * scaling.scale**problem.dim
            problem.check_mass(mass, "scale alpha0 to match")
            return coupling.from_mesh(values)

        space = alpha0.function_space() if isinstance(alpha0, fd.Function) else None
        if space == self.alpha_space:
            block = MapBlock(from_mesh, coupling.from_mesh_adjoint)
            return taken(alpha0, block, coupling.given_space)
        if space == motion.space and motion.parcels(owned(alpha0)) is not None:
            return from_parcels(alpha0, problem, scaling, motion)
        raise InputError("alpha0 must be a Function on this simulation's density_space")
