"""The centred, scaled coordinates in which a problem is solved.

    X = origin + scale X̂,    x = tilt + scale x̂,    ψ = scale² ψ̂ + tilt·(X − origin) + level

α and t are the same in both, and ε and the viscosity scale as ψ does. `tilt` is `origin` but for
its vertical part, since the flow turns X − x about the vertical alone. `level` is an exact
ψ's value at the origin, which could otherwise drown its variation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .basins import Basin, Box
from .exact import ExactSolution
from .problem import Problem

# A box whose size is this near 1, and whose middle is this near 0 in its own size, stays as it is.
NEAR = 16


@dataclass(frozen=True, eq=False)
class Frame:
    origin: np.ndarray
    tilt: np.ndarray
    scale: float
    level: float = 0.0

    @classmethod
    def around(cls, domain: Box, basin: Basin | None, model: str = "standard") -> "Frame":
        """The scale is a power of two, so that scaling rounds nothing."""
        size, origin = domain.lengths[:2].max(), domain.centroid
        tilt = np.append(origin[:2], (basin or domain).centroid[2:])
        tilt[1] *= model != "slice"  # its height is the wind along it
        far = (np.abs(origin) > NEAR * domain.lengths).any()
        far |= (np.abs(tilt) > NEAR * (basin or domain).bounds.lengths)[2:].any()
        if not far and 1 / NEAR <= size <= NEAR:
            return cls(0 * origin, 0 * origin, 1.0)
        return cls(origin, tilt, 2.0 ** round(math.log2(size / 4)))

    @classmethod
    def of(cls, problem: Problem) -> "Frame":
        """The paper's datum φ = ε ties a problem to its own units, so such a problem keeps them."""
        frame, exact = cls.around(problem.domain, problem.basin, problem.model), problem.exact
        if problem.basin:
            return frame
        if not (exact and exact.regularised):
            return cls(0 * frame.origin, 0 * frame.origin, 1.0)
        level = exact.evaluate([exact.psi], problem.domain.centroid[None], 0.0, 0.0).item()
        return replace(frame, level=level) if abs(level) > (NEAR * frame.scale) ** 2 else frame

    @property
    def is_identity(self) -> bool:
        return self.scale == 1 and not (self.origin.any() or self.tilt.any() or self.level)

    @property
    def of_parcels(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the scale of a parcel's row: of its position, its mass and its volume."""
        dim = len(self.origin)
        return np.append(self.origin, [0, 0]), self.scale ** np.array([1] * dim + [dim] * 2)

    def outer_box(self, inner: Box) -> Box:
        return inner.moved(-self.origin / self.scale, 1 / self.scale)

    def plane(self, inner_points: np.ndarray) -> np.ndarray:
        """The part of ψ that ψ̂ leaves out."""
        return self.scale * inner_points @ self.tilt + self.level

    def outer_psi(self, psi: np.ndarray, inner_points: np.ndarray) -> np.ndarray:
        return self.scale**2 * psi + self.plane(inner_points)

    def inner_psi(self, psi: np.ndarray, inner_points: np.ndarray) -> np.ndarray:
        return (psi - self.plane(inner_points)) / self.scale**2

    def moved(self, exact: ExactSolution) -> ExactSolution:
        return exact.moved(self.origin, self.tilt, self.scale, self.level)

    def inward(self, problem: Problem) -> Problem:
        """The same flow in these coordinates."""
        if self.is_identity:
            return problem

        def density(points: np.ndarray) -> np.ndarray:
            return problem.sample(self.origin + self.scale * points)

        def geopotential(points: np.ndarray) -> np.ndarray:
            assert problem.initial
            x = self.scale * points
            return (problem.initial(self.tilt + x) - x @ self.origin) / self.scale**2

        return replace(
            problem,
            geopotential=geopotential if problem.initial else None,
            domain=problem.domain.moved(self.origin, self.scale),
            eps=problem.eps / self.scale**2,
            density=density if problem.density else None,
            normalise=True,  # the mass has been checked, and a run scales away what is left
            basin=problem.basin and problem.basin.moved(self.tilt, self.scale),
            exact=problem.exact and self.moved(problem.exact),
        )
