"""The flow at one time, as plain arrays that need no Firedrake and no particular ranks."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..errors import InputError, quote
from ..model.basins import Basin, Box
from ..model.scaling import Scaling
from ..model.units import Units
from .lattice import Field, Lattice

_FIELDS = ("alpha", "psi", "gradient", "hessian", "gradient_rate")
_CARRIED = ("X", "mass", "alpha")


def require(kind: type, given: object) -> None:
    """Raise InputError unless this is of that `kind`, which is Snapshot or Field."""
    if not isinstance(given, kind):
        raise InputError(
            f"this needs a {kind.__name__}, not {quote(given)}. A result's `final` is a Snapshot, "
            "whose `alpha` and `psi` are Fields. sglib.snapshot_of(z, alpha) makes one of Functions"
        )


def along_slope(
    box: Box, points: np.ndarray, derivatives: Callable[[np.ndarray], Iterable[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """ψ and D²ψ, where ψ goes on linearly beyond the box. `derivatives` gives ψ, ∇ψ and D²ψ."""
    nearest = np.clip(points, box.lower, box.upper)
    psi, gradient, hessian = derivatives(nearest)
    return psi + ((points - nearest) * gradient).sum(axis=1), hessian


@dataclass(frozen=True, eq=False)
class Parcels:
    """The parcels of a snapshot, with a row for each.

    Attributes
    ----------
    X
        The label, which is the parcel's position in dual space.
    mass
        The volume that it fills in the basin.
    alpha
        The value of α that it carries.
    force
        The forcing F, in a forced run on a mesh.
    """

    X: np.ndarray
    mass: np.ndarray
    alpha: np.ndarray
    _gradient: Field | None = field(default=None, repr=False)  # its snapshot's
    force: np.ndarray | None = field(default=None, repr=False)  # F, in a forced run on a mesh

    @cached_property
    def x(self) -> np.ndarray:
        """Each parcel's place in the basin. It is not wrapped, so X − x is always its wind."""
        if self._gradient is None:
            raise InputError("only the parcels of a whole snapshot know their places")
        return self._gradient(np.clip(self.X, *self._gradient.lattice.domain.walls))

    @classmethod
    def of_rows(cls, rows: np.ndarray, box: Box) -> "Parcels":
        """Make parcels from the array that a run moves.

        Parameters
        ----------
        rows
            A row for each parcel: its label, its mass and its volume in dual space.
        box
            The domain, into which labels are wrapped along its periodic axes.

        Returns
        -------
        Parcels
            The parcels.
        """
        return cls(box.wrapped(rows[:, :-2]), rows[:, -2], rows[:, -2] / rows[:, -1])

    def moved(self, scaling: Scaling) -> Self:
        """Express the parcels in the user's coordinates.

        Parameters
        ----------
        scaling
            The run's scaled coordinates, which they are now in.

        Returns
        -------
        Self
            The same parcels.
        """
        mass = self.mass * scaling.scale ** len(scaling.origin)
        force = None if self.force is None else scaling.scale * self.force
        return replace(self, X=scaling.labels(self.X), mass=mass, force=force)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The flow at one time, as plain arrays. The plots and the physical fields take one.

    Attributes
    ----------
    t
        The time.
    basin
        The physical domain, if the problem has one.
    alpha
        The density α. If the run had parcels, it is a smooth reconstruction from them.
    psi
        The potential ψ.
    gradient
        ∇ψ, which is the place of the air with each label.
    hessian
        D²ψ.
    gradient_rate
        ∂∇ψ/∂t. With no parcels it is a backward difference, and so None at t = 0.
    parcels
        The `Parcels`, if the run had any.
    model
        "standard" or "slice".
    units
        The problem's `Units`, if it has any.
    whole
        False if it has only one MPI rank's subdomain and parcels.
    shear
        A slice's shear, as in `Problem`.
    deformation
        The rate at which a slice's walls close in.
    beta
        The strength of β's term, as in `Forcing`.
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
    shear: float = 1.0  # a slice's
    deformation: float = 0.0  # the rate at which its walls close in
    beta: float = 0.0

    def __post_init__(self) -> None:
        if self.parcels and self.whole:
            object.__setattr__(self, "parcels", replace(self.parcels, _gradient=self.gradient))

    def require_whole(self) -> None:
        """Raise InputError if this holds only one MPI rank's subdomain."""
        if not self.whole:
            raise InputError(
                "this rank holds only its own subdomain of the flow: "
                "use the first rank's result, or run with gather='all'"
            )

    def moving_with(self, shear: float, beta: float) -> Self:
        """Copy the snapshot, for a flow whose labels move at another rate.

        Parameters
        ----------
        shear
            A slice's shear, as in `Problem`.
        beta
            The strength of β's term, as in `Forcing`.

        Returns
        -------
        Self
            The copy, or this snapshot if both are its own.
        """
        if (shear, beta) == (self.shear, self.beta):
            return self
        other = copy.copy(self)
        vars(other).update(shear=shear, beta=beta)
        return other

    @property
    def domain(self) -> Box:
        """The box in dual space that the fields cover."""
        return self.alpha.lattice.domain

    @property
    def least_eigenvalue(self) -> Field:
        """The least eigenvalue of D²ψ, which is negative where ψ is not convex."""
        least = np.linalg.eigvalsh(np.nan_to_num(self.hessian.values))[:, 0]
        return Field(self.hessian.lattice, np.where(self.hessian.known, least, np.nan))

    def as_functions(self) -> dict[str, Any]:
        """ψ, α and σ on a new mesh. A stored result needs Firedrake only from here on."""
        from .box_functions import as_functions

        return as_functions({"psi": self.psi, "alpha": self.alpha, "sigma": self.hessian})

    def continued(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate ψ and D²ψ, with ψ continued linearly beyond the box.

        Parameters
        ----------
        points
            Points of dual space, one per row.

        Returns
        -------
        tuple[numpy.ndarray, numpy.ndarray]
            ψ and D²ψ at each.
        """
        self.require_whole()
        fields = self.psi, self.psi.slopes, self.hessian
        return along_slope(self.psi.lattice.domain, points, lambda X: (f(X) for f in fields))

    def tiled(self) -> "Snapshot":
        """A periodic flow over three periods of each such axis, as if it were not periodic."""
        box = self.domain
        if not box.periodic:
            return self
        wide = Box(box.sides + np.outer(box.wraps * box.lengths, [-1, 1]))

        def repeated(one: Field) -> Field:
            own = one.lattice
            lattice = Lattice(wide, tuple((own.cells * (1 + 2 * box.wraps)).tolist()), own.degree)
            return Field(lattice, one.values[one.over(box).lattice.index(lattice.points)])

        periodic = self.with_background(box, -1)
        parcels = self.parcels
        if parcels:
            laps = box.laps
            mass, alpha = np.tile([parcels.mass, parcels.alpha], len(laps))
            X = (laps[:, None] + parcels.X).reshape(-1, box.dim)
            force = None if parcels.force is None else np.tile(parcels.force, (len(laps), 1))
            parcels = Parcels(X, mass, alpha, force=force)
        fields: Any = {name: repeated(one) for name, one in periodic._fields.items()}
        return replace(self, **fields, parcels=parcels).with_background(box)

    def with_background(self, box: Box, sign: int = 1) -> "Snapshot":
        """Add to ψ its part that is not periodic, or take that away.

        Parameters
        ----------
        box
            The box whose `background` that part is.
        sign
            1, the default, to add it, or −1 to take it away.

        Returns
        -------
        Snapshot
            The flow with that ψ.
        """
        if not box.periodic:
            return self
        X = self.psi.lattice.points
        unjoined = self.domain.unjoined
        psi = self.psi.over(unjoined, self.psi.values + sign * box.background(X))
        gradient = self.gradient.values + sign * box.background_gradient(X)
        return replace(self, psi=psi, gradient=self.gradient.over(unjoined, gradient))

    def outward(self, frame: Scaling, domain: Box, basin: Basin | None) -> "Snapshot":
        """Convert from a run's scaled coordinates to the user's.

        Parameters
        ----------
        frame
            The scaled coordinates.
        domain, basin
            The problem's box and basin, in the user's coordinates.

        Returns
        -------
        Snapshot
            The same flow.
        """
        if frame.is_identity:
            return self
        psi = frame.outer_psi(self.psi.values, self.psi.lattice.points)
        return self._moved(frame, domain, basin, psi)

    def inward(self, scaling: Scaling) -> "Snapshot":
        """Convert from the user's coordinates to a run's scaled ones.

        Parameters
        ----------
        scaling
            The scaled coordinates.

        Returns
        -------
        Snapshot
            The same flow.
        """
        if scaling.is_identity:
            return self
        domain = self.domain.moved(scaling.origin, scaling.scale)
        basin = self.basin and self.basin.moved(scaling.basin_origin, scaling.scale)
        psi = scaling.inner_psi(self.psi.values, self.psi.over(domain).lattice.points)
        return self._moved(scaling.inverse, domain, basin, psi)

    def _moved(self, by: Scaling, box: Box, basin: Basin | None, psi: np.ndarray) -> "Snapshot":
        rate = self.gradient_rate
        return replace(
            self,
            basin=basin,
            alpha=self.alpha.over(box),
            psi=self.psi.over(box.unjoined, psi),
            gradient=self.gradient.over(box.unjoined, by.places(self.gradient.values)),
            hessian=self.hessian.over(box),
            gradient_rate=rate and rate.over(box, by.scale * rate.values),
            parcels=self.parcels and self.parcels.moved(by),
        )

    @property
    def _fields(self) -> dict[str, Field]:
        return {name: getattr(self, name) for name in _FIELDS if getattr(self, name)}

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a result's file holds for it, by name."""
        self.require_whole()
        arrays = {"t": np.array(self.t)} | {name: f.grid for name, f in self._fields.items()}
        if self.parcels:  # their box may have grown
            arrays |= {"box": np.array(self.domain.sides), "cells": self.psi.lattice.cells}
            arrays |= {f"parcel_{name}": getattr(self.parcels, name) for name in _CARRIED}
            if self.parcels.force is not None:
                arrays["parcel_force"] = self.parcels.force
        return arrays

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Any], domain: Box, basin: Basin | None, n: int | Sequence[int]
    ) -> "Snapshot":
        """Make a snapshot from its stored form.

        Parameters
        ----------
        arrays
            What `arrays` gave.
        domain, basin
            The problem's box and basin.
        n
            The mesh's cells per side. With parcels or a user's mesh, the arrays hold their own.

        Returns
        -------
        Snapshot
            The snapshot.
        """
        parcels = None
        if "box" in arrays:
            domain = domain.resized(arrays["box"])
            n = arrays["cells"].tolist()
        if "parcel_X" in arrays:
            X, mass, alpha = (arrays[f"parcel_{name}"] for name in _CARRIED)
            parcels = Parcels(X, mass, alpha, force=arrays.get("parcel_force"))
        cells = n if isinstance(n, int) else tuple(n)

        def stored(name: str) -> Field:
            grid = arrays[name]
            box = domain.unjoined if name in ("psi", "gradient") else domain
            lattice = Lattice(box, cells, (len(grid) - 1) // int(np.ravel(cells)[0]))
            return Field(lattice, grid.reshape(lattice.size, *grid.shape[domain.dim :]))

        fields: dict[str, Any] = {name: stored(name) for name in _FIELDS if name in arrays}
        return cls(float(arrays["t"]), basin, **fields, parcels=parcels)
