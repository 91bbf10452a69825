"""Many runs at once: spread over the cores, and stored so that none is computed twice."""

import hashlib
import json
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import AccuracyError, ConvergenceError, InputError, ResolutionWarning, integer, quote
from ..flow.progress import progress_bar
from ..model.cases import CASES
from ..model.machine import free_cores
from ..model.settings import Settings, machine_memory
from ..reading.problem_file import load_problem
from ..results import provenance
from ..results.result import Result, load_result
from .store import cache_folder

_OVERRIDES = ("eps", "t_end", "boundary")
# A worker replies with these, and goes on.
FAILURES = (InputError, AccuracyError, ConvergenceError, MemoryError)
REPLY = "sglib reply: "  # marks a worker's answer among whatever else it prints
# Importing Firedrake and compiling make millions of objects, so garbage is searched for less often.
GC_THRESHOLD = 100_000
_WORKER = f"import gc; gc.set_threshold({GC_THRESHOLD}); import sglib.suite.worker as w; w.main()"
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


def refused_file(path: Path) -> Path:
    """Where a worker leaves the result of an AccuracyError, in place of the run's own `path`."""
    return path.with_suffix(".refused")


def ending(code: int) -> str:
    """Say how a process has ended. mpiexec adds 128 to the signal that killed a rank."""
    number = -code if code < 0 else code - 128
    if number not in signal.valid_signals():
        return f"stopped with the exit code {code}"
    why = ", as when the machine runs out of memory" if number == signal.SIGKILL else ""
    return f"was killed by signal {number} ({signal.strsignal(number)}){why}"


class _Job:
    """One run, checked before anything starts, and the file that holds its result."""

    def __init__(self, run: Mapping[str, Any], ranks: int = 1):
        given = dict(run)
        if "case" not in given:
            raise InputError("each run of a sweep needs a case: a name or a problem file")
        case = given.pop("case")
        problem = load_problem(case, *(given.pop(name, None) for name in _OVERRIDES))
        changes = {name: given.pop(name) for name in ("forcing", "shear") if name in given}
        if changes:
            problem = problem.changed(**changes)
        if problem.terms and problem.terms.has_function:
            raise InputError(
                "the store cannot tell functions apart: give a sweep's forcing formulas"
            )
        snapshots = problem.times(given.pop("snapshots", ()))
        stationary = bool(given.pop("stationary", False))
        settings = Settings.resolve(problem, **given)
        self.memory = settings.memory(problem.dim)
        self.work = settings.unknowns(problem.dim) * (1 if stationary else settings.steps or 100)

        request = {
            "settings": settings.describe(),
            "snapshots": snapshots,
            "stationary": stationary,
        }
        options = provenance.petsc_options()  # which solvers they reach depends on the ranks
        key = [request, problem.describe(), options, ranks if options else 1]
        digest = hashlib.sha256(json.dumps(key).encode())
        code = provenance.code_hash()
        self.path = cache_folder() / code / f"{digest.hexdigest()[:24]}.npz"
        self.request = request | {"case": os.fspath(case), "code": code}
        self.request["threads"] = settings.threads
        self.request |= {name: getattr(problem, name) for name in _OVERRIDES}
        # The worker gets a file's problem as it is now, since the file may be edited meanwhile.
        self.problem = None if case in CASES and not changes else problem

    def stored(self) -> bool:
        try:
            load_result(self.path)
        except InputError:  # absent or damaged
            return False
        return True


class _Worker:
    """A process, or a group of MPI ranks, that imports Firedrake once and then takes jobs."""

    def __init__(self, ranks: int):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            [*launcher, sys.executable, "-P", "-c", _WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            text=True,
            env=(SHARED_CORES if ranks > 1 else {}) | child_environment() | {"SGLIB_CORES": "1"},
        )

    def run(self, job: _Job) -> None:
        job.path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile() as file:
            pickle.dump(job.problem, file)
            file.flush()
            self._ask(job, {"path": str(job.path), "problem": file.name})

    def _ask(self, job: _Job, files: dict[str, str]) -> None:
        assert self.process.stdin and self.process.stdout
        with suppress(BrokenPipeError):
            print(json.dumps(job.request | files), file=self.process.stdin, flush=True)
        for line in self.process.stdout:
            if line.startswith(REPLY):
                failure = json.loads(line.removeprefix(REPLY))
                if not failure:
                    return
                error = FAILURES[failure[0]](*failure[1:])
                if isinstance(error, AccuracyError):
                    error.result = load_result(refused_file(job.path))
                    refused_file(job.path).unlink()
                raise error
        code = self.process.wait()
        self.log.seek(0)
        raise RuntimeError(f"its process {ending(code)}\n{self.log.read()[-3000:]}".strip())

    def close(self, at_once: bool) -> None:
        if at_once:
            self.process.terminate()
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        self.process.wait()
        self.log.close()


