"""The process behind a sweep: it reads one job a line, stores the result, and replies."""

import json
import sys
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD

from ..errors import ConvergenceError, InputError
from ..flow.simulation import Simulation
from ..reading.problem_file import load_problem
from .sweeps import REPLY


def do(job: dict[str, Any]) -> None:
    problem = load_problem(job["case"], job["eps"], job["t_end"], job["boundary"])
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
        if first:
            print(f"\n{REPLY}{json.dumps(failure)}", flush=True)


if __name__ == "__main__":
    main()
