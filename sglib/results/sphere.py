"""The winds on the sphere, from those on the model's plane.

The plane has one f, and its distances along x are true at one latitude. The geostrophic wind that
is shown is that of the run's height with the local f and the true distances. The ageostrophic wind
is the model's own: the air's velocity less that at which its label moves. The full wind is their
sum. With β's term, the label moves at nearly the sphere's geostrophic wind.
"""

import numpy as np

from ..model.forcing import beta_factor
from ..model.units import DEGREE, POLAR_F, read_off_the_map
from .snapshot import Snapshot

_LATITUDES = 1, 89  # beyond these, f or the distance along a parallel is next to nothing


def has_local_winds(snapshot: Snapshot) -> bool:
    """Whether the winds that are shown differ from the plane's."""
    units = snapshot.units
    if units is None or snapshot.model == "slice":
        return False
    return bool(units.latitude is not None or units.on_the_map or snapshot.beta)


def on_the_sphere(
    snapshot: Snapshot, x: np.ndarray, fields: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The `fields` at the points x, with their winds changed. They stay in the model's units."""
    units = snapshot.units
    if units is None or not has_local_winds(snapshot):
        return fields
    plane = fields["geostrophic_wind"]
    of_labels = beta_factor(snapshot.beta, x[:, 1], units)
    local = of_labels  # f₀/f. On a plane of true distances, only β says how f varies
    metric = np.ones_like(plane)
    if units.latitude is not None:
        degrees = x[:, 1] * units.width / DEGREE
        is_usable = (_LATITUDES[0] <= degrees) & (degrees <= _LATITUDES[1])
        latitudes = np.radians(np.where(is_usable, degrees, np.nan))
        local = units.wind / units.width / (POLAR_F * np.sin(latitudes))
        metric[:, 1] = np.cos(np.radians(units.latitude)) / np.cos(latitudes)
    elif units.on_the_map:
        local = 1 / read_off_the_map(units.on_the_map, x)

    winds = {"geostrophic_wind": metric * local[:, None] * plane}
    if "velocity" in fields:
        winds["ageostrophic_wind"] = metric * (fields["velocity"] - of_labels[:, None] * plane)
        winds["velocity"] = winds["geostrophic_wind"] + winds["ageostrophic_wind"]
    return fields | winds
