"""Whether a run may go on from what its folder holds."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError, quote, warn_unused
from ..model.basins import described
from ..model.forcing import PYTHON_FUNCTION, Forcing, closing
from ..model.placement import MASS
from ..model.problem import Problem
from ..model.settings import Settings, defaults_for_cells
from ..parallel import extremes, joined
from ..results.result import RESULT_FILE, RUN_FILE
from ..results.storage import read_header, read_record, verify
from ..shards import on_first_rank
from .stepper import Stepper

CHECKPOINT_FILE = "checkpoint.npz"
# These may change when a run resumes. The initial state is judged by its values, and not by them.
_FREE = ("name", "tolerance", "linear_solver", "balance")
_START = ("density", "geopotential", "fingerprint")  # describe what a checkpoint has the values of
_ONLY_SHOWN = ("level", "on_the_map")  # of the units. They change no flow
NO_RUN: dict[str, Any] = {"problem": {}, "settings": {}}
_MARKS = 8  # times, and sums at each
_SAME = 1e-9  # how far the initial density may have moved, over its peak


def stored_run(folder: str | os.PathLike[str], comm: MPI.Comm) -> dict[str, Any]:
    """The `problem` and `settings` of the run in the folder. They are empty if none can be read."""

    def read() -> dict[str, Any]:
        with suppress(InputError):
            return read_header(Path(folder, CHECKPOINT_FILE), "checkpoint")
        with suppress(InputError):
            return read_record(Path(folder, RUN_FILE))
        return NO_RUN

    return comm.bcast(on_first_rank(comm, read))


def as_stored(problem: Problem, stored: dict[str, Any], with_resolution: bool = True) -> Problem:
    """The problem with what sglib chose for its `stored_run`, whatever it would choose today.

    With no stored run, it must be one that a new run can have.
    """
    settings = stored["settings"]
    if not settings:
        _check_new(problem)
        return problem
    problem = _as_it_began(problem, stored["problem"])
    eps = stored["problem"]["eps"]
    if problem.chose_eps and eps:
        problem = problem.changed(eps=eps)
    problem = _in_stored_box(problem, stored["problem"])
    problem = _with_stored_scheme(problem, settings)
    if bool(eps) != bool(problem.eps):  # it is another problem, and will be refused as such
        return problem
    names = ["stabilisation", "scheme"] if eps else []
    if with_resolution:
        names += ["accuracy"] if settings["accuracy"] else ["n", "parcels"]
    chosen = {name: settings[name] for name in names if settings[name] is not None}
    if with_resolution and not (settings["accuracy"] or _has_own_lengths(stored)):
        chosen["dt"] = stored["problem"]["t_end"] / settings["steps"]
    return problem.changed(defaults={**chosen, **problem.defaults})


def _check_new(problem: Problem) -> None:
    """Refuse a problem whose run would be wrong. A stored run of it may still go on."""
    if problem.assumed.dilemma:
        raise InputError(problem.assumed.dilemma)
    if problem.terms:
        problem.terms.check_beta()


def _as_it_began(problem: Problem, stored: dict[str, Any]) -> Problem:
    """The problem without the balance and the β that sglib has added, if its run had none."""
    assumed = problem.assumed
    if assumed.unbalanced and not stored["balance"]:
        problem = problem.changed(geopotential=assumed.unbalanced, warnings=problem.warnings)
    if assumed.beta is None or not (problem.units and stored["units"]):
        return problem
    problem = problem.changed(units=replace(problem.units, y0=stored["units"]["y0"]))
    forcing = problem.forcing
    is_ours = isinstance(forcing, Forcing) and forcing.beta == assumed.beta
    if is_ours and "beta" not in (stored["forcing"] or {}):
        assert isinstance(forcing, Forcing)
        problem = problem.changed(forcing=None).changed(forcing=replace(forcing, beta=None))
    return problem


def as_refined(first: Settings, problem: Problem, stored: dict[str, Any]) -> Settings | None:
    """The rung that a `stored_run` has come to, if it was refined as this one would be."""
    settings = stored["settings"]
    if not first.accuracy or settings.get("accuracy") != first.accuracy:
        return None
    if bool(settings["n"]) != bool(first.n):
        return None
    steps = None
    if not _has_own_lengths(stored):
        steps = max(round(settings["steps"] * problem.t_end / stored["problem"]["t_end"]), 1)
    return replace(
        first,
        n=tuple(settings["n"]) if isinstance(settings["n"], list) else settings["n"] or 0,
        parcels=settings["parcels"],
        steps=steps,
        step_tolerance=stored["control"]["step_tolerance"],
    )


def _has_own_lengths(run: dict[str, Any]) -> bool:
    return bool(run.get("control", {}).get("step_tolerance"))


def _with_stored_scheme(problem: Problem, stored: dict[str, Any]) -> Problem:
    """The problem with the time scheme that its stored run took.

    At ε = 0, release 0.3.0 took RK4 whatever the problem asked for. Such a run goes on so.
    """
    own = defaults_for_cells(problem)
    if problem.eps == 0 and own.get("scheme") == "paper" and stored.get("scheme") == "rk4":
        warn_unused("the problem's scheme = 'paper'", "the run that it resumes has 'rk4'")
        return problem.changed(defaults={**problem.defaults, "cells": {**own, "scheme": "rk4"}})
    return problem


def _in_stored_box(problem: Problem, stored: dict[str, Any]) -> Problem:
    if problem.grows and stored.get("grows") and described(stored["domain"]) != problem.domain:
        with suppress(InputError):  # it is another problem, and will be refused as such
            return replace(problem, domain=described(stored["domain"]))
    return problem


def check_folder(folder: Path, ours: dict[str, Any]) -> tuple[bool, bool]:
    """Refuse another run's folder. Say if it has a checkpoint, and if it has reached our end."""
    checkpoint, record, result = (folder / n for n in (CHECKPOINT_FILE, RUN_FILE, RESULT_FILE))
    if checkpoint.exists():
        verify(checkpoint, "checkpoint")
        _check_same(folder, read_header(checkpoint, "checkpoint"), ours, _START)
    elif record.exists():
        stored = read_record(record)
        # Format 1 has no fingerprint. That matters only once there is something to lose.
        unknown = stored["format_version"] == 1 and not result.exists()
        _check_same(folder, stored, ours, ("fingerprint",) if unknown else ())
    else:
        raise InputError(f"{folder} holds no run that can be resumed")
    terms = (ours["problem"]["forcing"] or {}).values()
    has_function = any(term["times"] == PYTHON_FUNCTION for term in terms)
    if (has_function or ours["settings"]["term"]) and result.exists() and not checkpoint.exists():
        which = "forcing" if has_function else "term"
        raise InputError(f"{folder} has lost its checkpoint, which alone can tell its {which}")
    if not result.exists():
        return checkpoint.exists(), False
    try:
        verify(result, "result")
        stored = read_header(result, "result")["parameters"]
    except InputError as error:
        raise InputError(f"{error}. Move it away, and the run can go on without it") from error
    _check_same(folder, stored, ours, _START)
    return checkpoint.exists(), math.isclose(stored["problem"]["t_end"], ours["problem"]["t_end"])


