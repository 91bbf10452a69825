"""A run's folder: its record, frames, checkpoints and final files. The first rank writes them."""

import fcntl
import json
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, integer, positive, quote
from ..numerics.parallel import extremes, together
from ..numerics.shards import on_first_rank
from ..results import paraview, provenance
from ..results.physical import cf_bytes
from ..results.result import RESULT_FILE, Result
from ..results.storage import (
    PARTIAL,
    VERSIONS,
    atomic,
    read_archive,
    stamp,
    upgraded,
    verify,
    write_archive,
    write_text,
)
from .diagnostics import Diagnostics
from .stepper import Stepper

CHECKPOINT_SECONDS = 60  # the longest wait for a checkpoint, between frames
_RUN, _CHECKPOINT, _SERIES = "run.json", "checkpoint.npz", "flow.pvd"
# In the order in which they are removed: a folder that is half cleared must not look finished.
_FILES = (RESULT_FILE, _CHECKPOINT, "diagnostics.csv", "physical.nc", "summary.png", _SERIES, _RUN)
_FRAMES = "frames/flow_*.vt[ip]"
_FREE = ("name", "fingerprint", "tolerance", "linear_solver")  # may change when a run resumes
_SAME = 1e-9  # how far its initial density may have moved, over the peak


class Recorder:
    """Writes one run to `out`, or continues the run that is there."""

    def __init__(
        self,
        out: str | os.PathLike[str],
        resume: bool,
        overwrite: bool,
        frames: int,
        f: float,
        comm: Any,
    ):
        if resume and overwrite:
            raise InputError("resume and overwrite contradict each other: choose one")
        self.folder, self.resume, self.overwrite, self.comm = Path(out), resume, overwrite, comm
        self.frames, self.f = integer("frames", frames, 1), positive("f", f)
        self._lock: int | None = None
        self._commit = provenance.commit() if comm.rank == 0 else ""

    def begin(
        self, stepper: Stepper, parameters: dict[str, Any], diagnostics: Diagnostics | None = None
    ) -> list[dict[str, float]]:
        """Claim the folder. If there is a checkpoint to resume, restore it and give its rows."""
        self.parameters, self._diagnostics = parameters, diagnostics
        self._nodes, self._initial = stepper.spaces.alpha_nodes, stepper.density_values()
        steps, self._saved_at = stepper.settings.steps, time.monotonic()
        self._frame_steps = set(np.linspace(0, steps, min(self.frames, steps) + 1).round().tolist())
        resumable = self.comm.bcast(on_first_rank(self.comm, self._claim))
        saved = self._read_checkpoint() if resumable else None
        on_first_rank(self.comm, self._clear)
        if saved is None:
            return []
        stepper.restore(saved)
        if diagnostics:
            diagnostics.restore(saved)
        table = pd.DataFrame(np.array(saved["diagnostics"]), columns=saved["columns"].tolist())
        return table.astype({"step": int}).to_dict("records")

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _claim(self) -> bool:
        """Lock the folder, and say if it has a checkpoint to resume."""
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

        if not (found := self._found()) or self.overwrite:
            return False
        if not self.resume:
            raise InputError(
                f"{folder} already holds results ({found[0].name}): choose another folder, "
                "continue the run with --resume, or replace it with --overwrite"
            )
        if (folder / _CHECKPOINT).exists():
            verify(folder / _CHECKPOINT, "checkpoint")
            return True
        try:  # the run stopped before its first checkpoint
            record = json.loads((folder / _RUN).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            raise InputError(f"{folder} holds no run that can be resumed") from None
        self._check_same(upgraded(record, "run", folder / _RUN), _FREE)
        return False

    def _found(self) -> list[Path]:
        named = [self.folder / name for name in _FILES]
        return [*filter(Path.exists, named), *self.folder.glob(_FRAMES)]

    def _clear(self) -> None:
        folder = self.folder
        for path in [*folder.glob(f".*{PARTIAL}"), *folder.glob(f"frames/.*{PARTIAL}")]:
            path.unlink()
        for path in self._found() if self.overwrite else ():
            path.unlink()
        (folder / "frames").mkdir(exist_ok=True)
        self._write_record()

    def _read_checkpoint(self) -> dict[str, np.ndarray]:
        with together(self.comm):
            header, saved = read_archive(self.folder / _CHECKPOINT, "checkpoint", mapped=True)
        # The values decide, and not how they are described.
        self._check_same(header, (*_FREE, "density", "geopotential"))
        gap = saved["initial"][self._nodes.index] - self._initial
        largest_gap, peak = (extremes(self.comm, np.abs(v))[1] for v in (gap, self._initial))
        if largest_gap > _SAME * peak:
            raise InputError(
                f"{self.folder} holds a different problem: its initial density differs"
            )
        return saved

    def _check_same(self, stored: dict[str, Any], ignored: tuple[str, ...]) -> None:
        for section, entries in self.parameters.items():
            for name, value in entries.items():
                if name not in ignored and (theirs := stored[section].get(name)) != value:
                    raise InputError(
                        f"{self.folder} holds a different problem: its {name} is {quote(theirs)}, "
                        f"not {quote(value)}"
                    )

    def _write_record(self, **more: Any) -> None:
        record = stamp("run") | self.parameters | {"versions": provenance.versions()}
        record |= {"commit": self._commit, "ranks": self.comm.size, "f": self.f} | more
        record["diagnostics_version"] = VERSIONS["diagnostics"]  # a CSV file has no place for it
        record["warnings"] = list(self._diagnostics.warnings.values()) if self._diagnostics else []
        write_text(self.folder / _RUN, json.dumps(record, indent=2) + "\n")

    def record(self, stepper: Stepper, rows: list[dict[str, float]]) -> None:
        """Write this level's frame and checkpoint, if either is due."""
        if stepper.step in self._frame_steps:
            part, nodes = stepper.snapshot(to="none"), stepper.spaces.alpha_nodes
            lattice = replace(nodes.lattice, domain=stepper.domain)
            image = paraview.Image(part, lattice, nodes.layout.brick.steps, self.comm)
            path = self.folder / f"frames/flow_{stepper.step:08d}.vti"
            on_first_rank(self.comm, lambda: image.write(path), image.arrays)
        elif not self.comm.bcast(time.monotonic() - self._saved_at > CHECKPOINT_SECONDS):
            return
        saved = stepper.shards() | {"initial": self._nodes.shards(self._initial)}
        saved |= self._diagnostics.save() if self._diagnostics else {}
        write = partial(self._write_progress, stepper, saved, pd.DataFrame(rows))
        on_first_rank(self.comm, write, saved.values())
        self._saved_at = time.monotonic()

    def _write_progress(self, stepper: Stepper, saved: dict[str, Any], table: pd.DataFrame) -> None:
        saved = saved | {"diagnostics": table.to_numpy(), "columns": list(table)}
        write_archive(self.folder / _CHECKPOINT, "checkpoint", self.parameters, saved)
        write_text(self.folder / "diagnostics.csv", table.to_csv(index=False))
        paths = sorted(self.folder.glob(_FRAMES.replace("*", "[0-9]" * 8)))
        frames = {f"frames/{path.name}": stepper.time_of(int(path.stem[-8:])) for path in paths}
        paraview.write_series(self.folder / _SERIES, frames)
        self._write_record()  # for its warnings, in case the run gets no further

    def finish(self, result: Result) -> None:
        on_first_rank(self.comm, lambda: self._write_final(result))

    def _write_final(self, result: Result) -> None:
        from ..results import plots

        if result.final.basin:
            dataset = result.physical_grid(f=self.f).assign_attrs(stamp("physical"))
            with atomic(self.folder / "physical.nc") as file:
                file.write_bytes(cf_bytes(dataset))
        with atomic(self.folder / "summary.png") as file:
            plots.summary(result, self.f).savefig(file, format="png", dpi=110)
        self._write_record(summary=result.summary())
        result.save(self.folder / RESULT_FILE)  # last, since it marks the run as finished
