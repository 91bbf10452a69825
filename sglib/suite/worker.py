"""The process behind a sweep: it reads one job a line, stores the result, and replies."""

import fcntl
import gc
import hashlib
import json
import os
import pickle
import queue
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD

from ..errors import AccuracyError, ConvergenceError, InputError
from ..flow.simulation import Simulation
from ..model.problem import Problem
from ..numerics.parallel import together
from ..reading.problem_file import load_problem
from ..results import provenance
from .sweeps import FAILURES, REPLY, refused_file

_CODE = provenance.code_hash()  # of the source that this process has just imported


@contextmanager
def _first_of_its_kind(problem: Problem, settings: dict[str, Any]) -> Iterator[Callable[[], None]]:
    """Wait while another worker compiles the same element's kernels, and do not compile them too.

    It gives a function that lets the others go on. A kind of run that has been seen never waits.
    """
    element = [problem.dim, *(settings[name] for name in ("formulation", "degree"))]
    kind = [_CODE, problem.name, problem.boundary, settings["density_degree"], settings["transfer"]]
    folder = Path(os.environ.get("PYOP2_CACHE_DIR") or tempfile.gettempdir()) / "sglib"
    seen = folder / hashlib.sha256(repr(element + kind).encode()).hexdigest()[:16]
    with ExitStack() as held:
        with suppress(OSError):  # the lock only saves time
            if COMM_WORLD.size == 1 and not seen.exists():
                folder.mkdir(parents=True, exist_ok=True)
                lock = held.enter_context((folder / "-".join(map(str, element))).open("w"))
                fcntl.flock(lock, fcntl.LOCK_EX)
                if seen.exists():
                    held.close()
                held.callback(seen.touch)
        yield held.close


def do(job: dict[str, Any]) -> None:
    if job["code"] != _CODE:
        raise InputError("sglib's source changed while the sweep was starting: run it again")
    # It is a private temporary file of the sweep's own.
    pickled = Path(job["problem"]).read_bytes() if COMM_WORLD.rank == 0 else None
    problem = pickle.loads(COMM_WORLD.bcast(pickled))
    problem = problem or load_problem(job["case"], job["eps"], job["t_end"], job["boundary"])
    with _first_of_its_kind(problem, job["settings"]) as release:
        settings = job["settings"] | {"threads": job["threads"]}
        simulation = Simulation(problem, progress=False, gather="first", **settings)
        # A callback would make a refined run be done twice.
        callback = None if settings["accuracy"] else lambda level: level.step and release()
        try:
            if job["stationary"]:
                result = simulation.solve_initial()
            else:
                result = simulation.run(None, callback, job["snapshots"])
        except AccuracyError as error:
            if COMM_WORLD.rank == 0:
                error.result.save(refused_file(Path(job["path"])))
            raise
    if COMM_WORLD.rank == 0:
        result.save(Path(job["path"]))


def _listen(lines: queue.SimpleQueue, busy: threading.Event) -> None:
    """Pass the jobs on. If the input ends during one, the sweep has been killed, so end too."""
    for line in sys.stdin:
        busy.set()
        lines.put(line)
    if busy.is_set():
        os._exit(1)
    lines.put("")


def main() -> None:
    gc.freeze()  # searching the imported modules for garbage takes longer than a small run
    first = COMM_WORLD.rank == 0
    lines: queue.SimpleQueue = queue.SimpleQueue()
    busy = threading.Event()
    if first:
        threading.Thread(target=_listen, args=(lines, busy), daemon=True).start()
    while line := COMM_WORLD.bcast(lines.get() if first else None):
        failure: list[Any] = []
        try:
            with together(COMM_WORLD):
                do(json.loads(line))
        except FAILURES as error:
            failure = [[isinstance(error, kind) for kind in FAILURES].index(True), str(error)]
            failure += [error.t, error.eps_reached] if isinstance(error, ConvergenceError) else []
        gc.collect()  # so that the next simulation finds this one's memory free
        busy.clear()
        if first:
            print(f"\n{REPLY}{json.dumps(failure)}", flush=True)
