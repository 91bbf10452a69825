"""A flow at ε = 0 at one time: its parcels, and the smooth fields that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.basins import Basin, Box
from ..model.forcing import closing
from ..model.scaling import Scaling
from ..model.units import Units
from .envelope import Envelope
from .lattice import Field, Lattice
from .snapshot import Parcels, Snapshot

_ARRAYS = ("X", "mass", "alpha", "x", "psi", "velocity")


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells(Parcels):
    """Parcels with their cells' centroids x, the values of ψ, and the centroids' velocities."""

    x: np.ndarray = field()
    psi: np.ndarray
    velocity: np.ndarray | None = None

    def moved(self, scaling: Scaling) -> "Cells":
        """ψ is left as it is."""
        velocity = None if self.velocity is None else scaling.scale * self.velocity
        return replace(super().moved(scaling), x=scaling.places(self.x), velocity=velocity)


class CellSnapshot(Snapshot):
    """The flow at ε = 0. Its fields are reconstructed from the parcels when first read."""

    parcels: Cells

    def __init__(
        self,
        t: float,
        basin: Basin | None,
        domain: Box,
        parcels: Cells,
        model: str = "standard",
        units: Units | None = None,
        shear: float = 1.0,
        deformation: float = 0.0,
    ):
        vars(self).update(t=t, basin=basin, _box=domain, parcels=parcels, model=model, units=units)
        vars(self).update(shear=shear, deformation=deformation)

    def __repr__(self) -> str:
        return f"<Snapshot of {len(self.parcels.X)} cells at t = {self.t:g}>"

    @property
    def domain(self) -> Box:
        return vars(self)["_box"]

    @cached_property
    def _geopotential(self) -> Envelope:
        cells = self.parcels
        return Envelope(cells.x, cells.X, (cells.X * cells.x).sum(axis=1) - cells.psi, self.domain)

    def velocity_at(self, x: np.ndarray) -> np.ndarray:
        """A fit to the nearest centroids' velocities, at points of the basin."""
        return self._geopotential(x, self.parcels.velocity)[3]

    def state_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The label, P and α, at points of the basin. α is the parcels' own, and no difference."""
        P, X, _, logarithm = self._geopotential(x, np.log(self.parcels.alpha)[:, None])
        return X, P, np.exp(logarithm[:, 0])

    def owners(self, x: np.ndarray) -> np.ndarray:
        """The parcel whose cell holds each of these points of the basin."""
        return self._geopotential.best(x, 1)[1][:, 0] % len(self.parcels.X)

    @cached_property
    def _lattice(self) -> Lattice:
        """The fields' lattice, with about as many nodes in the fluid as there are parcels."""
        cells = self.parcels
        box = self.domain
        count = len(cells.X) * box.area / (cells.mass / cells.alpha).sum()
        return Lattice(
            box, int(np.clip(count ** (1 / box.dim) / 2, 8, 96 if box.dim == 2 else 12)), 2
        )

    @cached_property
    def alpha(self) -> Field:
        from scipy.ndimage import gaussian_filter

        cells = self.parcels
        lattice = self._lattice
        box = self.domain
        position = lattice.degree * lattice.position(cells.X)
        values = np.zeros(lattice.distinct_shape)
        shape = np.array(lattice.distinct_shape)[:, None]
        for corner in np.ndindex((2,) * box.dim):  # each mass goes to the nodes round it
            nodes = np.floor(position) + np.array(corner)[:, None]
            shares = (1 - np.abs(position - nodes)).prod(axis=0)
            np.add.at(values, tuple(nodes.astype(int) % shape), cells.mass * shares)
        nodes_each = (cells.mass / cells.alpha).mean() / lattice.spacing.prod()
        modes = np.where(box.wraps, "wrap", "reflect").tolist()
        values = gaussian_filter(values, 0.8 * nodes_each ** (1 / box.dim), mode=modes)
        values = np.pad(values, [(0, int(wraps)) for wraps in box.wraps], "wrap")
        width = closing(self.t, self.deformation)[1][0]  # the rest of the mass has left the plane
        return Field(lattice, width * values.ravel() / lattice.spacing.prod())

    def potential_at(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ψ, ∇ψ and D²ψ at these labels, from the parcels nearest to each."""
        assert self.basin
        scaling = Scaling.around(self.domain, self.basin, self.model)
        inner = self.inward(scaling)
        X = scaling.inverse.labels(X)
        cells = inner.parcels
        psi, x, hessian, _ = Envelope(cells.X, cells.x, cells.psi, inner.domain)(X)
        x = np.clip(scaling.places(x), *self.basin.bounds.walls)
        return scaling.outer_psi(psi, X), x, (hessian + hessian.mT) / 2

    @cached_property
    def _potential(self) -> tuple[Field, Field, Field]:
        lattice = self._lattice
        psi, x, hessian = (Field(lattice, own) for own in self.potential_at(lattice.points))
        return psi.over(self.domain.unjoined), x.over(self.domain.unjoined), hessian

    @cached_property
    def psi(self) -> Field:
        """The potential, from the cells' weights."""
        return self._potential[0]

    @cached_property
    def gradient(self) -> Field:
        """∇ψ, the physical position of each label."""
        return self._potential[1]

    @cached_property
    def hessian(self) -> Field:
        """D²ψ, fitted to the neighbouring cells."""
        return self._potential[2]

    def _with(self, basin: Basin | None, domain: Box, cells: Cells) -> "CellSnapshot":
        about = self.model, self.units, self.shear, self.deformation
        return CellSnapshot(self.t, basin, domain, cells, *about)

    def closed_in(self, deformation: float) -> "CellSnapshot":
        """Convert from the frame of a slice's walls, which close in at this rate, to the true."""
        assert self.basin
        of_labels, of_places = closing(self.t, deformation)
        cells = self.parcels
        x = cells.x * of_places
        velocity = cells.velocity
        if velocity is not None:
            velocity = velocity * of_places - deformation * x * [1, 0]
        alpha = cells.alpha / of_labels[1]
        psi = cells.psi * of_labels[1]
        cells = Cells(cells.X * of_labels, cells.mass, alpha, x=x, psi=psi, velocity=velocity)
        basin = self.basin.stretched(of_places)
        domain = self.domain.stretched(of_labels)
        return CellSnapshot(
            self.t, basin, domain, cells, self.model, self.units, self.shear, deformation
        )

    def outward(self, frame: Scaling, domain: Box, basin: Basin | None) -> "CellSnapshot":
        psi = frame.outer_psi(self.parcels.psi, self.parcels.X)
        return self._with(basin, domain, replace(self.parcels.moved(frame), psi=psi))

    def inward(self, scaling: Scaling) -> "CellSnapshot":
        cells = self.parcels.moved(scaling.inverse)
        cells = replace(cells, psi=scaling.inner_psi(cells.psi, cells.X))
        basin = self.basin and self.basin.moved(scaling.basin_origin, scaling.scale)
        return self._with(basin, self.domain.moved(scaling.origin, scaling.scale), cells)

    def arrays(self) -> dict[str, np.ndarray]:
        held = {f"parcel_{name}": getattr(self.parcels, name) for name in _ARRAYS}
        held |= {"t": np.array(self.t), "box": np.array(self.domain.sides)}
        held["deformation"] = np.array(self.deformation) if self.deformation else None
        return {name: values for name, values in held.items() if values is not None}

    @classmethod
    def of(
        cls, arrays: Mapping[str, Any], domain: Box, basin: Basin | None, **about: Any
    ) -> Snapshot:
        """Make a snapshot from what its `arrays` gave."""
        held: dict[str, Any] = {name: arrays.get(f"parcel_{name}") for name in _ARRAYS}
        t = float(arrays["t"])
        if basin and "deformation" in arrays:
            about["deformation"] = float(arrays["deformation"])
            of_labels, of_places = closing(t, about["deformation"])
            basin = basin.stretched(of_places)
            domain = domain.stretched(of_labels)
        return cls(t, basin, domain.resized(arrays["box"]), Cells(**held), **about)