def sweep(
    runs: Iterable[Mapping[str, Any]], ranks: int = 1, workers: int | None = None
) -> list[Result]:
    """Do many runs side by side, or load those that this code has done before.

    If some fail, the others are finished and stored before the first one's error is raised. It
    names each run that failed. Its `failures` has their errors by their places in `runs`, and its
    `results` has the finished runs.

    Parameters
    ----------
    runs
        A dict for each run. It has a `case`, which is a name or a problem file, and any of `eps`,
        `t_end`, `boundary`, `forcing`, `shear`, `Simulation`'s settings, `snapshots` (the times to
        keep) and `stationary` (to solve at t = 0 alone).
    ranks
        The MPI ranks of each run, 1 by default.
    workers
        How many runs go at once. By default as many as the memory and the free cores allow, or
        $SGLIB_CORES of them.

    Returns
    -------
    list[Result]
        The results, in the runs' order.

    Raises
    ------
    InputError
        If a run is not valid.
    ConvergenceError
        If a run finds no solution.

    Examples
    --------
    >>> from sglib import analysis
    >>> results = sweep([{"case": "vortex", "n": 8, "steps": steps} for steps in (4, 8)])
    >>> analysis.tabulate(results).dt.tolist()
    [0.125, 0.0625]
    """
    if integer("ranks", ranks, 1) > provenance.cores() and "SLURM_JOB_ID" not in os.environ:
        raise InputError(f"ranks is {ranks}, but there are only {provenance.cores()} cores to use")
    runs = list(runs)
    jobs = []
    for place, run in enumerate(runs):
        try:
            jobs.append(_Job(run, ranks))
        except InputError as error:
            raise InputError(f"{_name(runs, place)}: {error}") from None
    pending = [job for job in {job.path: job for job in jobs}.values() if not job.stored()]
    errors = {}
    if pending:
        fit = int(0.8 * machine_memory() / max(job.memory for job in pending))
        most = max(1, min(free_cores() // ranks, fit))
        count = most if workers is None else integer("workers", workers, 1)
        errors = _compute(sorted(pending, key=lambda job: -job.work), ranks, count)
    results = [load_result(job.path) for job in jobs if job.path not in errors]
    if errors:
        failures = {place: errors[job.path] for place, job in enumerate(jobs) if job.path in errors}
        raise _report(runs, failures, results)
    for message in dict.fromkeys(message for result in results for message in result.warnings):
        warnings.warn(message, ResolutionWarning, stacklevel=2)
    return results


def _name(runs: list[Mapping[str, Any]], place: int) -> str:
    """A run's place, and what sets it apart from the others."""
    own = [
        f"{key}={quote(value)}"
        for key, value in runs[place].items()
        if any(repr(other.get(key)) != repr(value) for other in runs)
    ]
    return f"runs[{place}]" + (f" ({', '.join(own)})" if own else "")


def _report(
    runs: list[Mapping[str, Any]], failures: dict[int, BaseException], results: list[Result]
) -> BaseException:
    """An error of the first failure's kind that names them all."""
    places = ", ".join(f"runs[{place}]" for place in failures)
    lines = [f"{len(failures)} of the {len(runs)} runs failed: {places}"]
    lines += [f"{_name(runs, place)}: {error}" for place, error in failures.items()]
    first = next(iter(failures.values()))
    report = type(first)("\n".join(lines))
    vars(report).update(vars(first), failures=failures, results=results)
    return report


def _compute(jobs: list[_Job], ranks: int, count: int) -> dict[Path, BaseException]:
    """Do the jobs, and give the error of each that failed, by its file."""
    workers: dict[int, _Worker] = {}

    def run(job: _Job) -> None:
        thread = threading.get_ident()
        if thread not in workers or workers[thread].process.poll() is not None:
            workers[thread] = _Worker(ranks)
        workers[thread].run(job)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort us if a worker died
    pool = ThreadPoolExecutor(count)
    interrupted = True
    try:
        futures = [pool.submit(run, job) for job in jobs]
        for _ in progress_bar(as_completed(futures), total=len(jobs), unit="run"):
            pass
        interrupted = False
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in list(workers.values()):
            worker.close(at_once=interrupted)
    errors = {job.path: future.exception() for job, future in zip(jobs, futures, strict=True)}
    return {path: error for path, error in errors.items() if error}
