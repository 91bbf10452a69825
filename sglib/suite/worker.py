"""The process behind a sweep: it reads one job a line, stores the result, and replies."""

import gc
import json
import pickle
import sys
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD

from ..errors import ConvergenceError, InputError
from ..flow.simulation import Simulation
from ..reading.problem_file import load_problem
from ..results import provenance
from .sweeps import REPLY

_CODE = provenance.code_hash()  # of the source that this process has just imported


def do(job: dict[str, Any]) -> None:
    if job.get("code", _CODE) != _CODE:
        raise InputError("sglib's source changed while the sweep was starting: run it again")
    problem = None
    if "problem" in job:  # a private temporary file of the sweep's own
        pickled = Path(job["problem"]).read_bytes() if COMM_WORLD.rank == 0 else None
        problem = pickle.loads(COMM_WORLD.bcast(pickled))
    problem = problem or load_problem(job["case"], job["eps"], job["t_end"], job.get("boundary"))
    simulation = Simulation(problem, progress=False, **job["settings"])
    if job["stationary"]:
        result = simulation.solve_initial()
    else:
        result = simulation.run(snapshots=job["snapshots"])
    if COMM_WORLD.rank == 0:
        result.save(Path(job["path"]))


def main() -> None:
    first = COMM_WORLD.rank == 0
    while line := COMM_WORLD.bcast(sys.stdin.readline() if first else None):
        failure: list[Any] = []
        try:
            do(json.loads(line))
        except InputError as error:
            failure = ["input", str(error)]
        except ConvergenceError as error:
            failure = ["convergence", str(error), error.t, error.eps_reached]
        except MemoryError as error:
            failure = ["memory", str(error)]
        gc.collect()  # so that the next simulation finds this one's memory free
        if first:
            print(f"\n{REPLY}{json.dumps(failure)}", flush=True)


if __name__ == "__main__":
    main()
