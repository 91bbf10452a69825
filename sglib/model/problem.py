"""What is solved: the domain, the data and ε. Nothing here depends on a mesh."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, choice, point_text, positive, quote
from .basins import Basin, Box, Polygon
from .exact import ExactSolution
from .formula import Formula
from .methods import BOUNDARIES, WALLS
from .support import box_for, survey

MASS_TOLERANCE = 0.01  # how far the mass may be from the basin's area, as a fraction of it

# A density maps points, one per row, to values.
Density = Callable[[np.ndarray], np.ndarray]


def digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Problem:
    """A semigeostrophic flow on the box `domain` in dual space.

    It has one of three kinds of data:

    - `density` and `basin`: the true condition ∇ψ(U) = Ω, with ∂Δψ/∂ν = 0;
    - `exact`: every datum is manufactured from a known ψ;
    - `density` alone: the paper's ∂ψ/∂ν = 0 and ∂Δψ/∂ν = ε.

    Without a basin, `boundary="dirichlet"` gives ψ and Δψ on ∂U in place of their normal
    derivatives. `normalise` scales the density to the basin's area. A `smooth` density is
    interpolated, and any other is projected. `defaults` holds the settings that a run takes unless
    told otherwise. With `domain=None` a box is chosen round the density, and grows with it.
    """

    domain: Box
    eps: float
    t_end: float
    density: Density | None = None
    basin: Basin | None = None
    exact: ExactSolution | None = None
    normalise: bool = False
    smooth: bool = False
    name: str = "flow"
    defaults: Mapping[str, Any] = field(default_factory=dict)
    boundary: str = "neumann"
    warnings: tuple[str, ...] = ()  # from reading its files; each run's result repeats them
    grows: bool = False  # whether the box grows as the density spreads

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", positive("eps", self.eps))
        object.__setattr__(self, "t_end", positive("t_end", self.t_end))
        if self.domain is None:
            if not (self.density and self.basin):
                raise InputError("only a problem with a density and a basin may have no domain")
            object.__setattr__(self, "domain", box_for(self.sample, self.density, self.basin))
            object.__setattr__(self, "grows", True)
        if not isinstance(self.domain, Box):
            object.__setattr__(self, "domain", Box(self.domain))
        if (self.exact is None) == (self.density is None) or (self.exact and self.basin):
            raise InputError("a problem has either a density and a basin, or an exact solution")
        choice("boundary", self.boundary, BOUNDARIES | WALLS)
        if self.basin and self.boundary not in WALLS:
            raise InputError(
                f"boundary {quote(self.boundary)} is for a problem with no basin: "
                "a basin sets the conditions itself"
            )
        if not self.basin and self.boundary not in BOUNDARIES:
            raise InputError(f"boundary {quote(self.boundary)} is for a problem with a basin")
        if self.boundary == "natural" and isinstance(self.basin, Polygon):
            raise InputError("boundary 'natural' is not for a polygon: its corners defeat Newton")
        if self.exact and len(self.exact.X) != self.dim:
            raise InputError(f"the exact solution is not {self.dim}-D, as the domain is")
        if self.basin and self.basin.dim != self.dim:
            raise InputError(
                f"the basin is {self.basin.dim}-D but the domain is {self.dim}-D"
                + (": in 3-D the basin must be a box of three pairs" if self.dim == 3 else "")
            )
        if self.density is not None and self.mass > 0 and not self.normalise:
            self.check_mass(self.mass, "set normalise = true to scale it")

    def changed(self, **changes: Any) -> "Problem":
        """As `dataclasses.replace`, for changes that leave the density's mass as it is."""
        problem = copy.copy(self)
        vars(problem).update(changes)
        problem.__post_init__()
        return problem

    @property
    def dim(self) -> int:
        return self.domain.dim

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The density as given, before any scaling, checked to be finite and not negative."""
        assert self.density is not None
        values = np.asarray(self.density(points), dtype=float)
        finite = np.isfinite(values)
        bad = ~finite | (values < -1e-12 * values.max(initial=0, where=finite))
        if bad.any():
            where, value = point_text(points[bad.argmax()]), values[bad.argmax()]
            raise InputError(f"the density is {value:g} at {where}; it must be finite and ≥ 0")
        return values

    @property
    def mass(self) -> float:
        """The mass of the density as given."""
        return self._survey[0]

    @property
    def support(self) -> Box:
        """A box round the density's support."""
        return self._survey[1]

    @cached_property
    def _survey(self) -> tuple[float, Box]:
        return survey(self.sample, self.domain)

    @cached_property
    def fingerprint(self) -> str | None:
        """Tells densities apart that their text does not: two grids, or two Python functions."""
        if self.density is None or isinstance(self.density, Formula):
            return None
        if hasattr(self.density, "axes") and hasattr(self.density, "values"):
            return digest(*self.density.axes, self.density.values)
        return digest(
            self.sample(self.domain.grid(256 if self.dim == 2 else 40).reshape(-1, self.dim))
        )

    def check_mass(self, mass: float, advice: str) -> None:
        """Refuse a mass that the basin cannot hold: ∇ψ(U) = Ω needs ∫α = |Ω|."""
        if self.basin and not abs(mass / self.basin.area - 1) <= MASS_TOLERANCE:
            measure = "area" if self.dim == 2 else "volume"
            raise InputError(
                f"the density's mass, {mass:.6g}, differs from the basin's {measure}, "
                f"{self.basin.area:.6g}: {advice}"
            )

    def describe(self) -> dict[str, Any]:
        """The problem as plain data, for the record of a run."""
        return {
            "name": self.name,
            "eps": self.eps,
            "t_end": self.t_end,
            "domain": self.domain.describe(),
            "basin": self.basin and self.basin.describe(),
            "density": getattr(self.density, "text", self.density and "a Python function"),
            "fingerprint": self.fingerprint,
            "boundary": self.boundary,
            "grows": self.grows,
            "normalise": self.normalise,
            "exact": self.exact
            and {"psi": self.exact.formula.text, "regularised": self.exact.regularised},
        }
