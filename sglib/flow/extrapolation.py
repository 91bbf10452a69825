"""A flow at ε → 0, with an uncertainty, from runs at several ε."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from ..errors import ConvergenceError, InputError, ResolutionWarning
from ..model.keywords import ORDERS, SETTINGS
from ..model.problem import Problem
from ..model.settings import Settings, equal_steps, falling
from ..parallel import together
from ..reading.problem_file import override
from ..results.limit import tables
from ..results.result import Result, figures
from ..results.storage import write_text
from ..shards import on_first_rank
from .resuming import NO_RUN, as_stored, stored_run
from .simulation import Simulation, checked

TOLERANCE = 1e-6  # Newton's, unless one is given: the limit is far less certain than this
_COARSER = 3 / 4  # the control's mesh


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation:
    """A flow's diagnostics at ε → 0, as `extrapolate` gives them.

    Attributes
    ----------
    diagnostics
        The limit, with the same rows and columns as a run's diagnostics.
    uncertainty
        How far each of those entries may be off.
    powers
        Each quantity's first power of ε: as `measured`, and as `used` if that is clean.
    runs
        The result at each ε, the largest first.
    control
        The result of the coarser run.
    seconds
        The time of the set-up and of the stepping, summed over all the runs.
    warnings
        The runs' warnings, and any doubts about the limit.
    """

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
        units = self.runs[0].final.units
        return figures(self.diagnostics.iloc[-1], units) | {
            "seconds": self.seconds,
            "warnings": self.warnings,
            "uncertainty": figures(self.uncertainty.assign(t=0.0).iloc[-1], units),
            "powers": powers.to_dict(),
        }


def extrapolate(problem: Problem, eps: Iterable[float], **options: Any) -> Extrapolation:
    """Run a problem at several ε, and extrapolate its diagnostics to ε = 0.

    One more run, the control, is coarser in every way. It shows how much of the result is due to
    the mesh, the parcels and the time step.

    Parameters
    ----------
    problem
        The flow to solve.
    eps
        Three or more positive values of ε.
    **options
        `Simulation`'s keywords. The tolerance is 1e-6 by default, and each run has a folder of its
        own in `out`.

    Returns
    -------
    Extrapolation
        The limit, its uncertainty, and the runs.

    Raises
    ------
    InputError
        If the values of ε or the options are not valid.
    ConvergenceError
        If a run finds no solution.
    """
    runner = _Runner(options.pop("out", None), options)
    with together(runner.comm):
        return _extrapolate(checked(problem), falling(eps), runner)


def _extrapolate(problem: Problem, values: list[float], runner: "_Runner") -> Extrapolation:
    options = runner.options
    problem = override(
        problem,
        problem.eps or values[-1],
        options.pop("t_end", None),
        options.pop("boundary", None),
    )
    # The control is coarser than the others in every way, so only the rest of it counts.
    problem = as_stored(problem, runner.stored("control"), with_resolution=False)
    if options.get("accuracy") or "accuracy" in problem.defaults:
        raise InputError("extrapolation has an uncertainty of its own: leave accuracy out")
    options["steps"] = options.get("steps") or equal_steps(problem)  # all runs share their levels
    if options.get("tolerance") is None and "tolerance" not in problem.defaults:
        options["tolerance"] = TOLERANCE
    settings = Settings.resolve(problem, **{name: options.pop(name, None) for name in SETTINGS})

    if settings.mesh:
        raise InputError("extrapolation's uncertainty needs a coarser mesh: give n, and not mesh")
    control = runner.control(problem, settings, values[-1])
    spare = []
    box = runner.comm.bcast(control.final.domain)
    if box != problem.domain:
        # ε's effect depends a little on the box, so every run takes the one that this grew to.
        cells = settings.cells_for(box, problem.domain)
        spare = [control]
        problem = problem.changed(domain=box, grows=False)
        settings = Settings.resolve(problem, **settings.keywords() | {"n": cells})
        control = runner.control(problem, settings, values[-1], "control-grown")
    elif problem.grows:
        problem = problem.changed(grows=False)
    runs = runner.series(problem, settings, values, control)

    diagnostics, uncertainty, powers, doubts = tables(
        np.array(values), [run.diagnostics for run in runs], control.diagnostics, _margin(settings)
    )
    for message in doubts:
        warnings.warn(message, ResolutionWarning, stacklevel=2)
    seconds = {k: sum(r.seconds[k] for r in (*runs, control, *spare)) for k in control.seconds}
    messages = list(dict.fromkeys([*(m for run in runs for m in run.warnings), *doubts]))
    for name, table in (("extrapolated.csv", diagnostics), ("uncertainty.csv", uncertainty)):
        if runner.out:
            text = table.to_csv(index=False)
            on_first_rank(runner.comm, partial(write_text, runner.out / name, text))
    return Extrapolation(diagnostics, uncertainty, powers, runs, control, seconds, messages)


def _margin(settings: Settings) -> float:
    """The limit's error over the control's distance.

    A series about doubles the mesh's error. The control doubles it too, or at high degree triples.
    """
    return 2.0 if settings.degree <= 3 else 1.0


class _Runner:
    """Makes the runs, each in its own folder of `out` if that is given."""

    def __init__(self, out: str | os.PathLike[str] | None, options: dict[str, Any]):
        self.out = None if out is None else Path(out)
        self.options = options
        self.comm = options.get("comm", MPI.COMM_WORLD)

    def stored(self, folder: str) -> dict[str, Any]:
        """The `problem` and `settings` of a run that is to be resumed."""
        if self.out and self.options.get("resume"):
            return stored_run(self.out / folder, self.comm)
        return NO_RUN

    def _simulation(self, problem: Problem, folder: str, **settings: Any) -> Simulation:
        return Simulation(problem, out=self.out and self.out / folder, **settings, **self.options)

    def control(
        self, problem: Problem, settings: Settings, eps: float, folder: str = "control"
    ) -> Result:
        def run(ratio: float, folder: str) -> Result:
            # Its steps are rounded, so it cannot go on to a later time as the other runs do.
            if self.stored(folder)["problem"].get("t_end", np.inf) < problem.t_end:
                folder += f"-to-{problem.t_end!r}"
            # Whatever the scheme's order, the uncertainty then has twice the step's error.
            longer = (1 + 2 / _margin(settings)) ** (np.sign(1 - ratio) / ORDERS[settings.scheme])
            scaled = {
                "n": np.maximum(np.rint(ratio * settings.cells(problem.dim)), 3).astype(int),
                "steps": max(round((settings.steps or 1) / longer), 1),
                "tolerance": min(settings.tolerance / ratio**4, 1e-3),
                "parcels": settings.parcels and max(int(settings.parcels * ratio**problem.dim), 64),
            }
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResolutionWarning)  # it is meant to be poor
                coarse = self._simulation(problem, folder, eps=eps, **settings.keywords() | scaled)
                return coarse.run(snapshots=[0])

        try:
            return run(_COARSER, folder)
        except ConvergenceError:  # a cause that is not the mesh comes up again
            return run(1 / _COARSER, f"{folder}-finer")

    def series(
        self, problem: Problem, settings: Settings, eps: Sequence[float], control: Result
    ) -> list[Result]:
        """The runs share their set-up, unless they are recorded. Each guesses for the next."""
        runs = [control]
        for value in reversed(eps):
            if self.out or len(runs) == 1:
                folder = f"eps-{value!r}"
                simulation = self._simulation(problem, folder, eps=value, **settings.keywords())
            simulation.eps.assign(value)
            # Only the first rank's is sure to be whole, and a resumed run may have none.
            guess = self.comm.bcast(next(iter(runs[-1].snapshots), None))
            runs.append(simulation.run(snapshots=[0], guess=guess))
        return runs[:0:-1]
