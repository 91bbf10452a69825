"""A run's folder: its record, frames, checkpoints and final files. The first rank writes them."""

import copy
import fcntl
import json
import os
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from ..errors import InputError, integer, positive
from ..parallel import together
from ..results import history, paraview, provenance, storage
from ..results.physical import cf_bytes
from ..results.result import RESULT_FILE, RUN_FILE, Result, load_result
from ..results.snapshot import Snapshot
from ..results.storage import atomic, read_archive, stamp, write_archive, write_text
from ..shards import Holders, on_first_rank
from .resuming import CHECKPOINT_FILE, check_folder, check_functions, check_start, function_marks
from .stepper import Stepper
from .watch import Watch

CHECKPOINT_SECONDS = 60  # the longest wait for a checkpoint, between frames
_TABLE = "diagnostics.csv"
_FIELDS = "physical.nc"
_PICTURE = "summary.png"
_SERIES = "flow.pvd"
# In the order in which they are removed: a folder that is half cleared must not look finished.
_FILES = [RESULT_FILE, CHECKPOINT_FILE, _TABLE, _FIELDS, history.FILE, history.LATER_FILES]
_FILES += [_PICTURE, _SERIES, RUN_FILE]
_FRAMES = "frames/flow_*.vt[ip]"
_TORN = f".*{storage.PARTIAL}"


