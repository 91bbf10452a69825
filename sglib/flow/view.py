"""The flow in the user's coordinates, while it is solved in those of a `Frame`."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..model.frame import Frame
from ..numerics.assembly import fill, owned
from ..numerics.nodal import NodalValues
from ..transport.carrier import Sample
from .blocks import CopyBlock, PsiBlock


class UserView:
    """The user's mesh and spaces. They share their numbering with those that are solved on."""

    def __init__(self, frame: Frame, nodal: NodalValues):
        self.frame, self._nodal, self._inner = frame, nodal, nodal.spaces
        self.mesh = nodal.spaces.mesh
        if not frame.is_identity:
            inner = self.mesh.coordinates
            points = frame.origin + frame.scale * owned(inner)
            self.mesh = fd.Mesh(fill(fd.Function(inner.function_space()), points), name="user")
        self.alpha_space, self.psi_space, self._state_space = (
            fd.FunctionSpace(self.mesh, space.ufl_element())
            for space in (self._inner.alpha, self._inner.psi, self._inner.state)
        )

    def psi(self, state: fd.Function) -> Expr:
        """A Function, unless the box is periodic: ψ is then a Function plus a quadratic."""
        frame, box = self.frame, self._inner.domain
        block = PsiBlock(frame.scale**2, 0.0 if box.periodic else self._plane)
        psi = block.apply(fd.Function(self.psi_space, name="psi"), state)
        if not box.periodic:
            return psi
        X = fd.SpatialCoordinate(self.mesh) - fd.Constant(frame.origin)
        return psi + fd.dot(X, fd.dot(self._inner.bowl, X) / 2 + fd.Constant(frame.tilt))

    def sigma(self, state: fd.Function) -> Expr:
        """D²ψ is the same in both frames. Without ψ's plane, it has no large terms to cancel."""
        block = CopyBlock() if self._inner.mixed else PsiBlock(self.frame.scale**2, 0.0)
        copy = block.apply(fd.Function(self._state_space), state)
        return self._inner.unknowns(copy)[1]

    @cached_property
    def _plane(self) -> np.ndarray | float:
        if self.frame.is_identity:
            return 0.0
        X, dim = self._inner.psi_nodes.coordinates, self._inner.dim
        return self._inner.psi_part(self._nodal.state_of(self.frame.plane(X), np.zeros((dim, dim))))

    def sample(self, sample: Sample) -> Sample:
        frame, box = self.frame, self._inner.domain
        if box.periodic:
            sample = replace(sample, gradient=sample.gradient + box.wraps[:, None] * sample.X)
        if frame.is_identity:
            return sample
        return replace(
            sample,
            X=frame.origin[:, None] + frame.scale * sample.X,
            gradient=frame.tilt[:, None] + frame.scale * sample.gradient,
            mass=frame.scale**self._inner.dim * sample.mass,
        )
