"""One measurement in a process of its own, so that its peak memory is its own too."""

import json
import resource
import subprocess
import sys
import time
from typing import Any

import psutil


def measure(kind: str, ranks: int = 1, **options: Any) -> dict[str, Any]:
    """Call the function `kind` of this file on that many ranks, and give its figures."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, kind, json.dumps(options)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def plain(**options: Any) -> dict[str, Any]:
    from plain import run

    run(options["formulation"], 2, 1, 0.01)  # compiles the kernels
    return run(**options)


def tuned(case: str, **options: Any) -> dict[str, Any]:
    """A run of sglib. `resident` is the memory of all ranks, in MB, after every hundredth step."""
    import sglib

    simulation = sglib.Simulation(sglib.load_problem(case), **options)
    newton, resident = simulation.stepper.potential.newton, []
    start: dict[str, int] = {}

    def watch(level: Any) -> None:
        if level.step == 0:
            start.update(iterations=newton.iterations, factorisations=newton.factorisations)
        if level.step % 100 == 0:
            resident.append(
                simulation.mesh.comm.allreduce(psutil.Process().memory_info().rss / 1e6)
            )

    result = simulation.run(callback=watch)
    return {
        "errors": list((result.errors or {}).values()),
        "seconds": dict(simulation.stepper.seconds),
        "setup": result.seconds["setup"],
        "unknowns": simulation.stepper.spaces.state.dim(),
        "estimate": simulation.settings.memory(simulation.problem.dim) / 1e6,
        "resident": resident,
    } | {name: getattr(newton, name) - count for name, count in start.items()}


def gradient(case: str, **options: Any) -> dict[str, Any]:
    """The seconds of a plain run, of a recorded run, and of the adjoint sweep after it."""
    import firedrake as fd
    from firedrake.adjoint import (
        Control,
        ReducedFunctional,
        Tape,
        continue_annotation,
        pause_annotation,
        set_working_tape,
    )

    import sglib

    simulation = sglib.Simulation(sglib.load_problem(case), **options)
    alpha0, (x, y) = simulation.initial_density(), fd.SpatialCoordinate(simulation.mesh)

    def functional() -> Any:
        result = simulation.run(alpha0=alpha0)
        return fd.assemble((x * y * result.alpha**2 + result.psi**2) * fd.dx(degree=6))

    for _ in range(2):  # the first pass compiles the kernels
        times = [time.perf_counter()]
        functional()
        times.append(time.perf_counter())
        set_working_tape(Tape())
        continue_annotation()
        reduced = ReducedFunctional(functional(), Control(alpha0))
        pause_annotation()
        times.append(time.perf_counter())
        reduced.derivative()
        times.append(time.perf_counter())
    return {
        name: times[i + 1] - times[i] for i, name in enumerate(["forward", "recorded", "adjoint"])
    }


if __name__ == "__main__":
    kind, options = sys.argv[1], json.loads(sys.argv[2])
    del sys.argv[1:]
    figures = {"plain": plain, "tuned": tuned, "gradient": gradient}[kind](**options)  # type: ignore[operator]
    from firedrake import COMM_WORLD

    figures["peak"] = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
    if COMM_WORLD.rank == 0:
        print(json.dumps(figures))
