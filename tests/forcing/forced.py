"""Small forced problems."""

import numpy as np

import sglib
from sglib.model.formula import Formula

DISC = sglib.Ellipse((0, 0), (1, 1))
CHANNEL = sglib.Box([(-1, 1), (-0.5, 0.5)], periodic=["x"])
ROOM = sglib.Box([(-1, 1), (-1, 1), (0, 1)], periodic=["x"])
WAVE = Formula("(x^2 + y^2) / 2 + 0.03 * cos(pi * x) * cosh(2 * y) + 0.02 * y^3", "xy")
WAVE_3D = Formula("(x^2 + y^2 + z^2) / 2 - 0.2 * y * z + 0.03 * cos(pi * x) * cos(y)", "xyz")


def sunflower(count, radius):
    i = np.arange(count) + 0.5
    points = radius * np.sqrt(i / count) * np.exp(1j * i * np.pi * (3 - 5**0.5))
    return np.column_stack([points.real, points.imag])


def wave(model, forcing, eps=0, t_end=1, **more):
    """A wave in a channel. The `model` is "slice", "plane" or "3-D"."""
    basin, geopotential = (ROOM, WAVE_3D) if model == "3-D" else (CHANNEL, WAVE)
    model = "slice" if model == "slice" else "standard"
    data = {"basin": basin, "geopotential": geopotential, "model": model, "forcing": forcing}
    return sglib.Problem(None, eps, t_end, **data, **more)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
