"""Choosing a run's resolution: it is refined until its estimated error is within `accuracy`.

A candidate runs in step with two coarser runs. At each check time their distances give its error,
by `estimate`. At ε = 0 a given geopotential tells the error at t = 0 exactly, so two runs cannot
agree by both missing a small feature. A candidate that fails tells how much finer the next must be,
and then serves as one of its coarser runs. As soon as that is beyond the limit, the search
gives up the later times, and ends when it has made sure of those that are in easy reach.
"""

import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError, ResolutionWarning
from ..model.settings import Settings
from ..results.snapshot import Snapshot
from ..shards import on_first_rank
from . import probes
from .estimate import BEST_ORDER, Estimate, estimate
from .progress import time_bar
from .run import Run
from .rung import Rung
from .stepper import SAME_TIME

# The limits on a rung, by its dimension: its parcels or unknowns, and those times its solves.
MOST_UNKNOWNS = {2: 600_000, 3: 600_000}
MOST_WORK = {2: 100_000_000, 3: 40_000_000}
_FINEST = 64.0  # the limit where only the steps can be refined
_CHECK_EVERY = 4.0  # units of time
_MOST_CHECKS = 16
_AIM = 0.9  # the share of `accuracy` that the next candidate is chosen for
_HOPED_ORDER = 1.5  # at least. To climb too little costs less than to climb too far
_LEAST_CLIMB = 1.45  # in the spacing. It is also the least ratio between runs that are compared
_MOST_CLIMB = 2.0
_MOST_APART = 4.5
_FAR = 3.0  # a limit that is so many times finer is far off
_MOST_FAILURES = 3  # of candidates that find no solution
_PROBES = 600, 16_000  # the least and the most
_VANISHING = 0.6  # a wind that falls so much from one run to the next is their noise


@dataclass(frozen=True)
class Outcome:
    """What refinement has found. The `error` is the greatest up to the time `until`."""

    run: Run
    until: float
    error: float
    wind_error: float  # the same, unless the problem's accuracy is that of the height
    refusal: str = ""  # why the accuracy is out of reach after that time, if it is


@dataclass(frozen=True)
class Record:
    """An `Outcome`'s estimate as it is kept, with the `parameters` that it was made for."""

    error: float | None
    wind_error: float | None
    until: float
    checks: list[float]
    parameters: list[float]  # ε, and the forcing's strengths

    @classmethod
    def of(cls, control: dict[str, Any], parameters: list[float]) -> "Record":
        """Read what `describe` gave."""
        errors = control["error"], control["wind_error"]
        return cls(*errors, control["until"], control["checks"], parameters)

    def describe(self, is_own: bool, t_end: float) -> dict[str, Any]:
        """As plain data, for a run to `t_end`. Only their own run has the errors."""
        holds = is_own and t_end <= self.until * (1 + SAME_TIME)
        errors = {"error": self.error, "wind_error": self.wind_error}
        return (errors if holds else dict.fromkeys(errors)) | {
            "until": self.until,
            "checks": self.checks,
        }


