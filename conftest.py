"""Settings for the tests and for nbval's run of the notebooks."""

import gc
import os
import tempfile

import pytest
from hypothesis import settings

from sglib.suite.processes import GC_THRESHOLD

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(GC_THRESHOLD)


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # a worker inherits these, so all share one store of runs
        return
    # Tests and notebooks compute their runs anew, whatever the user has stored.
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ |= {"SGLIB_CACHE": cache.name, "SGLIB_PROGRESS": "0"}
    os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # pytest's flags are not PETSc's
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # hundreds of processes import sglib
    # Every core has a worker, so an MPI rank that waits must give its core up.
    os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")
    # conda's MPI loads UCX. One machine does not use it, but its memory hooks delay every start.
    os.environ.setdefault("UCX_MEM_EVENTS", "no")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    """A notebook that runs beside other tests has one core, so its sweeps start one process."""
    with pytest.MonkeyPatch.context() as patch:
        if item.path.suffix == ".ipynb" and hasattr(item.config, "workerinput"):
            patch.setenv("SGLIB_CORES", "1")
        return (yield)
