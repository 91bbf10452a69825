"""What a run may use of the machine. It is asked before MPI has started."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath

import psutil

from ..errors import InputError, quote

# Where launchers put the number of ranks: of all of them, and of those on this machine.
_RANKS = {"OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_LOCAL_SIZE", "PMI_SIZE": "MPI_LOCALNRANKS"}


def machine_memory() -> float:
    """The machine's memory in bytes, or the least limit of its container, job or shell."""
    limits = [float(psutil.virtual_memory().total)]
    for file in _limit_files("memory", "memory.max", "memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(float(file.read_text()))
    with suppress(KeyError, ValueError):  # Slurm may hold a job to this without a control group
        limits.append(float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):  # ulimit -v and -d
        each_process, _ = resource.getrlimit(kind)
        if each_process != resource.RLIM_INFINITY:
            limits.append(float(each_process) * _ranks_here())
    return min(limits)


def ranks() -> int:
    """How many ranks the launcher has started."""
    for everywhere in (*_RANKS, "SLURM_STEP_NUM_TASKS"):
        with suppress(KeyError, ValueError):
            return max(int(os.environ[everywhere]), 1)
    return 1


def _ranks_here() -> float:
    """How many of the run's ranks are on this machine."""
    for here in _RANKS.values():
        with suppress(KeyError, ValueError):
            return max(int(os.environ[here]), 1)
    with suppress(KeyError, ValueError):
        return max(int(os.environ["SLURM_STEP_NUM_TASKS"]) / machines(), 1)
    return 1


def _limit_files(controller: str, name: str, old_name: str) -> Iterator[Path]:
    """The files that limit this process's control group and those above it, in either version."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            file = old_name if controllers else name
            for folder in (PurePath(group), *PurePath(group).parents):
                yield Path(f"/sys/fs/cgroup/{controllers}/{folder}/{file}")


def cores() -> int:
    """How many cores this process may be run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_cores() -> int:
    """How many it should use: no more than its container's quota, or than $SGLIB_CORES."""
    limits = [cores()]
    for file in _limit_files("cpu", "cpu.max", "cpu.cfs_quota_us"):
        with suppress(OSError, ValueError):  # "max" is no limit, and nor is −1
            quota, *period = file.read_text().split()
            period = period or [file.with_name("cpu.cfs_period_us").read_text()]
            if int(quota) > 0:
                limits.append(math.ceil(int(quota) / int(period[0])))
    share = os.environ.get("SGLIB_CORES", "")
    if share.isdecimal():
        limits.append(max(int(share), 1))
    elif share:
        raise InputError(f"SGLIB_CORES must be a whole number, not {quote(share)}")
    return min(limits)


def machines() -> float:
    """How many machines like this one share the run."""
    for everywhere, here in _RANKS.items():
        with suppress(KeyError, ValueError, ZeroDivisionError):
            return max(int(os.environ[everywhere]) / int(os.environ[here]), 1)
    with suppress(KeyError, ValueError):
        return max(int(os.environ["SLURM_STEP_NUM_NODES"]), 1)
    return 1
