"""The flow at one time, as plain arrays that need no Firedrake and no particular ranks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..model.basins import Basin, Box
from ..model.frame import Frame
from ..numerics.lattice import Field, Lattice

_FIELDS = ("alpha", "psi", "gradient", "hessian", "gradient_rate")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """α, ψ, ∇ψ, D²ψ and ∂∇ψ/∂t. The last is a backward difference, so it is None at t = 0."""

    t: float
    basin: Basin | None
    alpha: Field
    psi: Field
    gradient: Field
    hessian: Field
    gradient_rate: Field | None = None

    @property
    def domain(self) -> Box:
        return self.alpha.lattice.domain

    @property
    def least_eigenvalue(self) -> Field:
        """The least eigenvalue of D²ψ, which is negative where ψ is not convex."""
        return Field(self.hessian.lattice, np.linalg.eigvalsh(self.hessian.values)[:, 0])

    def outward(self, frame: Frame, domain: Box, basin: Basin | None) -> "Snapshot":
        """From the frame's coordinates to the user's, in which these are the domain and basin."""
        if frame.is_identity:
            return self
        psi = frame.outer_psi(self.psi.values, self.psi.lattice.points)
        gradient = frame.tilt + frame.scale * self.gradient.values
        return self._over(domain, basin, psi, gradient, frame.scale)

    def inward(self, frame: Frame) -> "Snapshot":
        """The inverse of `outward`."""
        if frame.is_identity:
            return self
        domain = self.domain.moved(frame.origin, frame.scale)
        basin = self.basin and self.basin.moved(frame.tilt, frame.scale)
        psi = frame.inner_psi(self.psi.values, self.psi.over(domain).lattice.points)
        gradient = (self.gradient.values - frame.tilt) / frame.scale
        return self._over(domain, basin, psi, gradient, 1 / frame.scale)

    def _over(
        self, domain: Box, basin: Basin | None, psi: np.ndarray, gradient: np.ndarray, scale: float
    ) -> "Snapshot":
        rate = self.gradient_rate
        return Snapshot(
            self.t,
            basin,
            self.alpha.over(domain),
            self.psi.over(domain, psi),
            self.gradient.over(domain, gradient),
            self.hessian.over(domain),
            rate and rate.over(domain, scale * rate.values),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        fields = {name: getattr(self, name) for name in _FIELDS}
        return {"t": np.array(self.t)} | {name: f.grid for name, f in fields.items() if f}

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], domain: Box, basin: Basin | None, n: int
    ) -> "Snapshot":
        def field(grid: np.ndarray) -> Field:
            lattice = Lattice(domain, n, (len(grid) - 1) // n)
            return Field(lattice, grid.reshape(lattice.size, *grid.shape[domain.dim :]))

        fields = {name: field(arrays[name]) for name in _FIELDS if name in arrays}
        return cls(float(arrays["t"]), basin, **fields)
