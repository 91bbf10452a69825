"""The centred, scaled coordinates in which a problem is solved.

    X = origin + scale X̂,  x = basin_origin + scale x̂,  ψ = scale² ψ̂ + scale X̂·basin_origin + level

α and t are the same in both, and ε and the viscosity scale as ψ does. The two origins differ only
in their vertical parts, since the flow turns X − x about the vertical alone. `level` is an exact
ψ's value at the origin, which could otherwise drown its variation.

The scale is a power of two. Meshes, fields, files and messages are all in the user's coordinates.
The paper's datum φ = ε is tied to one unit of length, so `test1` and `test3-paper` are solved as
they stand. So is a run with a user's own mesh or term.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .basins import Basin, Box
from .problem import Problem

# A box whose size is this near 1, and whose middle is this near 0 in its own size, stays as it is.
NEAR = 16


@dataclass(frozen=True, eq=False)
class Scaling:
    origin: np.ndarray
    basin_origin: np.ndarray
    scale: float
    level: float = 0.0

    @classmethod
    def identity(cls, dim: int) -> "Scaling":
        return cls(np.zeros(dim), np.zeros(dim), 1.0)

    @classmethod
    def around(cls, domain: Box, basin: Basin | None, model: str = "standard") -> "Scaling":
        """The scale is a power of two, so that scaling rounds nothing."""
        size = domain.lengths[:2].max()
        origin = domain.centroid
        basin_origin = np.append(origin[:2], (basin or domain).centroid[2:])
        basin_origin[1] *= model != "slice"  # its height is the wind along it
        far = (np.abs(origin) > NEAR * domain.lengths).any()
        far |= (np.abs(basin_origin) > NEAR * (basin or domain).bounds.lengths)[2:].any()
        if not far and 1 / NEAR <= size <= NEAR:
            return cls.identity(domain.dim)
        return cls(origin, basin_origin, 2.0 ** round(math.log2(size / 4)))

    @classmethod
    def of(cls, problem: Problem) -> "Scaling":
        """The paper's datum φ = ε ties a problem to its own units, so such a problem keeps them."""
        scaling = cls.around(problem.domain, problem.basin, problem.model)
        exact = problem.exact
        if problem.basin:
            return scaling
        if not (exact and exact.regularised):
            return cls.identity(problem.dim)
        level = exact.evaluate([exact.psi], problem.domain.centroid[None], 0.0, 0.0).item()
        return (
            replace(scaling, level=level) if abs(level) > (NEAR * scaling.scale) ** 2 else scaling
        )

    @property
    def is_identity(self) -> bool:
        return self.scale == 1 and not (self.origin.any() or self.basin_origin.any() or self.level)

    @property
    def of_parcels(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the scale of a parcel's row: of its position, its mass and its volume."""
        dim = len(self.origin)
        return np.append(self.origin, [0, 0]), self.scale ** np.array([1] * dim + [dim] * 2)

    @property
    def inverse(self) -> "Scaling":
        """The scaling that goes the other way: from the user's coordinates to these."""
        return Scaling(-self.origin / self.scale, -self.basin_origin / self.scale, 1 / self.scale)

    def labels(self, inner_points: np.ndarray) -> np.ndarray:
        return self.origin + self.scale * inner_points

    def places(self, inner_points: np.ndarray) -> np.ndarray:
        return self.basin_origin + self.scale * inner_points

    def outer_box(self, inner: Box) -> Box:
        return inner.moved(self.inverse.origin, self.inverse.scale)

    def plane(self, inner_points: np.ndarray) -> np.ndarray:
        """The part of ψ that ψ̂ leaves out."""
        return self.scale * inner_points @ self.basin_origin + self.level

    def outer_psi(self, psi: np.ndarray, inner_points: np.ndarray) -> np.ndarray:
        return self.scale**2 * psi + self.plane(inner_points)

    def inner_psi(self, psi: np.ndarray, inner_points: np.ndarray) -> np.ndarray:
        return (psi - self.plane(inner_points)) / self.scale**2

    def inward(self, problem: Problem) -> Problem:
        """The same flow in these coordinates. Its forcing stays in the user's."""
        if self.is_identity:
            return problem

        def geopotential(points: np.ndarray) -> np.ndarray:
            assert problem.initial
            x = self.scale * points
            return (problem.initial(self.basin_origin + x) - x @ self.origin) / self.scale**2

        return replace(
            problem,
            geopotential=geopotential if problem.initial else None,
            labels=self.inverse.labels(problem.parcels.X) if problem.parcels else None,
            domain=problem.domain.moved(self.origin, self.scale),
            eps=problem.eps / self.scale**2,
            density=(lambda X: problem.sample(self.labels(X))) if problem.density else None,
            normalise=True,  # the mass has been checked, and a run scales away what is left
            basin=problem.basin and problem.basin.moved(self.basin_origin, self.scale),
            exact=problem.exact and problem.exact.moved(self),
        )
