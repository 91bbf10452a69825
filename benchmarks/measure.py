"""One measurement in a process of its own, so that its peak memory is its own too."""

import ctypes
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import psutil

if TYPE_CHECKING:
    from sglib.flow.mesh.potential import MeshFlow


def python_on(ranks: int) -> list[str]:
    """The command that starts Python on that many ranks."""
    launcher = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable]


def measure(function: str, ranks: int = 1, **options: Any) -> dict[str, Any]:
    """Call that function of this file on that many ranks, and give its figures."""
    command = [*python_on(ranks), __file__, function, json.dumps(options)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def loop(kind: str, steps: int, t_end: float, **flow: Any) -> dict[str, Any]:
    """A user's own loop, of the `kind` "fem" or "plain". `flow` has the arguments of a Flow."""
    import loops
    import plain

    module = {"fem": loops, "plain": plain}[kind]
    coarse = flow | {"n": 2}  # compiles the kernels
    for options, count in (coarse, 1), (flow, steps):
        started = time.perf_counter()
        one = loops.Flow(dt=t_end / steps, **options)
        stages = {"transport": module.transport(one), "potential": module.potential(one)}
        stages["potential"]()
        setup = time.perf_counter() - started
        figures = loops.run(one, count, stages)
    return figures | {"setup": setup}


def loop_gradient(steps: int, t_end: float, **flow: Any) -> dict[str, Any]:
    import loops

    return loops.gradient(loops.Flow(dt=t_end / steps, **flow), steps)


def tuned(case: str, **options: Any) -> dict[str, Any]:
    """A run of sglib. `resident` is the memory of all ranks, in MB, after every hundredth step."""
    import sglib

    problem = sglib.load_problem(case)
    build = sglib.Simulation  # this imports Firedrake
    baseline = psutil.Process().memory_info().rss / 1e6
    simulation = build(problem, gather="first", **options)
    equation = cast("MeshFlow", simulation.stepper.flow).solver.equation
    comm = simulation.mesh.comm
    resident = []
    start: dict[str, Any] = {}

    def counts() -> dict[str, int]:
        krylov = getattr(equation.linear.inverse, "krylov", None)
        return {
            "iterations": equation.newton.iterations,
            "factorisations": equation.newton.factorisations,
            "cycles": krylov.iterations if krylov else 0,
        }

    def watch(level: Any) -> None:
        if level.step == 0:
            start.update(counts(), traffic=traffic())
        if level.step == simulation.settings.steps:
            start["traffic"] = traffic() - start["traffic"]
        if level.step % 100 == 0:
            resident.append(comm.allreduce(psutil.Process().memory_info().rss / 1e6))

    result = simulation.run(callback=watch)
    return {
        "errors": list((result.errors or {}).values()),
        "final": result.diagnostics.iloc[-1].to_dict(),
        "seconds": dict(simulation.stepper.seconds),
        "setup": result.seconds["setup"],
        "unknowns": equation.unknowns.state_space.dim(),
        "estimate": simulation.settings.memory(simulation.problem.dim) / 1e6,
        "resident": resident,
        "rank peak": max(comm.allgather(peak() - baseline)),
        "traffic": np.max(comm.allgather(start["traffic"]), axis=0).tolist(),
    } | {name: count - start[name] for name, count in counts().items()}


def peak() -> float:
    # Not getrusage, whose figure starts from the peak of the process that started this one.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1e3


def traffic() -> np.ndarray:
    """The messages that PETSc has sent from this rank, their bytes, and its reductions."""
    from firedrake.petsc import PETSc

    library = ctypes.CDLL(PETSc.__file__)
    names = "petsc_isend_ct", "petsc_isend_len", "petsc_allreduce_ct"
    return np.array([ctypes.c_double.in_dll(library, name).value for name in names])


def gradient(case: str, **options: Any) -> dict[str, Any]:
    """The `sweep_costs` of a Simulation."""
    import firedrake as fd
    from loops import sweep_costs

    import sglib

    simulation = sglib.Simulation(sglib.load_problem(case), **options)
    alpha0 = simulation.initial_density()
    x, y = fd.SpatialCoordinate(simulation.mesh)

    def functional() -> Any:
        result = simulation.run(alpha0=alpha0)
        return fd.assemble((x * y * result.alpha**2 + result.psi**2) * fd.dx(degree=6))

    return sweep_costs(functional, alpha0)


if __name__ == "__main__":
    kind = sys.argv[1]
    options = json.loads(sys.argv[2])
    del sys.argv[1:]
    figures = globals()[kind](**options)
    from firedrake import COMM_WORLD

    figures["peak"] = COMM_WORLD.allreduce(peak())
    if COMM_WORLD.rank == 0:
        print(json.dumps(figures))
