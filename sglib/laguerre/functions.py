"""The user's Functions at ε = 0. None is made, and so no mesh, until it is asked for."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NoReturn

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, no_annotations
from ufl.core.expr import Expr

from ..errors import InputError
from ..flow.blocks import MapBlock
from ..flow.given import from_parcels
from ..flow.inversion import Inversion, Running
from ..flow.value import Value
from ..model.forcing import closing
from ..model.problem import Problem
from ..numerics.parallel import extremes, total
from ..transport.parcels import MASS


class ParcelFunctions:
    """The parcels' own are on the tape. ψ, α and σ are fitted to them, and are not."""

    names = ("psi", "alpha", "sigma", "labels", "places", "masses")

    def __init__(self, inversion: Inversion):
        self._motion = inversion.motion
        self._scaling = inversion.scaling
        self._box = inversion.box
        self._comm = inversion.comm
        self._reconstructions: tuple = None, None

    def _no_mesh(self, *_: object) -> NoReturn:
        raise InputError("at eps = 0 there is no mesh: start from initial_parcels(), or give eps")

    mesh = alpha_space = psi_space = initial = property(_no_mesh)

    def field(self, function: fd.Function) -> NoReturn:
        self._no_mesh()

    def rows(self, width: int) -> fd.FunctionSpace:
        space = fd.FunctionSpace if width == 1 else partial(fd.VectorFunctionSpace, dim=width)
        return space(self._motion.space.mesh(), "DG", 0)

    @cached_property
    def real_space(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self._motion.space.mesh(), "R", 0)

    def carried(self, alpha0: fd.Function, problem: Problem) -> Value:
        if not isinstance(alpha0, fd.Function) or alpha0.function_space() != self._motion.space:
            raise InputError(
                "at eps = 0, alpha0 must come from this simulation's initial_parcels()"
            )

        def check(rows: np.ndarray) -> None:
            if extremes(self._comm, rows[:, MASS])[0] <= 0:
                raise InputError("at eps = 0 each parcel needs a positive mass, for its cell")

        return from_parcels(alpha0, problem, self._scaling, self._motion, check)

    def get(self, name: str, stepper: Running) -> partial:
        """What gives that Function of the present level, when it is called."""
        if name in ("psi", "alpha", "sigma"):
            if self._reconstructions[0] is not stepper.now:  # they share a mesh
                self._reconstructions = (
                    stepper.now,
                    cache(no_annotations(stepper.snapshot().as_functions)),
                )
            return partial(_reconstruction, self._reconstructions[1], name, annotate_tape())
        of_rows, of_state, offset = self._maps[name]
        block = MapBlock(
            lambda rows, state: (rows @ of_rows + state @ of_state + offset).squeeze(),
            lambda seed, *_: [seed.reshape(len(seed), -1) @ each.T for each in (of_rows, of_state)],
        )
        value = Value(partial(self.rows, of_rows.shape[1]), name)
        block.into(value, stepper.now.alpha, stepper.now.psi)
        deformation = stepper.strengths.get("deformation")
        if deformation and name != "masses":
            closed_in = self._closing_in(name, stepper.t)
            value = closed_in.into(Value(value.space, name), value, deformation)
        return partial(getattr, value, "function")

    def _closing_in(self, name: str, t: float) -> MapBlock:
        """The map of labels or places from the frame of a slice's walls to the true frame."""
        which = ("labels", "places").index(name)
        powers = np.log(closing(t, 1.0)[which])  # the logarithms of the factors, over d

        def forward(values: np.ndarray, deformation: np.ndarray) -> np.ndarray:
            return values * closing(t, deformation.item())[which]

        def adjoint(seed: np.ndarray, values: np.ndarray, deformation: np.ndarray) -> list:
            by_values = forward(seed, deformation)
            return [by_values, total(self._comm, (by_values * values * powers).sum())]

        return MapBlock(forward, adjoint)

    @cached_property
    def _maps(self) -> dict[str, tuple]:
        """Each Function is affine in the parcels' rows and the state's."""
        scaling = self._scaling
        dim = self._box.dim
        rows, state = (scaling.scale * np.eye(width, dim) for width in (dim + 2, 2 * dim + 2))
        return {
            "labels": (rows, 0 * state, scaling.origin),
            "places": (self._box.background_gradient(rows), state, scaling.basin_origin),
            "masses": (scaling.scale**dim * np.eye(dim + 2)[:, [MASS]], 0 * state[:, :1], 0),
        }


def _reconstruction(
    reconstructions: Callable[[], dict[str, Expr]], name: str, taped: bool
) -> fd.Function:
    if taped and annotate_tape():
        raise InputError(
            f"at eps = 0, {name} is reconstructed from the parcels, and has no derivative: "
            "write the functional in labels, places and masses"
        )
    return reconstructions()[name]
