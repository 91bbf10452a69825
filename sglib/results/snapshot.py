"""The flow at one time, as plain arrays that need no Firedrake and no particular ranks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.basins import Basin, Box
from ..model.frame import Frame
from ..model.units import Units
from ..numerics.lattice import Field, Lattice

_FIELDS = ("alpha", "psi", "gradient", "hessian", "gradient_rate")


def along_slope(
    box: Box, points: np.ndarray, derivatives: Callable[[np.ndarray], Iterable[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """ψ and D²ψ, where ψ goes on linearly beyond the box. `derivatives` gives ψ, ∇ψ and D²ψ."""
    nearest = np.clip(points, box.lower, box.upper)
    psi, gradient, hessian = derivatives(nearest)
    return psi + ((points - nearest) * gradient).sum(axis=1), hessian


@dataclass(frozen=True, eq=False)
class Parcels:
    """Each parcel's position X, one per row, its mass, and the value of α that it carries."""

    X: np.ndarray
    mass: np.ndarray
    alpha: np.ndarray

    @classmethod
    def of_rows(cls, rows: np.ndarray | None) -> "Parcels | None":
        """From rows of a position, a mass and a volume."""
        return None if rows is None else cls(rows[:, :-2], rows[:, -2], rows[:, -2] / rows[:, -1])

    def moved(self, origin: np.ndarray, scale: float) -> "Parcels":
        """The same in the coordinates origin + scale X."""
        return Parcels(origin + scale * self.X, self.mass * scale ** len(origin), self.alpha)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """α, ψ, ∇ψ, D²ψ and ∂∇ψ/∂t. The last is a backward difference, so it is None at t = 0.

    If the run had `parcels`, α is a smoothed picture of them. One that is not `whole` has only
    the brick and the parcels of one MPI rank.
    """

    t: float
    basin: Basin | None
    alpha: Field
    psi: Field
    gradient: Field
    hessian: Field
    gradient_rate: Field | None = None
    parcels: Parcels | None = None
    model: str = "standard"
    units: Units | None = None
    whole: bool = True

    def require_whole(self) -> None:
        if not self.whole:
            raise InputError(
                "this rank holds only its own brick of the flow: "
                "use the first rank's result, or run with gather='all'"
            )

    @property
    def domain(self) -> Box:
        return self.alpha.lattice.domain

    @property
    def least_eigenvalue(self) -> Field:
        """The least eigenvalue of D²ψ, which is negative where ψ is not convex."""
        return Field(self.hessian.lattice, np.linalg.eigvalsh(self.hessian.values)[:, 0])

    def continued(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ψ and D²ψ at points, which may lie beyond the box. It needs no other field."""
        self.require_whole()
        fields = self.psi, self.psi.slopes, self.hessian
        return along_slope(self.psi.lattice.domain, points, lambda X: (f(X) for f in fields))

    def tiled(self) -> "Snapshot":
        """A periodic flow over three periods of each such axis, as if it were not periodic."""
        box = self.domain
        if not box.periodic:
            return self
        wide = Box(box.sides + np.outer(box.wraps * box.lengths, [-1, 1]))

        def repeated(field: Field) -> Field:
            own = field.lattice
            lattice = Lattice(wide, tuple((own.cells * (1 + 2 * box.wraps)).tolist()), own.degree)
            return Field(lattice, field.values[field.over(box).lattice.index(lattice.points)])

        X = self.psi.lattice.points
        psi = repeated(self.psi.over(box, self.psi.values - box.bowl(X)))
        gradient = repeated(self.gradient.over(box, self.gradient.values - box.wraps * X))
        X, parcels = psi.lattice.points, self.parcels
        if parcels:
            laps = box.lengths * list(product(*((-1, 0, 1) if w else (0,) for w in box.wraps)))
            carried = np.tile([parcels.mass, parcels.alpha], len(laps))
            parcels = Parcels((laps[:, None] + parcels.X).reshape(-1, box.dim), *carried)
        return replace(
            self,
            alpha=repeated(self.alpha),
            psi=psi.over(wide, psi.values + box.bowl(X)),
            gradient=gradient.over(wide, gradient.values + box.wraps * X),
            hessian=repeated(self.hessian),
            gradient_rate=self.gradient_rate and repeated(self.gradient_rate),
            parcels=parcels,
        )

    def outward(self, frame: Frame, domain: Box, basin: Basin | None) -> "Snapshot":
        """From the frame's coordinates to the user's, in which these are the domain and basin."""
        if frame.is_identity:
            return self
        psi = frame.outer_psi(self.psi.values, self.psi.lattice.points)
        gradient = frame.tilt + frame.scale * self.gradient.values
        return self._over(domain, basin, psi, gradient, frame.origin, frame.scale)

    def inward(self, frame: Frame) -> "Snapshot":
        """The inverse of `outward`."""
        if frame.is_identity:
            return self
        domain = self.domain.moved(frame.origin, frame.scale)
        basin = self.basin and self.basin.moved(frame.tilt, frame.scale)
        psi = frame.inner_psi(self.psi.values, self.psi.over(domain).lattice.points)
        gradient = (self.gradient.values - frame.tilt) / frame.scale
        return self._over(
            domain, basin, psi, gradient, -frame.origin / frame.scale, 1 / frame.scale
        )

    def _over(
        self,
        domain: Box,
        basin: Basin | None,
        psi: np.ndarray,
        gradient: np.ndarray,
        origin: np.ndarray,
        scale: float,
    ) -> "Snapshot":
        rate = self.gradient_rate
        return Snapshot(
            self.t,
            basin,
            self.alpha.over(domain),
            self.psi.over(Box(domain.sides), psi),
            self.gradient.over(Box(domain.sides), gradient),
            self.hessian.over(domain),
            rate and rate.over(domain, scale * rate.values),
            self.parcels and self.parcels.moved(origin, scale),
            self.model,
            self.units,
            self.whole,
        )

    def arrays(self) -> dict[str, np.ndarray]:
        self.require_whole()
        fields = {name: getattr(self, name) for name in _FIELDS}
        arrays = {"t": np.array(self.t)} | {name: f.grid for name, f in fields.items() if f}
        if self.parcels:  # their box may have grown
            arrays |= {"box": np.array(self.domain.sides), "cells": self.psi.lattice.cells}
            arrays |= {f"parcel_{name}": values for name, values in vars(self.parcels).items()}
        return arrays

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, np.ndarray],
        domain: Box,
        basin: Basin | None,
        n: int | Sequence[int],
    ) -> "Snapshot":
        parcels = None
        if "parcel_X" in arrays:
            domain, n = Box(arrays["box"], domain.periodic), arrays["cells"].tolist()
            parcels = Parcels(*(arrays[f"parcel_{name}"] for name in ("X", "mass", "alpha")))
        cells = n if isinstance(n, int) else tuple(n)

        def field(name: str) -> Field:
            grid, box = arrays[name], Box(domain.sides) if name in ("psi", "gradient") else domain
            lattice = Lattice(box, cells, (len(grid) - 1) // int(np.ravel(cells)[0]))
            return Field(lattice, grid.reshape(lattice.size, *grid.shape[domain.dim :]))

        fields: dict[str, Any] = {name: field(name) for name in _FIELDS if name in arrays}
        return cls(float(arrays["t"]), basin, **fields, parcels=parcels)