def _check_same(
    folder: Path, stored: dict[str, Any], ours: dict[str, Any], ignored: tuple[str, ...]
) -> None:
    """A run may go further than the stored one, in steps of the same length."""
    refusal = f"{folder} holds a different problem: its"
    for section in "problem", "settings":
        for name, value in ours[section].items():
            theirs = stored[section].get(name)
            if name == "units" and theirs and value:
                theirs = theirs | {key: value[key] for key in _ONLY_SHOWN}
            if name == "fingerprint" and name not in ignored and theirs != value:
                raise InputError(f"{refusal} initial state is not known to be this one")
            if name not in (*_FREE, *ignored, "t_end", "steps") and theirs != value:
                raise InputError(f"{refusal} {name} is {quote(theirs)}, not {quote(value)}")
    (t_end, steps), (t_later, more) = (
        (run["problem"]["t_end"], run["settings"]["steps"]) for run in (stored, ours)
    )
    if t_later < t_end * (1 - 1e-9):
        raise InputError(f"{refusal} t_end is {quote(t_end)}, not {quote(t_later)}")
    if _has_own_lengths(stored):
        if more:
            raise InputError(f"{refusal} steps have lengths of their own: leave steps out")
        return
    dt = t_end / steps
    if not math.isclose(t_later / more, dt):
        count = max(round(t_later / dt), steps)
        raise InputError(
            f"{refusal} steps are {dt:.10g} long, not {t_later / more:.10g}. "
            f"It can go on to t_end = {count * dt:.12g} with steps = {count}"
        )


def check_start(folder: Path, stepper: Stepper, initial: np.ndarray, version: int) -> None:
    """The values of a checkpoint's `initial` density decide, and not how they are described."""
    problem = stepper.problem
    tolerance = _SAME
    ours = stepper.flow.fingerprint(stepper.now.alpha.get(), version)
    if version < 3 and problem.domain.periodic and hasattr(problem.geopotential, "axes"):
        tolerance = 0.05  # its spline did not wrap, and erred near the seam
    if problem.parcels:  # earlier formats have their volumes too
        initial = initial[:, : ours.shape[1]]
    gap = initial[ours.index] - ours.values if initial.shape == ours.shape else np.full(1, np.inf)
    largest_gap, peak = (extremes(stepper.comm, np.abs(v))[1] for v in (gap, ours.values))
    if largest_gap > tolerance * peak:
        raise InputError(f"{folder} holds a different problem: its initial density differs")


def function_marks(stepper: Stepper) -> dict[str, np.ndarray]:
    """What tells the run's Python functions from others, which no description can."""
    marks = {"forcing": _forcing_marks(stepper), "term": stepper.first.term_marks(stepper.t)}
    return {name: values for name, values in marks.items() if values.size}


def check_functions(folder: Path, stepper: Stepper, saved: Mapping[str, np.ndarray]) -> None:
    """Hold the `function_marks` of a level that has been restored to those that were saved."""
    for name, marks in function_marks(stepper).items():
        stored = saved.get(name, marks)
        if np.abs(marks - stored).max() > _SAME * np.abs(stored).max():
            raise InputError(f"{folder} holds a different problem: its {name}'s function differs")


def _forcing_marks(stepper: Stepper) -> np.ndarray:
    """What tells a forcing's Python functions apart: a few sums of their values, up to this level.

    They get the parcels' own labels, since they may count on having a row for each.
    """
    problem = stepper.problem
    if not (problem.basin and problem.terms and problem.terms.has_function):
        return np.zeros(0)
    X = stepper.scaling.labels(joined(stepper.comm, stepper.now.alpha.get())[:, :MASS])
    if stepper.deformation:
        X = X * closing(stepper.t, stepper.deformation)[0]
    X = problem.domain.wrapped(X)
    random = np.random.default_rng(0)
    grid = problem.basin.bounds.grid(16).reshape(-1, problem.dim)
    x = random.choice(grid[problem.basin.contains(grid)], len(X))
    weights = random.normal(size=(_MARKS, X.size))
    marks = []
    for t in np.linspace(0, stepper.t, _MARKS):
        try:
            marks.append(weights @ problem.terms(X, x, t, stepper.drive.numbers()).ravel())
        except InputError:  # these labels need not have a force at these places
            marks.append(np.zeros(_MARKS))
    return np.array(marks)
