"""What a run may use of the machine. It is asked before MPI has started."""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil

# Where launchers put the number of ranks: of all of them, and of those on this machine.
_RANKS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("PMI_SIZE", "MPI_LOCALNRANKS"),
)


def machine_memory() -> float:
    """The machine's memory in bytes, or its container's limit if that is lower."""
    try:
        limit = float(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        limit = math.inf
    return min(limit, psutil.virtual_memory().total)


def machines() -> float:
    """How many machines like this one share the run."""
    for everywhere, here in _RANKS:
        with suppress(KeyError, ValueError, ZeroDivisionError):
            return max(int(os.environ[everywhere]) / int(os.environ[here]), 1)
    with suppress(KeyError, ValueError):
        return max(int(os.environ["SLURM_STEP_NUM_NODES"]), 1)
    return 1
