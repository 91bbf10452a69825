"""One run of a sweep, as bytes that any Executor can take to another process or machine."""

import hashlib
import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle

from ..errors import InputError
from ..model.cases import CASES
from ..model.forcing import PYTHON_FUNCTION
from ..model.problem import Problem
from ..model.settings import Settings
from ..reading.problem_file import load_problem, override
from ..results import provenance
from .messages import Reply, Request
from .processes import SHARED_CORES, child_environment, ending
from .store import cache_folder

_OVERRIDES = ("eps", "t_end", "boundary")
_ONE_AT_A_TIME = threading.Lock()  # PETSc cannot serve two threads of a process


class Job:
    """A run, checked before anything starts. `path` is its place in the store, if it has one."""

    def __init__(self, run: Mapping[str, Any], ranks: int = 1):
        given = dict(run)
        if "case" not in given:
            raise InputError(
                "each run of a sweep needs a case: a name, a problem file or a Problem"
            )
        case = given.pop("case")
        overrides = [given.pop(name, None) for name in _OVERRIDES]
        is_loaded = isinstance(case, Problem)
        problem = override(case, *overrides) if is_loaded else load_problem(case, *overrides)
        changes = {name: given.pop(name) for name in ("forcing", "shear") if name in given}
        if changes:
            problem = problem.changed(**changes)
        snapshots = problem.times(given.pop("snapshots", ()))
        stationary = bool(given.pop("stationary", False))
        if not isinstance(given.get("mesh") or "", str | Path):
            raise InputError("a sweep's mesh must be a Gmsh file, which each worker can read")
        settings = Settings.resolve(problem, **given)
        self.memory = settings.memory(problem.dim)
        self.work = settings.unknowns(problem.dim) * (1 if stationary else settings.steps or 100)

        code = provenance.code_hash()
        mesh = settings.mesh and Path(given.get("mesh") or problem.defaults["mesh"]).read_bytes()
        is_built_in = not is_loaded and case in CASES and not changes
        sent = (case, *overrides) if is_built_in else problem
        keywords = settings.keywords() | {"mesh": None}
        request = Request(sent, keywords, mesh, snapshots, stationary, code)
        try:
            self.request = cloudpickle.dumps(request)
        except Exception as error:
            raise InputError(
                f"it cannot be sent to another process ({error}): its functions must hold no "
                "Firedrake mesh or Function, and no open file"
            ) from None

        # The store cannot tell the user's functions apart. Those of a case or a file are ours.
        described = problem.describe()
        users = [settings.describe(), described if is_loaded else described["forcing"]]
        options = provenance.petsc_options()  # which solvers they reach depends on the ranks
        key = [settings.describe(), described, snapshots, stationary, options, options and ranks]
        digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:24]
        has_function = PYTHON_FUNCTION in json.dumps(users)
        self.path = None if has_function else cache_folder() / code / f"{digest}.npz"


def carry_out(request: bytes, ranks: int) -> Reply:
    """What an Executor calls. On several ranks it starts them, on the worker's machine."""
    if ranks == 1:
        from .worker import reply_to  # it loads Firedrake

        with _ONE_AT_A_TIME:
            return reply_to(request)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "request"), Path(folder, "reply")
        files[0].write_bytes(request)
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-P", "-m", "sglib.suite.worker"]
        process = subprocess.run(
            [*command, *files],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=SHARED_CORES | child_environment(),
        )
        if files[1].exists():
            return cloudpickle.loads(files[1].read_bytes())
    message = f"its process {ending(process.returncode)}\n{process.stderr[-3000:]}"
    return Reply(None, RuntimeError(message.strip()))
