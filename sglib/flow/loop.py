"""The time loop, and one step of each scheme. It knows no mesh.

`flow.carry` moves the density α, and `flow.solve` finds its potential ψ. Whatever measures, warns
or saves only looks at the levels that `levels` gives.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyadjoint import annotate_tape, no_annotations

from ..errors import ConvergenceError
from .operations import Flow, TimeLevel
from .parcels import ParcelFlow
from .step_size import StepSize

Scheme = Callable[[Any, TimeLevel, float], TimeLevel]


def levels(
    flow: Flow, scheme: Scheme, now: TimeLevel, times: Iterable[float]
) -> Iterator[tuple[Flow, TimeLevel]]:
    """Step to each of the times. The flow is replaced when its box grows."""
    for t in times:
        flow, now = flow.begin_step(now)
        now = scheme(flow, now, t)
        yield flow, now


def adaptive_levels(
    flow: ParcelFlow, now: TimeLevel, stops: Iterable[float], size: StepSize
) -> Iterator[tuple[Flow, TimeLevel]]:
    """Take RK4 steps of the lengths that `size` finds, and land on each of the `stops`.

    A step is tried off the tape. A tape gets only the steps that are accepted, with fixed lengths.
    """
    for stop in stops:
        while now.t < stop:
            flow.dt = size.end_of_step(now.t, stop) - now.t
            flow, now = flow.begin_step(now)
            accepted = _accepted_step(flow, now, stop, size)
            now = rk4(flow, now, accepted.t) if annotate_tape() else accepted
            yield flow, now


@no_annotations
def _accepted_step(flow: ParcelFlow, now: TimeLevel, stop: float, size: StepSize) -> TimeLevel:
    while True:
        t = size.end_of_step(now.t, stop)
        flow.dt = t - now.t
        try:
            new = rk4(flow, now, t)
        except ConvergenceError as failure:
            size.after_a_failure(failure, t - now.t)
            continue
        if size.accepts(flow, new.stage):
            return new


def paper(flow: Flow, now: TimeLevel, t: float) -> TimeLevel:
    """Algorithm 1: carry the density by the last potential, then solve for its own."""
    alpha = flow.carry(now.alpha, [now.psi], t)
    return now.then(t, alpha, flow.solve(alpha, t, now.psi))


def second_order(flow: Flow, now: TimeLevel, t: float) -> TimeLevel:
    """Take one second-order step. The last two potentials give the one in its middle."""
    alpha = flow.carry(now.alpha, now.potentials[:2], t)
    return now.then(t, alpha, flow.solve(alpha, t, now.psi))


def rk4(flow: ParcelFlow, now: TimeLevel, t: float) -> TimeLevel:
    """The classical Runge–Kutta method. Each stage solves for its own potential."""
    dt = t - now.t
    psi = now.psi
    flow.stages = []
    k = [flow.velocity(now.alpha, psi, now.t)]
    for stage, c in enumerate((1 / 2, 1 / 2, 1), 1):
        trial = flow.add(now.alpha, [c * dt], k[-1:], trial=True)
        psi = flow.solve(trial, now.t + c * dt, psi, stage)
        k.append(flow.velocity(trial, psi, now.t + c * dt))
    alpha = flow.add(now.alpha, [dt / 6, dt / 3, dt / 3, dt / 6], k)
    return now.then(t, alpha, flow.solve(alpha, t, psi, 4))


SCHEMES: dict[str, Scheme] = {"paper": paper, "second-order": second_order, "rk4": rk4}
