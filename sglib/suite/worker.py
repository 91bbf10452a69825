"""Doing one run of a sweep. `python -m sglib.suite.worker REQUEST REPLY` does so on MPI ranks."""

import fcntl
import gc
import hashlib
import os
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
from firedrake import COMM_WORLD

from ..errors import AccuracyError, ConvergenceError, InputError, ResolutionWarning
from ..flow.simulation import Simulation
from ..model.problem import Problem
from ..parallel import together
from ..reading.problem_file import load_problem
from ..results import provenance
from ..results.result import Result
from .messages import Reply, Request

_CODE = provenance.code_hash()  # of the source that this process has just imported
gc.freeze()  # searching the imported modules for garbage takes longer than a small run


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


def reply_to(request: bytes) -> Reply:
    """Do the run. The first rank's reply has its result."""
    gc.collect()  # so that this simulation finds the last one's memory free
    with tempfile.TemporaryDirectory() as folder:
        result = None
        failure: Exception | None = None
        try:
            # The result has its warnings, which the sweep gives once.
            quiet = warnings.catch_warnings(action="ignore", category=ResolutionWarning)
            with together(COMM_WORLD), quiet:
                result = _run(cloudpickle.loads(request), Path(folder))
        except AccuracyError as error:
            result = error.result
            failure = error
        except (InputError, ConvergenceError, MemoryError) as error:
            failure = error
        except Exception:  # a user's function may raise anything, which need not be portable
            failure = RuntimeError(traceback.format_exc(limit=-3))
        if result is None or COMM_WORLD.rank:
            return Reply(None, failure)
        result.save(Path(folder, "result.npz"))
        return Reply(Path(folder, "result.npz").read_bytes(), failure)


def _run(request: Request, folder: Path) -> Result:
    if request.code != _CODE:
        raise InputError(
            "sglib's source changed while the sweep was starting, or a worker has other versions "
            "of sglib or its libraries: run it again, in one environment"
        )
    problem = request.problem
    if not isinstance(problem, Problem):
        problem = load_problem(*problem)
    keywords = request.keywords
    if request.mesh:
        keywords["mesh"] = folder / "mesh.msh"
        keywords["mesh"].write_bytes(request.mesh)
    with _first_of_its_kind(problem, keywords) as release:
        simulation = Simulation(problem, progress=False, gather="first", **keywords)
        if request.stationary:
            return simulation.solve_initial()
        # A callback would make a refined run be done twice.
        callback = None if keywords["accuracy"] else lambda level: level.step and release()
        return simulation.run(None, callback, request.snapshots)


if __name__ == "__main__":
    reply = reply_to(COMM_WORLD.bcast(Path(sys.argv[1]).read_bytes()))
    if COMM_WORLD.rank == 0:
        Path(sys.argv[2]).write_bytes(cloudpickle.dumps(reply))
