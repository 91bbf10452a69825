"""A flow at ε → 0, with an uncertainty, from runs at several ε."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from ..errors import ConvergenceError, InputError, ResolutionWarning
from ..model.problem import Problem
from ..model.settings import NAMES, ORDERS, Settings, falling
from ..numerics.parallel import together
from ..reading.problem_file import override
from ..results.limit import limit
from ..results.result import Result, figures
from ..results.storage import write_text
from .simulation import Simulation, checked

TOLERANCE = 1e-6  # Newton's, unless one is given: the limit is far less certain than this
_SMOOTH = ("mass", "energy", "invariant", "rms_v", "centre", "covariance")  # in ε
_MARGIN = 2  # on the control's distance, since a series amplifies the runs' errors
_COARSER = 3 / 4  # the control's mesh, which about doubles the error


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation:
    """docs/reference.md explains each field."""

    diagnostics: pd.DataFrame
    uncertainty: pd.DataFrame
    powers: pd.DataFrame
    runs: list[Result]
    control: Result
    seconds: dict[str, float]
    warnings: list[str]

    def __repr__(self) -> str:
        name = self.runs[0].parameters["problem"]["name"]
        return f"<Extrapolation of {name!r} from {len(self.runs)} runs>"

    def summary(self) -> dict[str, Any]:
        """The figures of the final time, as `sglib solve --extrapolate --json` prints them."""
        powers = self.powers.measured.dropna()
        return figures(self.diagnostics.iloc[-1]) | {
            "seconds": self.seconds,
            "warnings": self.warnings,
            "uncertainty": figures(self.uncertainty.iloc[-1]) | {"t": 0.0},
            "powers": powers.to_dict(),
        }


def extrapolate(problem: Problem, eps: Iterable[float], **options: Any) -> Extrapolation:
    """Run the problem at three or more ε, and extrapolate its diagnostics to ε = 0.

    `options` are `Simulation`'s keywords. One more run, the control, is coarser in every way. It
    shows how much of the result is due to the mesh, the parcels and the time step.
    """
    values = falling(eps)
    problem = override(
        checked(problem), None, options.pop("t_end", None), options.pop("boundary", None)
    )
    if options.get("tolerance") is None and "tolerance" not in problem.defaults:
        options["tolerance"] = TOLERANCE
    settings = Settings.resolve(problem, **{name: options.pop(name, None) for name in NAMES})
    runner = _Runner(options.pop("out", None), options)

    control, spare = runner.control(problem, settings, values[-1]), []
    if control.final.domain != problem.domain:
        # ε's effect depends a little on the box, so every run takes the one that this grew to.
        box, spare = control.final.domain, [control]
        cells = settings.cells_for(box, problem.domain)
        problem = problem.changed(domain=box, grows=False)
        settings = Settings.resolve(problem, **settings.describe() | {"n": cells})
        control = runner.control(problem, settings, values[-1], "control-grown")
    elif problem.grows:
        problem = problem.changed(grows=False)
    runs = runner.series(problem, settings, values, control)

    diagnostics, uncertainty, powers, doubts = _tables(np.array(values), runs, control)
    for message in doubts:
        warnings.warn(message, ResolutionWarning, stacklevel=2)
    seconds = {
        name: sum(r.seconds[name] for r in (*runs, control, *spare)) for name in control.seconds
    }
    messages = list(dict.fromkeys([*(m for run in runs for m in run.warnings), *doubts]))
    runner.write({"extrapolated.csv": diagnostics, "uncertainty.csv": uncertainty})
    return Extrapolation(diagnostics, uncertainty, powers, runs, control, seconds, messages)


class _Runner:
    """Makes the runs, each in its own folder of `out` if that is given."""

    def __init__(self, out: str | os.PathLike[str] | None, options: dict[str, Any]):
        self.out, self.options = None if out is None else Path(out), options

    def _simulation(self, problem: Problem, folder: str, **settings: Any) -> Simulation:
        return Simulation(problem, out=self.out and self.out / folder, **settings, **self.options)

    def control(
        self, problem: Problem, settings: Settings, eps: float, folder: str = "control"
    ) -> Result:
        def run(ratio: float, folder: str) -> Result:
            # Whatever the scheme's order, a coarser control has twice the step's error.
            longer = 2 ** (np.sign(1 - ratio) / ORDERS[settings.scheme])
            scaled = {
                "n": np.maximum(np.rint(ratio * settings.cells(problem.dim)), 1).astype(int),
                "steps": max(round(settings.steps / longer), 1),
                "tolerance": min(settings.tolerance / ratio**4, 1e-3),
                "parcels": settings.parcels and max(int(settings.parcels * ratio**problem.dim), 64),
            }
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResolutionWarning)  # it is meant to be poor
                return self._simulation(
                    problem, folder, eps=eps, **settings.describe() | scaled
                ).run(snapshots=[0])

        try:
            return run(_COARSER, folder)
        except (ConvergenceError, InputError):  # a cause that is not the mesh comes up again
            return run(1 / _COARSER, f"{folder}-finer")

    def series(
        self, problem: Problem, settings: Settings, eps: Sequence[float], control: Result
    ) -> list[Result]:
        """The runs share their set-up, unless they are recorded. Each guesses for the next."""
        runs = [control]
        for value in reversed(eps):
            if self.out or len(runs) == 1:
                folder = f"eps-{value!r}"
                simulation = self._simulation(problem, folder, eps=value, **settings.describe())
            simulation.eps.assign(value)
            guess = runs[-1].snapshots[0] if runs[-1].snapshots else None  # none if it was resumed
            runs.append(simulation.run(snapshots=[0], guess=guess))
        return runs[:0:-1]

    def write(self, tables: dict[str, pd.DataFrame]) -> None:
        comm = self.options.get("comm", MPI.COMM_WORLD)
        with together(comm):
            for name, table in tables.items():
                if self.out and comm.rank == 0:
                    write_text(self.out / name, table.to_csv(index=False))


def _tables(
    eps: np.ndarray, runs: Sequence[Result], control: Result
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, list[str]]:
    """The limit, its uncertainty, the powers of ε, and a warning for each that is not clean."""
    last = runs[-1].diagnostics
    columns = last.columns.drop(["step", "t"])
    values = np.array([run.diagnostics[columns] for run in runs])
    coarse = _control_error(last.t.to_numpy(), values[-1], control.diagnostics, columns)
    # A bound or an extreme has no series: it is the least ε's, and as uncertain as it varies.
    found, doubt = values[-1].copy(), np.ptp(values, axis=0) + coarse
    powers, unclean = {}, []
    for name in _SMOOTH:
        own = columns.str.startswith(name)
        series, error = values[..., own], coarse[:, own].max(axis=1, keepdims=True)
        if not np.isfinite(series).all() or not np.isfinite(error).all():
            continue
        result = limit(eps, series)
        spread = np.ptp(series, axis=0)
        hidden = spread.max() <= error.max() + TOLERANCE * np.abs(values[-1, :, :2]).max()
        powers[name] = {"measured": result.measured, "used": result.power}
        if np.isnan(result.power) and hidden:  # ε does less than the mesh does
            remainder = spread
        else:
            found[:, own], remainder = result.value, result.remainder
            unclean += [name] * bool(np.isnan(result.power))
        # An error passes through zero by chance, so its greatest size so far counts.
        doubt[:, own] = np.fmax.accumulate(remainder.max(axis=1, keepdims=True)) + _MARGIN * error

    diagnostics, uncertainty = last.copy(), last.copy()
    diagnostics[columns], uncertainty[columns] = found, doubt
    table = pd.DataFrame.from_dict(powers, orient="index", columns=["measured", "used"])
    return (
        diagnostics,
        uncertainty,
        table,
        [_no_clean_power(table.measured[unclean])] * bool(unclean),
    )


def _control_error(
    t: np.ndarray, values: np.ndarray, control: pd.DataFrame, columns: pd.Index
) -> np.ndarray:
    """How far the control has been from the run, up to each time."""
    from scipy.interpolate import make_interp_spline  # slow to load

    known = np.isfinite(values).all(axis=0)
    spline = make_interp_spline(t, values[:, known], k=min(5, len(t) - 1))
    gaps = np.fmax.accumulate(np.abs(spline(control.t) - control[columns[known]].to_numpy()))
    error = np.full(values.shape, np.nan)
    error[:, known] = gaps[np.minimum(np.searchsorted(control.t, t * (1 - 1e-9)), len(gaps) - 1)]
    return error


def _no_clean_power(measured: pd.Series) -> str:
    found = (f"{name} ({'none' if np.isnan(p) else f'{p:.2f}'})" for name, p in measured.items())
    return (
        f"the runs show no clean power of eps for {', '.join(found)}, so the uncertainty is wide: "
        "use smaller eps, or raise n if the mesh does not resolve the least"
    )
