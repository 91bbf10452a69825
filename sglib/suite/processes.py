"""The processes that sglib starts: their environment, and a sweep's default Executor."""

import gc
import os
import re
import signal
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import loky
import psutil
from tqdm import tqdm

from ..results import provenance

# Importing Firedrake and compiling make millions of objects, so garbage is searched for less often.
GC_THRESHOLD = 100_000
# Set by MPI in a process that has started it. They would stop a child from starting its own.
_MPI_STATE = re.compile("PMIX?_|ORTE_|OMPI_MCA_(ess|orte|pmix)|OMPI_APP")
# Open MPI would bind every worker's ranks to the same first cores, and count no hardware threads.
SHARED_CORES = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def child_environment() -> dict[str, str]:
    """The environment for a process that must run this very sglib, with an MPI of its own."""
    environment = {k: v for k, v in os.environ.items() if not _MPI_STATE.match(k)}
    if provenance.shipped("data").parent != provenance.PACKAGE:  # a checkout
        paths = [str(provenance.PACKAGE.parent), os.environ.get("PYTHONPATH", "")]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return {"OMP_NUM_THREADS": "1"} | environment


def ending(code: int) -> str:
    """Say how a process has ended. mpiexec adds 128 to the signal that killed a rank."""
    number = -code if code < 0 else code - 128
    if number not in signal.valid_signals():
        return f"stopped with the exit code {code}"
    why = ", as when the machine runs out of memory" if number == signal.SIGKILL else ""
    return f"was killed by signal {number} ({signal.strsignal(number)}){why}"


class Workers(ThreadPoolExecutor):
    """So many of loky's processes, each of which imports Firedrake once and then takes runs.

    A process that dies breaks its whole pool. So each has a pool, and a thread, to itself: only its
    own run fails, and the next gets a new process.
    """

    def __init__(self, count: int):
        super().__init__(count)
        self._pools: dict[int, loky.ProcessPoolExecutor] = {}
        # loky replaces a process whose memory has grown, and takes that for a leak.
        warnings.filterwarnings("ignore", "A worker stopped while", module="loky")

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:
        return super().submit(self._call, function, *arguments, **keywords)

    def _call(self, function: Callable, *arguments: Any, **keywords: Any) -> Any:
        thread = threading.get_ident()
        if thread not in self._pools:
            environment = child_environment() | {"SGLIB_CORES": "1"}
            start = {"initializer": _begin, "initargs": (environment,), "env": environment}
            self._pools[thread] = loky.ProcessPoolExecutor(1, **start)
        try:
            return self._pools[thread].submit(function, *arguments, **keywords).result()
        except loky.BrokenProcessPool:
            del self._pools[thread]
            raise

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, the runs that are under way are ended too."""
        super().shutdown(wait=False, cancel_futures=cancel_futures)
        if not cancel_futures:
            super().shutdown()
        for pool in list(self._pools.values()):
            pool.shutdown(kill_workers=True)


def _begin(environment: dict[str, str]) -> None:
    os.environ.clear()  # loky can only add to it
    os.environ.update(environment)
    gc.set_threshold(GC_THRESHOLD)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed process would leak
    threading.Thread(target=_end_with_the_parent, daemon=True).start()


def _end_with_the_parent() -> None:
    """A sweep that is killed cannot end its workers, or their MPI ranks."""
    this = psutil.Process()
    parent = this.parent()
    while parent and this.ppid() == parent.pid:
        threading.Event().wait(0.5)
    for process in this.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    os._exit(1)
