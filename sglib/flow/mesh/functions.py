"""The user's Functions, in the user's coordinates, from the states that are solved for."""

from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.forms import psi_and_hessian
from ...fem.geometry import background
from ...fem.tape.blocks import Map
from ...fem.unknowns import Unknowns
from ...fem.values import fill, owned
from ...model.basins import Box
from ...model.scaling import Scaling
from ..value import Value
from .nodes import Nodes
from .states import NodalStates


class MeshFunctions:
    """The user's mesh and spaces share their numbering with those that are solved on."""

    names = ("psi", "alpha", "sigma")

    def __init__(
        self,
        scaling: Scaling,
        box: Box,
        unknowns: Unknowns,
        states: NodalStates,
        alpha_nodes: Nodes,
    ):
        self._scaling = scaling
        self._box = box
        self._unknowns = unknowns
        self._states = states
        self.mesh = unknowns.mesh
        if not scaling.is_identity:
            X = self.mesh.coordinates
            X = fill(fd.Function(X.function_space()), scaling.labels(owned(X)))
            self.mesh = fd.Mesh(X, name="user")
        self.real_space = fd.FunctionSpace(self.mesh, "R", 0)
        self.alpha_space, self.psi_space, self._state_space = (
            fd.FunctionSpace(self.mesh, space.ufl_element())
            for space in (alpha_nodes.space, unknowns.psi_space, unknowns.state_space)
        )

    def require_a_density(self, alpha0: object) -> None:
        if not isinstance(alpha0, fd.Function) or alpha0.function_space() != self.alpha_space:
            raise InputError("alpha0 must be a Function on this simulation's density_space")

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
        if not self._unknowns.is_mixed:
            return psi_and_hessian(self._scaled_psi(state, 0.0), dim, background(self.mesh))[1]
        part = Map(self._unknowns.state, lambda seed, _: [np.append(seed, 0.0)], is_linear=True)
        copy = Value(lambda: self._state_space).compute(part, state)
        return psi_and_hessian(copy.function, dim)[1]

    def _scaled_psi(self, state: Value, offset: np.ndarray | float) -> fd.Function:
        factor = self._scaling.scale**2
        outward = Map(
            lambda state: factor * self._unknowns.psi(state) + offset,
            lambda seed, _: [self._unknowns.with_psi(factor * seed)],
            is_linear=True,
        )
        return Value(lambda: self.psi_space, "psi").compute(outward, state).function

    @cached_property
    def _plane(self) -> np.ndarray | float:
        if self._scaling.is_identity:
            return 0.0
        flat = np.zeros((self._box.dim,) * 2)
        plane = self._scaling.plane(self._states.nodes.coordinates)
        return self._unknowns.psi(self._states.of(plane, flat))
