"""The points at which two flows are compared, and the fields that `accuracy` is measured in."""

import numpy as np

from ..model.basins import Basin
from ..model.geopotential import Geopotential
from ..model.problem import horizontal_axes
from ..results.legendre import dual_velocity
from ..results.physical import balanced_fields
from ..results.snapshot import Snapshot

CALM = 1e-6  # a wind under this share of the basin's width is none
LEAST_WIND = 1e-2  # likewise. Air at rest has its errors measured against this
_PROFILE = 6  # the degree of the polynomial in z that stands for the mean on each level
# The additive recurrence that fills a square or a cube most evenly: x^(dim + 1) = x + 1.
_ROOTS = {2: 1.324717957244746, 3: 1.220744084605760}


def width_of(region: Basin, model: str) -> float:
    """The least horizontal side of its bounding box."""
    return float(region.bounds.lengths[: horizontal_axes(model)].min())


def points_in(region: Basin, count: int) -> np.ndarray:
    """About so many points, spread evenly. A greater count gives the same ones first."""
    box = region.bounds
    steps = _ROOTS[box.dim] ** -np.arange(1, box.dim + 1)
    shares = (0.5 + np.outer(np.arange(round(count * box.area / region.area)), steps)) % 1
    points = box.lower + shares * box.lengths
    return points[region.contains(points)]


def fields_at(snapshot: Snapshot, points: np.ndarray) -> np.ndarray:
    """A row for each point: the horizontal X − x, which is the wind turned, and the pressure.

    With no basin the points are in dual space, and the pressure is zero.
    """
    h = horizontal_axes(snapshot.model)
    if snapshot.basin is None:
        return np.pad(dual_velocity(points, snapshot.gradient(points), h)[:, :2], [(0, 0), (0, 1)])
    fields = balanced_fields(snapshot, points)
    return np.column_stack([(fields["dual_point"] - points)[:, :h], fields["pressure"]])


def given_at(P: Geopotential, points: np.ndarray, model: str) -> np.ndarray:
    """The same rows, of the initial state as it is given."""
    h = horizontal_axes(model)
    arms = (points - P.basin.centroid)[:, :h]
    # About the origin, the pressure's two terms could be so large as to cancel all its digits.
    pressure = P(points) - arms @ P.basin.centroid[:h] - (arms**2).sum(axis=1) / 2
    return np.column_stack([(P.gradient(points) - points)[:, :h], pressure])


def part(name: str, rows: np.ndarray, points: np.ndarray, model: str) -> np.ndarray:
    """The "wind" of these rows, or the "height": their pressure less its mean on each level."""
    if name == "wind":
        return rows[:, :-1]
    profile = np.ones((len(points), 1))
    if horizontal_axes(model) < points.shape[1]:
        z = points[:, -1]
        profile = np.polynomial.legendre.legvander(2 * (z - z.mean()) / np.ptp(z), _PROFILE)
    return rows[:, -1:] - profile @ np.linalg.lstsq(profile, rows[:, -1:])[0]


def rms(rows: np.ndarray) -> float:
    return float(np.sqrt((rows**2).sum(axis=1).mean()))


def given_wind(P: Geopotential, model: str) -> float:
    """The rms of the wind that is given."""
    return rms((P.labels - P.points)[:, : horizontal_axes(model)])


def is_at_rest(P: Geopotential, model: str) -> bool:
    return given_wind(P, model) <= CALM * width_of(P.basin, model)


def first_wind_error(snapshot: Snapshot, P: Geopotential, count: int = 1000) -> float:
    """How far a run's first wind is from the given one, as a share of that."""
    points = points_in(P.basin, count)
    points = points[P.holds(points)]
    given = given_at(P, points, snapshot.model)[:, :-1]
    size = given_wind(P, snapshot.model)
    if is_at_rest(P, snapshot.model):
        size = LEAST_WIND * width_of(P.basin, snapshot.model)
    return rms(fields_at(snapshot, points)[:, :-1] - given) / size