class Recorder:
    """Writes one run to `out`, or continues the run that is there."""

    def __init__(
        self,
        out: str | os.PathLike[str],
        resume: bool,
        overwrite: bool,
        frames: int,
        f: float,
        comm: MPI.Comm,
        gather: str = "all",
    ):
        if resume and overwrite:
            raise InputError("resume and overwrite contradict each other: choose one")
        self.folder = Path(out)
        self.resume = resume
        self.overwrite = overwrite
        self.comm = comm
        self.frames = integer("frames", frames, 1)
        self.f = positive("f", f)
        # Of a frame's fields. A run that spares its ranks' memory gathers nothing in its loop.
        self._holders: Holders = "none" if gather == "first" and comm.size > 1 else "first"
        self._lock: int | None = None
        self._commit = provenance.commit() if comm.rank == 0 else ""

    def frame_times(self, t_end: float) -> list[float]:
        """The times of the frames, for steps of their own length to land on."""
        return np.linspace(0, t_end, self.frames + 1).tolist()

    def claim(self, parameters: dict[str, Any]) -> None:
        """Lock the folder, or refuse it, for the run that these parameters describe."""
        self.parameters = parameters
        self._resumable, self._finished = self.comm.bcast(on_first_rank(self.comm, self._claim))

    def begin(
        self, stepper: Stepper, parameters: dict[str, Any], watch: Watch | None = None
    ) -> list[dict[str, float]]:
        """Start to record. If there is a checkpoint to resume, restore it and give its rows."""
        self.parameters = parameters
        self._watch = watch
        self._initial = stepper.flow.fingerprint(stepper.now.alpha.get())
        self._saved_at = time.monotonic()
        t_end = stepper.problem.t_end
        self._frame_times = [*self.frame_times(t_end), parameters["problem"]["t_end"]]
        resumable = self._resumable
        saved = self._read_checkpoint(stepper) if resumable else None
        if saved is not None:
            stepper.restore(saved)
            check_functions(self.folder, stepper, saved)
        self._is_prepared = False
        if not self.overwrite:  # which waits until the new run has a level to show
            self._prepare()
        if saved is None:
            return []
        # The earlier frames are on the disk.
        self._frame_times = [t for t in self._frame_times if t == t_end or not stepper.is_at(t)]
        if watch and "watch" in saved:  # format 1 has none, so its drifts count from here
            watch.restore(saved["watch"].item())
        table = pd.DataFrame(np.array(saved["diagnostics"]), columns=saved["columns"].tolist())
        table["work"] = table.get("work", 0.0)  # a run from before format 4 had no forcing
        return table.astype({"step": int}).to_dict("records")

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _claim(self) -> tuple[bool, bool]:
        """Lock the folder. Say if it has a checkpoint to resume, and if that run has finished."""
        folder = self.folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot use {folder} as a folder: {error.strerror}") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}") from None
        except OSError:
            pass  # some network file systems have no locks

        found = self._found()
        if not found or self.overwrite:
            return False, False
        if not self.resume:
            raise InputError(
                f"{folder} already holds results ({found[0].name}): choose another folder, "
                "continue the run with --resume, or replace it with --overwrite"
            )
        return check_folder(folder, self.parameters)

    def _found(self) -> list[Path]:
        return [path for pattern in (*_FILES, _FRAMES) for path in self.folder.glob(pattern)]

    def _prepare(self) -> None:
        if not self._is_prepared:
            on_first_rank(self.comm, self._clear)
        self._is_prepared = True

    def _clear(self) -> None:
        folder = self.folder
        for path in [*folder.glob(_TORN), *folder.glob(f"frames/{_TORN}")]:
            path.unlink()
        if self.overwrite:
            storage.set_aside(folder, self._found())
        (folder / "frames").mkdir(exist_ok=True)
        self._history = history.History(folder, self.f, self.parameters["problem"]["t_end"])
        self._history.mend()
        if not self._finished:
            self._write_record()

    def _read_checkpoint(self, stepper: Stepper) -> dict[str, np.ndarray]:
        with together(self.comm):
            header, saved = read_archive(self.folder / CHECKPOINT_FILE, "checkpoint", mapped=True)
        check_start(self.folder, stepper, saved["initial"], header["format_version"])
        return saved

    def _write_record(self, **more: Any) -> None:
        record = stamp("run") | self.parameters | {"versions": provenance.versions()}
        record |= {"commit": self._commit, "ranks": self.comm.size, "f": self.f} | more
        record["accuracy"] = record["control"].get("error")
        record["diagnostics_version"] = storage.VERSIONS["diagnostics"]  # a CSV has no place for it
        record["warnings"] = list(self._watch.warnings.values()) if self._watch else []
        write_text(self.folder / RUN_FILE, json.dumps(record, indent=2) + "\n")

    def record(self, stepper: Stepper, rows: list[dict[str, float]]) -> None:
        """Write this level's frame and checkpoint, if either is due."""
        self._prepare()
        if self._finished:
            return
        if any(map(stepper.is_at, self._frame_times)):
            image = stepper.flow.image(stepper.snapshot(to="none", with_velocity=False))
            path = self.folder / f"frames/flow_{stepper.step:08d}.vti"
            on_first_rank(self.comm, lambda: image.write(path), image.arrays)
            if stepper.problem.basin:
                level = stepper.snapshot(to=self._holders)
                on_first_rank(self.comm, partial(self._write_fields, level))
        elif not self.comm.bcast(time.monotonic() - self._saved_at > CHECKPOINT_SECONDS):
            return
        saved = stepper.shards() | {"initial": copy.copy(self._initial)}  # each is read once
        saved |= {"watch": np.array(self._watch.save())} if self._watch else {}
        saved |= function_marks(stepper)
        write = partial(self._write_progress, saved, pd.DataFrame(rows))
        on_first_rank(self.comm, write, saved.values())
        self._saved_at = time.monotonic()

    def _write_fields(self, snapshot: Snapshot) -> None:
        """A failed write stops the run before its checkpoint, so resuming writes the frame."""
        try:
            if snapshot.whole:
                self._history.append(snapshot)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # fields that cannot be found now would not be on resuming
            message = f"the run goes on, but {history.FILE} lacks frames: {error}"
            warnings.warn(message, stacklevel=2)

    def _write_progress(self, saved: dict[str, Any], table: pd.DataFrame) -> None:
        saved = saved | {"diagnostics": table.to_numpy(), "columns": list(table)}
        write_archive(self.folder / CHECKPOINT_FILE, "checkpoint", self.parameters, saved)
        write_text(self.folder / _TABLE, table.to_csv(index=False))
        paths = sorted(self.folder.glob(_FRAMES.replace("*", "[0-9]" * 8)))
        steps = {f"frames/{path.name}": int(path.stem[-8:]) for path in paths}
        frames = {name: table.t[step] for name, step in steps.items() if step < len(table)}
        paraview.write_series(self.folder / _SERIES, frames)
        self._write_record()  # for its warnings, in case the run gets no further

    def finish(self, result: Result) -> Result:
        """Write the final files. It gives the result with the snapshots that the folder had."""
        file = self.folder / RESULT_FILE
        kept = result
        changed = True
        with together(self.comm):
            if result.final.whole and file.exists():
                stored = load_result(file)
                times = np.array([snapshot.t for snapshot in stored.snapshots])
                new = [s for s in result.snapshots if not np.isclose(s.t, times, 1e-9, 0).any()]
                snapshots = sorted([*stored.snapshots, *new], key=lambda snapshot: snapshot.t)
                kept = result = replace(result, snapshots=snapshots)
                if self._finished:
                    kept = replace(stored, snapshots=snapshots)
                    changed = bool(new)
        on_first_rank(self.comm, lambda: self._write_final(kept, changed))
        return result

    def _write_final(self, result: Result, changed: bool) -> None:
        try:
            if result.final.basin:
                dataset = result.physical_grid(f=self.f).assign_attrs(stamp("physical"))
                with atomic(self.folder / _FIELDS) as file:
                    file.write_bytes(cf_bytes(dataset, result.final.units))
        finally:
            if not (self._finished and (self.folder / RUN_FILE).exists()):
                self._write_record(**result.parameters, summary=result.summary())
            if changed:
                result.save(self.folder / RESULT_FILE)  # it marks the run as finished
            storage.drop_previous(self.folder)
        try:
            from ..results import plots

            with atomic(self.folder / _PICTURE) as file:
                plots.summary(result, self.f).savefig(file, format="png", dpi=110)
        except Exception as error:
            if not self._finished:  # it would be an earlier time's
                (self.folder / _PICTURE).unlink(missing_ok=True)
            warnings.warn(f"the result is saved, but {_PICTURE} failed: {error!r}", stacklevel=2)
