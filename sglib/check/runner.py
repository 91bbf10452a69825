"""Running each trial in a process of its own, so that a crash or a hang is reported too."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from ..results import provenance
from ..suite.processes import SHARED_CORES, child_environment

PATIENCE = 300.0  # seconds, after which a trial counts as hung
FINDING = "sglib finding: "  # marks a trial's own words among whatever else it prints


@dataclass(frozen=True)
class Check:
    """One check of the installation.

    `trial` names a function in `trials`, which runs on so many `ranks`.
    """

    title: str
    trial: str
    remedy: str
    ranks: int = 1


@dataclass(frozen=True)
class Outcome:
    """Whether a check has passed, and what it has found."""

    check: Check
    passed: bool
    finding: str

    def __str__(self) -> str:
        line = f"{'ok' if self.passed else 'FAILED':7}{self.check.title}: {self.finding}"
        return line if self.passed else f"{line}\n       Remedy: {self.check.remedy}"


# A failure can cause those below it, so the first one is to be mended first.
CHECKS = (
    Check(
        "The compiler",
        "compiler",
        "use Firedrake 2026.10 with GCC 12 to 14, as ./run does. With Open MPI, OMPI_CC chooses "
        "the compiler. Unset PYOP2_CFLAGS, or try PYOP2_CFLAGS=-O1",
    ),
    Check("MUMPS", "mumps", "configure PETSc with --download-mumps, or use ./run"),
    Check("CHOLMOD", "cholmod", "configure PETSc with --download-suitesparse, or use ./run"),
    Check("The cells", "cells", "they need the compiler and CHOLMOD. Try GCC 12 to 14"),
    Check("NetCDF", "netcdf", "reinstall netCDF4, xarray and scipy, and free some room in $TMPDIR"),
    Check(
        "Two ranks",
        "two_ranks",
        "put the mpiexec of PETSc's own MPI first on the path. As root, Open MPI also needs "
        "OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
        ranks=2,
    ),
    Check("A gradient", "gradient", "install the pyadjoint-ad that has Firedrake's version"),
)


def outcomes() -> Iterator[Outcome]:
    """Run all the checks, several at once, and give their outcomes in order."""
    with ThreadPoolExecutor(min(provenance.cores(), 4)) as pool:
        # The last ones take longest, so they start first.
        futures = [pool.submit(run, check) for check in reversed(CHECKS)]
        for future in reversed(futures):
            yield future.result()


def run(check: Check, variables: Mapping[str, str] | None = None) -> Outcome:
    """Run one `check`, with these further environment `variables`."""
    launcher = ["mpiexec", "-n", str(check.ranks)] if check.ranks > 1 else []
    command = [*launcher, sys.executable, "-P", "-m", "sglib.check.trials", check.trial]
    with tempfile.TemporaryDirectory() as folder:
        environment = SHARED_CORES | child_environment() | dict(variables or {})
        # A stored kernel would hide a compiler that no longer works.
        environment["PYOP2_CACHE_DIR"] = folder
        try:
            code, output = _finished(command, environment)
        except subprocess.TimeoutExpired:
            return Outcome(check, False, f"it gave no answer in {PATIENCE:g} s")
        except OSError as error:
            return Outcome(check, False, f"{command[0]} cannot be started: {error.strerror}")
    lines = [line.strip() for line in output.splitlines() if line.strip("- ")]
    findings = [line.removeprefix(FINDING) for line in lines if line.startswith(FINDING)]
    if findings:
        return Outcome(check, code == 0, findings[-1])
    return Outcome(check, False, f"it stopped with the code {code}. {' '.join(lines[-3:])}")


def _finished(command: list[str], environment: dict[str, str]) -> tuple[int, str]:
    """The command's exit code, and all that it printed."""
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        env=environment,
    ) as process:
        try:
            output, _ = process.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            process.terminate()  # mpiexec passes this on to its ranks, as it could not a kill
            raise
    return process.returncode, output
