import base64
import os
import subprocess
import sys
import zlib
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch
from xml.etree import ElementTree

import numpy as np
import psutil

import sglib
from sglib.results import provenance
from sglib.suite.analysis import NORMS, element
from sglib.suite.processes import child_environment

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "data" / "examples"
SMALL = {"n": 12, "steps": 4, "t_end": 0.4, "eps": 0.01}  # a cheap run of the case ellipse
SLICE = ROOT / "tests" / "flow" / "slice.toml"  # a coarse Eady wave
# A flow on parcels whose box must grow.
ORBITING = ROOT / "tests" / "flow" / "orbiting.toml"


def simulation(case, name="mixed2", **options):
    problem = case if isinstance(case, sglib.Problem) else sglib.load_problem(case)
    return sglib.Simulation(problem, **element(name), **options)


def errors(case, name="mixed2", **options):
    found = simulation(case, name, **options).run().errors
    return np.array([found[norm] for norm in NORMS])


def drift(result, column):
    values = result.diagnostics[column]
    return (values / values[0] - 1).abs().max()


@contextmanager
def one_core():
    """Keep the MPI ranks that start here on this worker's core, where they take turns.

    A rank that shared a core with another worker would wait a time slice for every message.
    """
    if "PYTEST_XDIST_WORKER" not in os.environ or sys.platform != "linux":
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [psutil.Process().cpu_num()])
    try:
        with patch.object(provenance, "cores", lambda: len(cores)):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def python(*arguments, ranks=1, env=(), **options):
    launcher = ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    with one_core() if ranks > 1 else nullcontext():
        return subprocess.run(
            [*(launcher if ranks > 1 else []), sys.executable, *map(str, arguments)],
            capture_output=True,
            text=True,
            timeout=900,
            env=child_environment() | dict(env),
            **options,
        )


def assert_same_flow(a, b, tolerance=1e-8):
    for name in ("alpha", "psi", "gradient"):
        gap = getattr(a.final, name).values - getattr(b.final, name).values
        assert np.abs(gap).max() < tolerance, name
    np.testing.assert_allclose(a.diagnostics, b.diagnostics, rtol=tolerance, atol=tolerance)


def frame_arrays(path):
    found = {}
    for array in ElementTree.parse(path).iter("DataArray"):
        raw = zlib.decompress(base64.b64decode(array.text[44:]))
        found[array.get("Name")] = np.frombuffer(raw, array.get("type").lower())
    return found


def stretched(file, scale, origin=(0, 0)):
    """A problem with a geopotential, in another unit of length and with its labels moved."""
    problem = sglib.load_problem(file)
    tilt = np.array([origin[0], 0])
    return replace(
        problem,
        domain=problem.domain.moved(-np.array(origin) / scale, 1 / scale),
        basin=problem.basin.moved(-tilt / scale, 1 / scale),
        eps=problem.eps * scale**2,
        geopotential=lambda x: (
            scale**2 * problem.geopotential((x - tilt) / scale) + (x - tilt) @ origin
        ),
    )
