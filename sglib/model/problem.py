"""What is solved: the domain, the data and ε. Nothing here depends on a mesh."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, choice, finite, point_text, positive, quote
from .assumed import Assumed
from .basins import Basin, Box, Polygon
from .exact import ExactSolution
from .forcing import Forcing, ParcelFunction, Terms, combined
from .formula import Formula
from .geopotential import Geopotential
from .labels import Labels
from .support import box_for, find, survey
from .units import Units, duration

MODELS = ("standard", "slice")
BOUNDARIES = ("neumann", "dirichlet")  # of a problem with no basin
WALLS = ("neumann", "natural")  # and of one with a basin
MASS_TOLERANCE = 0.01  # how far the mass may be from the basin's area, as a fraction of it

_LEFT_OUT: Any = None  # for a field that is never None once the problem is made
_FILLED_IN = ("domain", "eps", "grows", "masses")
_START = {"density", "geopotential", "labels", "masses", "exact", "basin"}  # the initial state
_FROM_THE_START = ("initial", "parcels", "_survey", "fingerprint")  # are cached, and slow to find

# A density maps points, one per row, to values.
Density = Callable[[np.ndarray], np.ndarray]


def horizontal_axes(model: str) -> int:
    return 1 if model == "slice" else 2


def digest(arrays: Iterable[np.ndarray]) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(array.tobytes())
    return found.hexdigest()[:16]


def checked_eps(eps: float, has_basin: bool) -> float:
    if finite("eps", eps) == 0 and not has_basin:
        raise InputError(
            "eps must be positive for a problem with no basin: eps = 0 fills one with cells"
        )
    if eps < 0:
        raise InputError(f"eps must be positive or zero, not {quote(eps)}")
    return abs(float(eps))


@dataclass(frozen=True, eq=False)
class Problem:
    """A semigeostrophic flow: its initial state, its boundaries, its forcing and ε.

    It has one of five kinds of data:

    - `density` and `basin`: the true condition ∇ψ(U) = Ω, with ∂Δψ/∂ν = 0;
    - `geopotential` and `basin`: the same, with the initial state given on the basin;
    - `labels` and `basin`: the same at ε = 0, with a row for each parcel;
    - `exact`: every datum is manufactured from a known ψ;
    - `density` alone: the paper's ∂ψ/∂ν = 0 and ∂Δψ/∂ν = ε.

    Parameters
    ----------
    domain
        The box U in dual space. With a basin it may be left out. One is then chosen round the
        density, and grows with it.
    eps
        The regularisation ε, in length². With a basin it is 0 by default: the model itself.
    t_end
        The final time, in units of 1/f. With `units` it may be a text such as "2 days".
    density
        The initial α: a function from points of dual space, one per row, to their values.
    basin
        The physical domain Ω: a `Box`, an `Ellipse` or a `Polygon`.
    exact
        An `ExactSolution`, against which a run measures its errors.
    normalise
        Whether to scale the density so that its mass is the basin's area. If not, the default, the
        two must agree to 1%.
    smooth
        Whether the density is smooth enough to interpolate. By default it is projected.
    name
        A name for titles and records, "flow" by default.
    defaults
        The settings that a `Simulation` takes unless it is told otherwise.
    boundary
        "neumann", the default, gives the normal derivatives of ψ and Δψ on ∂U. With no basin,
        "dirichlet" gives their values. With a basin, "natural" is the pair of conditions under
        which the regularised flow has an invariant.
    warnings
        Warnings from reading its files, which each run's result repeats.
    grows
        Whether the box grows as the density spreads. A box that is given does not, by default.
    geopotential
        The initial P, whose gradient is the label: a function from points of the basin, one per
        row, to their values.
    model
        "standard", the default, or "slice", in which the second axis is vertical.
    units
        The `Units` in which results are shown. By default they have none.
    labels
        The parcels' initial labels X, one per row.
    masses
        Those parcels' masses. By default they are equal.
    forcing
        What is added to the parcels' rate: a `Forcing`, or a function F(X, x, t) of all the
        parcels' labels and places. By default nothing is.
    shear
        A factor on the rate at which a slice's own shear moves a parcel, 1 by default.
    balance
        How much balancing changed a weather field. `from_weather` sets it, for the summary.
    accuracy_of
        The field whose error `accuracy` bounds: "wind", the default, or "height" less its mean, as
        for a field from a weather archive.
    assumed
        What `from_weather` has chosen for a field, so that a stored run can resume without it.

    Raises
    ------
    InputError
        If the data are not of one of those kinds, or do not suit one another.

    Examples
    --------
    >>> disc = Problem(
    ...     domain=Box([(-3, 3), (-3, 3)]),
    ...     eps=0.01,
    ...     t_end=1.0,
    ...     density=lambda X: np.exp(-2 * (X**2).sum(axis=1)),
    ...     basin=Box([(-1, 1), (-0.5, 0.5)]),
    ...     normalise=True,
    ... )
    >>> round(disc.mass, 3)  # before it is scaled
    1.571
    """

    domain: Box = _LEFT_OUT
    eps: float = _LEFT_OUT
    t_end: float = _LEFT_OUT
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
    labels: ArrayLike | None = None
    masses: ArrayLike | None = None
    forcing: Forcing | ParcelFunction | None = None
    shear: float = 1.0
    balance: Mapping[str, float] | None = None  # how much balancing changed a weather field
    accuracy_of: str = "wind"
    assumed: Assumed = Assumed()

    def __post_init__(self) -> None:
        self._as_given: dict[str, Any]  # the fields that sglib may fill in, before it has
        self._set("_as_given", {name: getattr(self, name) for name in _FILLED_IN})
        if self.t_end is None:
            raise InputError("a problem needs t_end, its final time")
        if self.eps is None and self.basin is None:
            raise InputError("a problem with no basin needs a positive eps")
        self._set("eps", checked_eps(0 if self.eps is None else self.eps, self.basin is not None))
        choice("accuracy_of", self.accuracy_of, ("wind", "height"))
        self._set("t_end", positive("t_end", duration("t_end", self.t_end, self.units)))
        self._check_kind_of_data()
        choice("model", self.model, MODELS)
        self._check_labels()
        self._settle_domain()
        self._check_boundary()
        self._check_dimensions()
        self._check_axes()
        self._check_forcing()
        self._check_start()

    def _set(self, name: str, value: object) -> None:
        """Replace a field by its checked form. To everyone else the class is frozen."""
        object.__setattr__(self, name, value)

    def _check_kind_of_data(self) -> None:
        given = [self.density, self.geopotential, self.exact, self.labels]
        if sum(data is not None for data in given) != 1 or (self.exact and self.basin):
            raise InputError(
                "a problem has either a density and a basin, or an exact solution, or a "
                "geopotential and a basin, or labels and a basin"
            )
        needs_basin = self.geopotential is not None or self.domain is None
        if needs_basin and not self.basin:
            raise InputError("a problem with a geopotential, or with no domain, needs a basin")

    def _settle_domain(self) -> None:
        if self.domain is None:
            self._choose_domain()
        elif not isinstance(self.domain, Box):
            self._set("domain", Box(self.domain))

    def _check_boundary(self) -> None:
        choice("boundary", self.boundary, dict.fromkeys(BOUNDARIES + WALLS))
        if self.basin and self.boundary not in WALLS:
            raise InputError(
                f"boundary {quote(self.boundary)} is for a problem with no basin: "
                "a basin sets the conditions itself"
            )
        if not self.basin and self.boundary not in BOUNDARIES:
            raise InputError(f"boundary {quote(self.boundary)} is for a problem with a basin")
        if self.boundary == "natural" and isinstance(self.basin, Polygon):
            raise InputError("boundary 'natural' is not for a polygon: its corners defeat Newton")

    def _check_dimensions(self) -> None:
        if self.exact and len(self.exact.X) != self.dim:
            raise InputError(f"the exact solution is not {self.dim}-D, as the domain is")
        if self.basin and self.basin.dim != self.dim:
            raise InputError(
                f"the basin is {self.basin.dim}-D but the domain is {self.dim}-D"
                + (": in 3-D the basin must be a box of three pairs" if self.dim == 3 else "")
            )

    def _check_start(self) -> None:
        """The domain must hold the fluid, and the fluid must fill the basin."""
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
            self._set("labels", self.parcels.X)
            self._set("masses", self.parcels.mass)

    def _check_forcing(self) -> None:
        self._set("shear", finite("shear", self.shear))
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
        self._set("domain", box_for(support, self.basin.bounds))
        self._set("grows", True)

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
        self._set("domain", domain)

    @property
    def horizontal(self) -> int:
        """The number of horizontal axes: 2, or 1 in a slice."""
        return horizontal_axes(self.model)

    @property
    def inertial(self) -> np.ndarray:
        """1 for each axis of inertial motion: v = J(inertial · X − ∇ψ), for ψ's periodic part."""
        return 1.0 * ((np.arange(2) < self.horizontal) & ~self.domain.wraps[:2])

    @cached_property
    def initial(self) -> Geopotential | None:
        """The initial geopotential with its labels, if the problem has one."""
        if self.geopotential is None or self.basin is None:
            return None
        return Geopotential(self.geopotential, self.basin)

    @cached_property
    def parcels(self) -> Labels | None:
        """The parcels that were given as `labels` and `masses`, if any were."""
        if self.labels is None or self.basin is None:
            return None
        return Labels(self.labels, self.masses, self.basin)

    @cached_property
    def terms(self) -> Terms | None:
        """The forcing's terms, in the model's units, if it has any."""
        if self.forcing is None or self.basin is None:
            return None
        terms = Terms(self.forcing, self.basin.bounds, self.horizontal, self.units)
        return terms if terms.strengths else None

    @property
    def moving_axes(self) -> int:
        """How many of a label's first coordinates can change."""
        return self.dim if self.terms else 2

    def changed(self, **changes: Any) -> "Problem":
        """Copy the problem with some fields changed, and check it again.

        What sglib worked out from a field that changes, such as the box, is worked out again.
        A `forcing` changes just the terms that it gives: 0 takes one away, and None takes all.

        Parameters
        ----------
        **changes
            The new value of each field that changes.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        InputError
            If a keyword is no field, or the new problem is not valid.
        """
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in changes:
            choice("field of a problem", name, given)
        if changes.get("forcing") is not None:
            changes["forcing"] = combined(self.forcing, changes["forcing"])
        kept = {}
        if _START.isdisjoint(changes):
            kept = {name: vars(self)[name] for name in _FROM_THE_START if name in vars(self)}
        else:
            given |= self._as_given | {"warnings": (), "balance": None}
            given["assumed"] = Assumed(beta=self.assumed.beta)
        if "domain" in changes:
            kept = {name: kept[name] for name in kept.keys() - {"_survey", "fingerprint"}}

        problem = Problem.__new__(Problem)
        vars(problem).update(kept)
        Problem.__init__(problem, **given | changes)
        as_given = {name: changes.get(name, value) for name, value in self._as_given.items()}
        problem._set("_as_given", as_given)
        return problem

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.domain.dim

    def times(self, given: Iterable[float | str]) -> list[float]:
        """Convert times to units of t.

        Parameters
        ----------
        given
            Numbers, or with `units` texts such as "2 days".

        Returns
        -------
        list[float]
            Each time as a number.
        """
        what = "a snapshot's time"
        return [finite(what, duration(what, t, self.units)) for t in given]

    @property
    def chose_eps(self) -> bool:
        """Whether `eps` was left out."""
        return self._as_given["eps"] is None

    def time_text(self, t: float) -> str:
        """Write a time for a message.

        Parameters
        ----------
        t
            The time, in units of 1/f.

        Returns
        -------
        str
            It has the day too, if the problem has units.
        """
        return f"t = {t:.4g}" + (f" (day {t / self.units.day:.3g})" if self.units else "")

    def sample(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the density as it was given, before any scaling.

        Parameters
        ----------
        points
            Points of dual space, one per row.

        Returns
        -------
        numpy.ndarray
            A value for each point.

        Raises
        ------
        InputError
            If a value is negative, or is not finite.
        """
        assert self.density is not None
        values = np.asarray(self.density(points), dtype=float)
        known = np.isfinite(values)
        bad = ~known | (values < -1e-12 * values.max(initial=0, where=known))
        if bad.any():
            where = point_text(points[bad.argmax()])
            value = values[bad.argmax()]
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
        given = self.initial or self.parcels
        if given:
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
        """Refuse a mass that the basin cannot hold: ∇ψ(U) = Ω needs ∫α = |Ω|.

        Parameters
        ----------
        mass
            The mass ∫α.
        advice
            The remedy, for the end of the message.

        Raises
        ------
        InputError
            If it is over 1% from the basin's area.
        """
        if self.basin and not abs(mass / self.basin.area - 1) <= MASS_TOLERANCE:
            measure = "area" if self.dim == 2 else "volume"
            raise InputError(
                f"the density's mass, {mass:.6g}, differs from the basin's {measure}, "
                f"{self.basin.area:.6g}: {advice}"
            )

    def describe(self) -> dict[str, Any]:
        """The problem as plain data, for the record of a run."""
        data = (self.density, self.geopotential)
        exact = self.exact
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
