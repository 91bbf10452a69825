"""Score a day's forecast of a pressure surface against a file's later analyses, and persistence.

    ./run python benchmarks/forecast.py FILE [--select level=500]

The file has the whole circle of longitudes, at times that are a day apart. Each such pair is a case
in each hemisphere. The forecast is the first analysis plus the model's change of height. Its error
is the rms over a band of latitudes, by area, less the error's mean, which the model leaves free.
"""

import argparse
import warnings
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

import sglib
from sglib.model.units import GRAVITY
from sglib.reading.selection import dates_of
from sglib.reading.sources import opened
from sglib.reading.weather.field import field_among

WALLS = (21, 75)  # degrees from the equator
PLANE = sum(WALLS) / 2
BAND = (33, 63)
VARIANTS = {
    "neither": {"balance": False, "beta": False},
    "balance alone": {"beta": False},
    "default": {},
}


def pairs_of_times(file: str, variable: str | None, lead: timedelta) -> Iterator[list[dict]]:
    """The `select` of each analysis, and that of the one which verifies it."""
    with opened(file) as variables:
        coordinates = field_among(variables, variable).coords.values()
        clocks = {line.name: dates_of(line) for line in coordinates if line.ndim == 1}
    for name, dates in clocks.items():
        if dates:
            for date in dates:
                if date + lead in dates:
                    yield [{name: time.isoformat()} for time in (date, date + lead)]
            return


def band(sign: int) -> np.ndarray:
    """Longitudes and latitudes over the band that is scored, one place per row."""
    latitudes = sign * np.linspace(*BAND, 11)
    return np.stack(np.meshgrid(np.arange(0, 360, 3), latitudes), axis=-1).reshape(-1, 2)


def on_the_plane(places: np.ndarray) -> np.ndarray:
    """The model's coordinates of these longitudes and latitudes."""
    return np.abs(places) * [np.cos(np.radians(PLANE)), 1]


def analysed_height(problem: sglib.Problem, x: np.ndarray) -> np.ndarray:
    """The height in m that a problem starts from."""
    assert problem.initial and problem.units
    phi = problem.initial(x) - (x**2).sum(axis=1) / 2
    return problem.units.level + phi * problem.units.wind**2 / GRAVITY


def forecast_change(problem: sglib.Problem, x: np.ndarray, parcels: int) -> np.ndarray:
    """The change of height in m over the problem's run."""
    assert problem.units
    result = sglib.Simulation(problem, parcels=parcels, steps=24, progress=False).run(snapshots=[0])
    first = sglib.physical_fields(result.snapshots[0], x)["pressure"]
    return (result.physical_fields(x)["pressure"] - first) * problem.units.wind**2 / GRAVITY


def rms(error: np.ndarray, places: np.ndarray) -> float:
    """By area, about the mean."""
    return float(np.sqrt(np.cov(error, aweights=np.cos(np.radians(places[:, 1])), bias=True)))


def scores(
    file: str,
    select: dict[str, Any] | None = None,
    variable: str | None = None,
    hours: float = 24,
    smooth: float = 0,
    parcels: int = 10_000,
) -> pd.DataFrame:
    """The error in m of persistence and of each variant, with a row for each case."""
    rows = {}
    for sign, hemisphere in ((1, "north"), (-1, "south")):
        places = band(sign)
        x = on_the_plane(places)

        def read(time: dict, sign: int = sign, **options: Any) -> sglib.Problem:
            return sglib.from_weather(
                file,
                [(0, 360), sign * np.array(WALLS)],
                periodic=["x"],
                variable=variable,
                select=time | (select or {}),
                t_end=f"{hours} h",
                **options,
            )

        for start, end in pairs_of_times(file, variable, timedelta(hours=hours)):
            first, last = (analysed_height(read(time, balance=False), x) for time in (start, end))
            true = last - first
            row = {"persistence": rms(true, places)}
            for name, options in VARIANTS.items():
                change = forecast_change(read(start, smooth=smooth, **options), x, parcels)
                row[name] = rms(change - true, places)
            rows[f"{hemisphere}, {''.join(start.values())[:16]}"] = row
    if not rows:
        raise sglib.InputError(f"{file} has no two analyses that are {hours:g} hours apart")
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--select", nargs="+", default=[], metavar="NAME=VALUE")
    parser.add_argument("--variable")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--smooth", type=float, default=0, help="km")
    parser.add_argument("--parcels", type=int, default=10_000)
    given = vars(parser.parse_args())
    given["select"] = dict(pair.partition("=")[::2] for pair in given["select"])
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sglib.ResolutionWarning)
            table = scores(**given)
    except sglib.InputError as error:
        parser.error(str(error))
    means = table.mean()
    table.loc["mean"] = means
    print(table.round(1).to_string())
    print("\nThe mean error over persistence's:")
    print((means / means["persistence"]).drop("persistence").round(3).to_string())
    print(f"\nThe runs gave {len(caught)} warnings. Those that differ:")
    print(*sorted({str(warning.message) for warning in caught}), sep="\n")


if __name__ == "__main__":
    main()
