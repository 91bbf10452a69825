"""One weather state, written as archives write it. Its constants are the tests' own."""

import numpy as np
import xarray as xr

G, LATITUDE, N = 9.80665, 45, 0.01
F, METRES = 2 * 7.292115e-5 * np.sin(np.pi / 4), 6.371e6 * np.pi / 180  # in a degree
ALONG = METRES * np.cos(np.pi / 4)
LON, LAT, Z = np.arange(0, 60, 1.5), np.linspace(60, 30, 31), np.linspace(0, 9000, 10)


def state(lon, lat, z):
    """φ, u, v and θ of a sheared westerly with a wave that leans, and repeats every 60°."""
    y, m, k = (lat - LATITUDE) * METRES, np.pi / (30 * METRES), 2 * np.pi / (60 * ALONG)
    phase, size = k * lon * ALONG + z / 9000, 800
    phi = G * z + N**2 * z**2 / 2 - F * (5 + 2e-3 * z) * y + size * np.cos(phase) * np.cos(m * y)
    u = 5 + 2e-3 * z + size * m / F * np.cos(phase) * np.sin(m * y)
    v = -size * k / F * np.sin(phase) * np.cos(m * y)
    rise = G + N**2 * z - F * 2e-3 * y - size / 9000 * np.sin(phase) * np.cos(m * y)
    return phi, u, v, 300 / G * rise


def field(axes="degrees", levels=None, height=False, south=False):
    """The DataArray, and its basin's sides. With no `levels` it is the one at 5,500 m."""
    z, sign = Z if levels else np.array([5500.0]), -1 if south else 1
    phi = state(LON, LAT[:, None], z[:, None, None])[0]
    if axes == "degrees":
        x, y = ("lon", LON, "degrees_east"), ("lat", sign * LAT, "degrees_north")
    else:
        unit = {"m": 1, "km": 1e3}[axes]
        x, y = ("x", LON * ALONG / unit, axes), ("y", sign * (LAT - LATITUDE) * METRES / unit, axes)
    pressure = 1000 * (1 - G * z / (1004.675 * 300)) ** 3.5
    up = ("level", pressure, "hPa") if levels == "hPa" else ("level", z, "m")
    coords = {name: (name, values, {"units": unit}) for name, values, unit in (up, y, x)}
    name, unit = ("gh", "gpm") if height else ("z", "m**2 s**-2")
    found = xr.DataArray(phi / (G if height else 1), coords, list(coords), name, {"units": unit})
    sides = [[0, x[1][1] * len(LON)], sorted(y[1][[0, -1]]), sorted(up[1][[0, -1]])]
    return found, np.array(sides[: 3 if levels else 2]).tolist()


def problem_file(folder, array, sides, more="", latitude=LATITUDE, packed=False):
    low, high = array.min().item(), array.max().item()
    packing = {"dtype": "i2", "scale_factor": (high - low) / 65000, "add_offset": (high + low) / 2}
    encoding = {array.name: packing | {"_FillValue": -32767}} if packed else None
    array.to_netcdf(folder / "field.nc", encoding=encoding)
    (file := folder / "weather.toml").write_text(
        f't_end = "6 hours"\n[atmosphere]\nlatitude = {latitude}\nN = {N}\n'
        f'[basin]\nbox = {sides}\nperiodic = ["x"]\n[initial]\nfile = "field.nc"\n{more}'
    )
    return file
