"""One run at one resolution: its levels, with their diagnostics and the snapshots that are kept."""

from collections.abc import Collection, Iterator

import firedrake as fd
from mpi4py import MPI
from pyadjoint import no_annotations

from ..fem.krylov import Options
from ..model.problem import Problem
from ..model.settings import Settings
from ..results.snapshot import Snapshot
from ..shards import Holders
from .diagnostics import Diagnostics
from .progress import iteration_counter
from .stepper import Stepper


class Run:
    """A `Stepper`, with what is measured of it.

    It shares ε and the forcing's strengths with the run that it is `like`, if there is one.
    `progress` and `gather` are as for `Simulation`.
    """

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        comm: MPI.Comm,
        options: Options,
        progress: bool | None,
        gather: Holders,
        like: "Run | None" = None,
    ):
        self.settings = settings
        self.progress = progress
        self.gather = gather
        shared = like.stepper if like else None
        self.stepper: Stepper = Stepper(problem, settings, comm, options, shared)
        self.diagnostics = Diagnostics(self.stepper)
        self.watch = self.diagnostics.watch
        self.rows: list[dict[str, float]] = []
        self.snapshots: list[Snapshot] = []

    def with_settings(self, settings: Settings) -> "Run":
        """A run of the same flow."""
        stepper = self.stepper
        given = stepper.comm, stepper.options, self.progress, self.gather
        return Run(stepper.problem, settings, *given, like=self)

    def begin(self, alpha0: fd.Function | None = None) -> None:
        """Go back to t = 0, with the given density or the problem's own."""
        self.stepper.set_density(alpha0)
        self.diagnostics.begin()
        self.rows = []
        self.snapshots = []

    def first_solve(self, guess: Snapshot | str | None) -> None:
        stepper = self.stepper
        with iteration_counter(self.progress, f"{stepper.problem.name}, first solve") as count:
            stepper.start(guess, count)

    def levels(self, snapshots: Collection[float], stops: Collection[float]) -> Iterator[float]:
        """Measure the present level and each later one, and yield its time.

        It keeps the `snapshots`. Steps of their own length land on those, and on the `stops`.
        """
        stepper = self.stepper
        self._measure(snapshots)
        yield stepper.t
        stepper.seconds.clear()
        for _ in stepper.levels([*snapshots, *stops]):
            self._measure(snapshots)
            yield stepper.t

    def _measure(self, snapshots: Collection[float]) -> None:
        stepper = self.stepper
        rows = self.rows
        with stepper.timing("diagnostics"):
            row = self.diagnostics.measure()
        # A checkpoint's own row stays as it is, and gains any columns that it lacks.
        rows[stepper.step :] = [row | rows[-1] if len(rows) > stepper.step else row]
        if any(map(stepper.is_at, snapshots)):
            self.snapshots.append(stepper.snapshot(self.gather))
