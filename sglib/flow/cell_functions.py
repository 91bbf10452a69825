"""The user's Functions at ε = 0. None is made, and so no mesh, until it is asked for."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, no_annotations
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.geometry import Space
from ..fem.tape.blocks import Map
from ..model.forcing import closing
from ..model.placement import MASS
from ..parallel import total
from ..results.snapshot import Snapshot
from .operations import TimeLevel
from .parcels import ParcelFlow
from .value import Value


class ParcelFunctions:
    """The parcels' own are on the tape. ψ, α and σ are fitted to them, and are not."""

    names = ("psi", "alpha", "sigma", "labels", "places", "masses")

    def __init__(self, flow: ParcelFlow):
        self._row_space = flow.row_space
        self._drive = flow.drive
        self._scaling = flow.scaling
        self._box = flow.box
        self._comm = flow.comm
        self._reconstructions: tuple = None, None

    def rows(self, width: int) -> Space:
        """The space of so many numbers for each parcel."""
        space = fd.FunctionSpace if width == 1 else partial(fd.VectorFunctionSpace, dim=width)
        return space(self._row_space().mesh(), "DG", 0)

    def get(self, name: str, now: TimeLevel, snapshot: Callable[[], Snapshot]) -> partial:
        """What gives that Function of this level, when it is called."""
        if name in ("psi", "alpha", "sigma"):
            if self._reconstructions[0] is not now:  # they share a mesh
                self._reconstructions = now, cache(no_annotations(snapshot().as_functions))
            return partial(_reconstruction, self._reconstructions[1], name, annotate_tape())
        of_rows, of_state, offset = self._maps[name]
        outward = Map(
            lambda rows, state: (rows @ of_rows + state @ of_state + offset).squeeze(),
            lambda seed, *_: [seed.reshape(len(seed), -1) @ each.T for each in (of_rows, of_state)],
            is_linear=True,
        )
        value = Value(partial(self.rows, of_rows.shape[1]), name)
        value.compute(outward, now.alpha, now.psi)
        deformation = self._drive.strengths.get("deformation")
        if deformation and name != "masses":
            value = Value(value.space, name).compute(
                self._closing_in(name, now.t), value, deformation
            )
        return partial(getattr, value, "function")

    def _closing_in(self, name: str, t: float) -> Map:
        """The map of labels or places from the frame of a slice's walls to the true frame."""
        which = ("labels", "places").index(name)
        powers = np.log(closing(t, 1.0)[which])  # the logarithms of the factors, over d

        def forward(values: np.ndarray, deformation: np.ndarray) -> np.ndarray:
            return values * closing(t, deformation.item())[which]

        def adjoint(seed: np.ndarray, values: np.ndarray, deformation: np.ndarray) -> list:
            by_values = forward(seed, deformation)
            return [by_values, total(self._comm, (by_values * values * powers).sum())]

        return Map(forward, adjoint)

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