class Refinement:
    """Refines the `first` run up to `t_end`, which is its problem's or 0.

    The error is checked at the `snapshots` and the `frames`, and at even intervals.
    """

    def __init__(
        self,
        first: Run,
        t_end: float,
        snapshots: Collection[float] = (),
        frames: Collection[float] = (),
        guess: Snapshot | str | None = None,
    ):
        assert first.settings.accuracy
        self.accuracy = first.settings.accuracy
        self.problem = first.stepper.problem
        self.comm = first.stepper.comm
        self._first = first
        self._snapshots = snapshots
        self._guess = guess
        self._intervals = int(np.clip(round(t_end / _CHECK_EVERY), 1, _MOST_CHECKS))
        times = [*np.linspace(0, t_end, self._intervals + 1)]
        if first.settings.steps is None:  # equal steps share only the levels of the intervals
            times += [*snapshots, *frames]
        times = sorted(times)
        self.checks = np.array(times)[np.diff(times, prepend=-1) > SAME_TIME * t_end].tolist()
        self._rungs: list[Rung] = []
        self._candidates = 0
        self._reach = len(self.checks)  # how many of them are still aimed at
        self._obstacle = ""  # why the others are not
        start = self.problem.initial
        known = start and self.problem.eps == 0 and not start.flaw
        self._given = start if known else None

    @no_annotations
    def __call__(self) -> Outcome:
        """Climb until a candidate passes, or the next would be beyond the limit."""
        fineness = 1.0
        failures = 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResolutionWarning)  # only the run that is kept may warn
            while True:
                candidate = self._rung(fineness)
                found = self._try(candidate)
                if isinstance(found, Outcome):
                    return found
                failures += bool(candidate.failure)
                finest = self._finest(candidate)
                if candidate.failure and (failures == _MOST_FAILURES or fineness >= finest):
                    raise candidate.failure
                fineness = min(fineness * float(np.clip(found, _LEAST_CLIMB, _MOST_CLIMB)), finest)

    def _settings(self, fineness: float) -> Settings:
        settings = self._first.settings
        if settings.steps and settings.refines_only_the_steps(self.problem):
            # The coarser runs have a half and a quarter as many, and must differ.
            settings = replace(settings, steps=max(settings.steps, 4 * self._intervals))
        settings = settings.refined(self.problem, fineness)
        if settings.steps is None:
            return settings
        return replace(
            settings, steps=math.ceil(settings.steps / self._intervals) * self._intervals
        )

    def _rung(self, fineness: float) -> Rung:
        settings = self._settings(fineness)
        first = self._first
        run = (
            first
            if settings == first.settings and not self._rungs
            else first.with_settings(settings)
        )
        self._rungs.append(Rung(run, fineness, self.checks, self._snapshots, self._guess))
        return self._rungs[-1]

    def _below(self, rung: Rung) -> Rung:
        """The run that this one is compared with: one that has been made already, if any suits."""
        ratio = 1.5 if rung.run.settings.n else 2.0
        suitable = [
            other
            for other in self._rungs
            if 0.99 * _LEAST_CLIMB <= rung.fineness / other.fineness <= _MOST_APART
        ]
        if suitable:
            return max(suitable, key=lambda other: (len(other.flows), other.fineness))
        return self._rung(rung.fineness / ratio)

    def _try(self, candidate: Rung) -> Outcome | float:
        """Run a candidate. If it will not do, give how many times finer the next should be."""
        self._candidates += 1
        title = f"{self.problem.name}, rung {self._candidates}: {candidate.run.settings.size_text}"
        rungs = [candidate]
        estimates: list[Estimate] = []
        with time_bar(candidate.run.progress, title, self._horizon) as show:
            for check in range(self._reach):
                for t in candidate.advance(check):
                    show(t)
                is_exact = check == 0 and self._given
                if len(rungs) == 1 and not (is_exact or candidate.failure):
                    rungs.insert(0, self._below(candidate))
                    rungs.insert(0, self._below(rungs[0]))
                    self._rungs = rungs.copy()
                for rung in rungs:
                    list(rung.advance(check))
                sound = [rung for rung in rungs if len(rung.flows) > check]
                if candidate.failure or not (is_exact or len(sound) > 1):
                    return _LEAST_CLIMB

                estimates = self._estimates(rungs, check, self.problem.accuracy_of)
                passed = _leading([one.error <= self.accuracy for one in estimates])
                if passed == check + 1 or check == 0:
                    candidate.mark = candidate.run.stepper.mark()
                if passed <= check and self._is_hopeless(candidate, estimates):
                    return self._retreat(rungs, estimates, passed)
                if passed == 0 and is_exact:
                    break
        if passed < self._reach:
            return _needed(estimates, _AIM * self.accuracy, _HOPED_ORDER)
        return self._refused(rungs) if self._obstacle else self._outcome(rungs, passed - 1)

    @property
    def _horizon(self) -> float:
        return self.checks[self._reach - 1]

    def _retreat(self, rungs: list[Rung], found: list[Estimate], passed: int) -> Outcome | float:
        """Give up the checks that one more climb would not reach. The second time, refuse."""
        candidate = rungs[-1]
        if self._obstacle:
            return self._refused(rungs)
        worst = int(np.argmax([one.error for one in found]))
        per_cent = np.format_float_positional(
            100 * found[worst].error, 2, fractional=False, trim="-"
        )
        self._obstacle = (
            f"With {candidate.run.settings.size_text} its error is about {per_cent}% "
            f"at {self.problem.time_text(self.checks[worst])}"
        )
        room = min(self._finest(candidate) / candidate.fineness, _MOST_CLIMB)
        climbs = [_needed([one], _AIM * self.accuracy, _HOPED_ORDER) for one in found]
        self._reach = _leading([climb <= room for climb in climbs])
        if self._reach <= passed or room < _LEAST_CLIMB:
            return self._refused(rungs)
        return max(climbs[: self._reach])

    def _estimates(self, rungs: list[Rung], last: int, name: str) -> list[Estimate]:
        """The candidate's error in this field at each check up to the `last`, over its size."""

        def on_the_first_rank() -> list[Estimate]:
            known = rungs[-1].estimates.setdefault(name, [])
            known += [self._at(rungs, check, name) for check in range(len(known), last + 1)]
            found, sizes = zip(*known[: last + 1], strict=True)
            size = self._size(rungs, name, np.max(sizes, axis=0))
            return [Estimate(error / size, order) for error, order in found]

        return self.comm.bcast(on_first_rank(self.comm, on_the_first_rank))

    def _at(self, rungs: list[Rung], check: int, name: str) -> tuple[Estimate, list[float]]:
        """The candidate's error at a check, and the field's rms in the last two runs."""
        problem = self.problem
        candidate = rungs[-1]
        count = np.clip(candidate.run.settings.unknowns(problem.dim) // 4, *_PROBES)
        points = probes.points_in(candidate.flows[check].basin or problem.domain, count)
        if check == 0 and self._given:
            inside = self._given.holds(points)
            given = probes.given_at(self._given, points[inside], problem.model)
            true, own = (
                probes.part(name, rows, points[inside], problem.model)
                for rows in (given, candidate.fields(check, points)[inside])
            )
            return Estimate(probes.rms(own - true), BEST_ORDER), [probes.rms(true)] * 2
        sound = [rung for rung in rungs if len(rung.flows) > check]
        fields = [probes.part(name, r.fields(check, points), points, problem.model) for r in sound]
        known = np.isfinite(np.hstack(fields)).all(axis=1)  # a user's mesh need not fill its box
        fields = [field[known] for field in fields]
        distances = [probes.rms(a - b) for a, b in combinations(fields, 2)]
        found = estimate([1 / rung.fineness for rung in sound], distances)
        return found, [probes.rms(field) for field in fields[-2:]]

    def _size(self, rungs: list[Rung], name: str, largest: np.ndarray) -> float:
        """What errors are measured against, from the `largest` rms of the last two runs so far."""
        problem = self.problem
        width = probes.width_of(problem.basin or problem.domain, problem.model)
        unit = width if name == "wind" else width**2
        coarser, own = largest
        is_noise = own < _VANISHING * coarser or own < probes.CALM * unit
        if self._given and not probes.is_at_rest(self._given, problem.model):
            return max(own, probes.CALM * unit)
        return max(own, probes.LEAST_WIND * unit) if is_noise else own

    def _finest(self, rung: Rung) -> float:
        """The greatest fineness within the limits, by the steps that this rung has needed."""
        dim = self.problem.dim
        stepper = rung.run.stepper
        steps = stepper.step * self._horizon / stepper.t if stepper.t else 1

        def is_allowed(fineness: float) -> bool:
            settings = self._settings(fineness)
            unknowns = settings.unknowns(dim)
            solves = (settings.steps or steps) * (4 if settings.scheme == "rk4" else 1)
            work = unknowns * solves if self._horizon else 0
            try:
                settings.check_size(dim)
            except InputError:
                return False
            fits = unknowns <= MOST_UNKNOWNS[dim] or settings.refines_only_the_steps(self.problem)
            return fits and work <= MOST_WORK[dim]

        fineness = rung.fineness
        while fineness < _FINEST and is_allowed(1.05 * fineness):
            fineness *= 1.05
        return fineness

    def _is_hopeless(self, candidate: Rung, estimates: list[Estimate]) -> bool:
        """Far from the limit, the runs may not show their order yet, so the best is assumed."""
        room = self._finest(candidate) / candidate.fineness
        least = BEST_ORDER if room > _FAR else 1.0
        return room < _LEAST_CLIMB or _needed(estimates, self.accuracy, least) > room

    def _outcome(self, rungs: list[Rung], last: int) -> Outcome:
        own, wind = (
            max(one.error for one in self._estimates(rungs, last, name))
            for name in (self.problem.accuracy_of, "wind")
        )
        return Outcome(rungs[-1].run, self.checks[last], own, wind)

    def _refused(self, rungs: list[Rung]) -> Outcome:
        """Take the candidate back to where it was last accurate, and say what to ask for."""
        candidate = rungs[-1]
        run = candidate.run
        assert candidate.mark
        run.stepper.return_to(candidate.mark)
        until = run.stepper.t
        del run.rows[run.stepper.step + 1 :]
        run.snapshots = [snapshot for snapshot in run.snapshots if snapshot.t <= until]

        when = self.problem.time_text
        known = f"only until {when(until)}" if until else "at no time after the start"
        shorter = f"t_end = {until:.4g}, " if until else ""
        fixed = "n" if run.settings.n else "parcels"
        if run.settings.refines_only_the_steps(self.problem):
            fixed = "steps"
        on_the_mesh = self.problem.basin and not run.settings.parcels
        other = "transfer 'parcels', " if on_the_mesh else ""
        refusal = (
            f"the flow is known to {100 * self.accuracy:.3g}% {known}. {self._obstacle}, and to "
            "mend that would pass the limit on the work. "
            f"Ask for {shorter}{other}a larger accuracy, or give {fixed} for a run with no estimate"
        )
        last = int(np.argmin(np.abs(np.subtract(self.checks, until))))
        return replace(self._outcome(rungs, last), refusal=refusal)


def _needed(estimates: list[Estimate], aim: float, least_order: float) -> float:
    """How many times finer a run must be, to have the error that is aimed at."""
    return max((error / aim) ** (1 / max(order, least_order)) for error, order in estimates)


def _leading(truths: list[bool]) -> int:
    """How many are true before the first that is not."""
    return [*truths, False].index(False)
