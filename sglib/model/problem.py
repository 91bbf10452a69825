"""What is solved: the domain, the data and ε. Nothing here depends on a mesh."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, choice, finite, point_text, positive, quote
from .basins import Basin, Box, Polygon
from .exact import ExactSolution
from .forcing import Forcing, ParcelFunction, Terms
from .formula import Formula
from .geopotential import Geopotential
from .labels import Labels
from .methods import BOUNDARIES, WALLS
from .support import box_for, find, survey
from .units import Units, duration

MODELS = ("standard", "slice")
MASS_TOLERANCE = 0.01  # how far the mass may be from the basin's area, as a fraction of it

# A density maps points, one per row, to values.
Density = Callable[[np.ndarray], np.ndarray]


def horizontal_axes(model: str) -> int:
    return 1 if model == "slice" else 2


def digest(arrays: Iterable[np.ndarray]) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(array.tobytes())
    return found.hexdigest()[:16]


def checked_eps(eps: Any, has_basin: bool) -> float:
    if finite("eps", eps) == 0 and not has_basin:
        raise InputError(
            "eps must be positive for a problem with no basin: eps = 0 fills one with cells"
        )
    if eps < 0:
        raise InputError(f"eps must be positive or zero, not {quote(eps)}")
    return abs(float(eps))


@dataclass(frozen=True, eq=False)
class Problem:
    """A semigeostrophic flow on the box `domain` in dual space.

    It has one of five kinds of data:

    - `density` and `basin`: the true condition ∇ψ(U) = Ω, with ∂Δψ/∂ν = 0;
    - `geopotential` and `basin`: the same, with the initial state given on the basin;
    - `labels` and `basin`: the same at ε = 0, with a row for each parcel, and any `masses`;
    - `exact`: every datum is manufactured from a known ψ;
    - `density` alone: the paper's ∂ψ/∂ν = 0 and ∂Δψ/∂ν = ε.

    Without a basin, `boundary="dirichlet"` gives ψ and Δψ on ∂U in place of their normal
    derivatives. `normalise` scales the density to the basin's area. A `smooth` density is
    interpolated, and any other is projected. `defaults` holds the settings that a run takes unless
    told otherwise. With `domain=None` a box is chosen round the density, and grows with it.
    In the `model` "slice" the second axis is vertical, and `shear` multiplies a parcel's own rate.
    `forcing` adds to that rate: it is a `Forcing`, or a function F(X, x, t) of all the parcels.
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
    geopotential: Density | None = None
    model: str = "standard"
    units: Units | None = None  # to show its results in
    labels: Any = None
    masses: Any = None
    forcing: Forcing | ParcelFunction | None = None
    shear: float = 1.0
    balance: Mapping[str, float] | None = None  # how much balancing changed a weather field

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", checked_eps(self.eps, self.basin is not None))
        t_end = duration("t_end", self.t_end, self.units)
        object.__setattr__(self, "t_end", positive("t_end", t_end))
        given = [self.density, self.geopotential, self.exact, self.labels]
        needs_basin = self.geopotential is not None or self.domain is None
        if sum(data is not None for data in given) != 1 or (self.exact and self.basin):
            raise InputError(
                "a problem has either a density and a basin, or an exact solution, or a "
                "geopotential and a basin, or labels and a basin"
            )
        if needs_basin and not self.basin:
            raise InputError("a problem with a geopotential, or with no domain, needs a basin")
        choice("model", self.model, MODELS)
        self._check_labels()
        if self.domain is None:
            self._choose_domain()
        if not isinstance(self.domain, Box):
            object.__setattr__(self, "domain", Box(self.domain))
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
        self._check_axes()
        self._check_forcing()
        if self.initial and self.mass > 0 and not self.domain.contains(self.initial.labels).all():
            raise InputError(
                f"the domain must hold every label X = ∇P(x), and they fill "
                f"{np.round(self.support.sides, 6).tolist()}: enlarge it, or leave it out"
            )
        if self.density is not None and self.mass > 0 and not self.normalise:
            self.check_mass(self.mass, "set normalise = true to scale it")

    def _check_labels(self) -> None:
        if self.labels is None and self.masses is not None:
            raise InputError("masses are those of labels: give both")
        if self.labels is not None and (self.eps or not self.basin):
            raise InputError("labels need a basin and eps = 0. For a positive eps give a density")
        if self.parcels:  # copies, which the caller's later edits cannot reach
            object.__setattr__(self, "labels", self.parcels.X)
            object.__setattr__(self, "masses", self.parcels.mass)

    def _check_forcing(self) -> None:
        object.__setattr__(self, "shear", finite("shear", self.shear))
        if self.shear != 1 and self.model != "slice":
            raise InputError("shear is for the model 'slice'")
        if self.forcing is not None and not self.basin:
            raise InputError("a forcing acts on parcels, and so needs a problem with a basin")
        _ = self.terms  # which checks them

    def _choose_domain(self) -> None:
        assert self.basin
        if self.initial or self.parcels:
            support = self.support
        else:
            support = find(self.sample, getattr(self.density, "axes", None), self.basin.bounds)
        object.__setattr__(self, "domain", box_for(support, self.basin.bounds))
        object.__setattr__(self, "grows", True)

    def _check_axes(self) -> None:
        """The domain takes the basin's periodic axes."""
        if self.model == "slice" and (self.dim != 2 or not self.basin):
            raise InputError("the model 'slice' is 2-D, and needs a basin")
        joined = self.basin.bounds if self.basin else self.domain.unjoined
        if not set(self.domain.periodic) <= set(joined.periodic):
            raise InputError("it is the basin that is periodic: the domain follows it")
        if joined.wraps[self.horizontal :].any():
            raise InputError("y is a slice's height, so it cannot be periodic")
        domain = joined.resized(self.domain.sides)
        sides = np.array(domain.sides).tolist()
        if (1e-9 * joined.lengths < np.abs(np.subtract(sides, self.domain.sides)).T).any():
            raise InputError(f"along a periodic axis the domain must be the basin: {sides}")
        object.__setattr__(self, "domain", domain)

    @property
    def horizontal(self) -> int:
        """How many of the axes are."""
        return horizontal_axes(self.model)

    @property
    def inertial(self) -> np.ndarray:
        """1 for each axis of inertial motion: v = J(inertial · X − ∇ψ), for ψ's periodic part."""
        return 1.0 * ((np.arange(2) < self.horizontal) & ~self.domain.wraps[:2])

    @cached_property
    def initial(self) -> Geopotential | None:
        if self.geopotential is None or self.basin is None:
            return None
        return Geopotential(self.geopotential, self.basin)

    @cached_property
    def parcels(self) -> Labels | None:
        """Those that were given as arrays."""
        if self.labels is None or self.basin is None:
            return None
        return Labels(self.labels, self.masses, self.basin)

    @cached_property
    def terms(self) -> Terms | None:
        """The forcing's, if it has any."""
        if self.forcing is None or self.basin is None:
            return None
        terms = Terms(self.forcing, self.basin.bounds, self.horizontal, self.units)
        return terms if terms.strengths else None

    @property
    def moving_axes(self) -> int:
        """How many of a label's first coordinates can change."""
        return self.dim if self.terms else 2

    def changed(self, **changes: Any) -> "Problem":
        """As `dataclasses.replace`, for changes that leave the density's mass as it is."""
        problem = copy.copy(self)
        vars(problem).pop("terms", None)
        if {"labels", "masses"} & set(changes):
            vars(problem).pop("parcels", None)
            vars(problem).pop("fingerprint", None)
        vars(problem).update(changes)
        problem.__post_init__()
        return problem

    @property
    def dim(self) -> int:
        return self.domain.dim

    def times(self, given: Iterable[float | str]) -> list[float]:
        """Those of snapshots, in units of t."""
        what = "a snapshot's time"
        return [finite(what, duration(what, t, self.units)) for t in given]

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The density as given, before any scaling, checked to be finite and not negative."""
        assert self.density is not None
        values = np.asarray(self.density(points), dtype=float)
        known = np.isfinite(values)
        bad = ~known | (values < -1e-12 * values.max(initial=0, where=known))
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
        if given := self.initial or self.parcels:
            return given.basin.area, given.support
        return survey(self.sample, self.domain)

    @cached_property
    def fingerprint(self) -> str | None:
        """Tells densities apart that their text does not: two grids, or two Python functions."""
        if self.parcels:
            return digest([self.parcels.X, self.parcels.mass])
        if self.initial and not isinstance(self.geopotential, Formula):
            return digest([self.initial.labels])
        if self.density is None or isinstance(self.density, Formula):
            return None
        if hasattr(self.density, "axes") and hasattr(self.density, "values"):
            return digest([*self.density.axes, self.density.values])
        grid = self.domain.grid(256 if self.dim == 2 else 40)
        return digest([self.sample(grid.reshape(-1, self.dim))])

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
        data, exact = (self.density, self.geopotential), self.exact
        density, geopotential = (getattr(f, "text", f and "a Python function") for f in data)
        return {
            "name": self.name,
            "eps": self.eps,
            "t_end": self.t_end,
            "domain": self.domain.describe(),
            "basin": self.basin and self.basin.describe(),
            "density": density,
            "fingerprint": self.fingerprint,
            "boundary": self.boundary,
            "grows": self.grows,
            "geopotential": geopotential,
            "model": self.model,
            "units": self.units and asdict(self.units),
            "normalise": self.normalise,
            "forcing": self.terms and self.terms.describe(self.terms.strengths),
            "shear": self.shear,
            "balance": self.balance and dict(self.balance),
            "exact": exact and {"psi": exact.formula.text, "regularised": exact.regularised},
        }
