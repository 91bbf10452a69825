"""Many runs at once: spread over the cores, and stored so that none is computed twice."""

import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, Future, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import AccuracyError, InputError, ResolutionWarning, integer, quote
from ..flow.progress import progress_bar
from ..model.machine import free_cores, machine_memory
from ..results import provenance
from ..results.result import Result, load_result
from ..results.storage import atomic
from .jobs import Job, carry_out
from .processes import Workers

Outcome = Result | BaseException


def sweep(
    runs: Iterable[Mapping[str, Any]],
    ranks: int = 1,
    workers: int | None = None,
    executor: Executor | None = None,
) -> list[Result]:
    """Do many runs side by side, or load those that this code has done before.

    If some fail, the others are finished and stored before the first one's error is raised. It
    names each run that failed. Its `failures` has their errors by their places in `runs`, and its
    `results` has the finished runs.

    Parameters
    ----------
    runs
        A dict for each run. It has a `case`, which is a name, a problem file or a `Problem`, and
        any of `eps`, `t_end`, `boundary`, `forcing`, `shear`, `Simulation`'s settings, `snapshots`
        (the times to keep) and `stationary` (to solve at t = 0 alone). A `mesh` is a Gmsh file. A
        run that holds a Python function of yours, such as a `term`, is not stored.
    ranks
        The MPI ranks of each run, 1 by default.
    workers
        How many runs go at once. By default as many as the memory and the free cores allow, or
        $SGLIB_CORES of them.
    executor
        Any `concurrent.futures.Executor`, such as Dask's, in place of those workers. Its processes
        need this same sglib, and no shared files. It is left open.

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
    is_local = executor is None and "SLURM_JOB_ID" not in os.environ
    if integer("ranks", ranks, 1) > provenance.cores() and is_local:
        raise InputError(f"ranks is {ranks}, but there are only {provenance.cores()} cores to use")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor must be an Executor, such as a Dask client's get_executor(), not "
            f"{quote(executor)}"
        )
    if executor is not None and workers is not None:
        raise InputError("an executor has its own workers: leave workers out")
    runs = list(runs)
    jobs = []
    for place, run in enumerate(runs):
        try:
            jobs.append(Job(run, ranks))
        except InputError as error:
            raise InputError(f"{_name(runs, place)}: {error}") from None
    distinct = {job.path or job: job for job in jobs}
    outcomes: dict[Path | Job, Outcome] = {}
    for path in (job.path for job in distinct.values() if job.path):
        with suppress(InputError):  # it is absent or damaged
            outcomes[path] = load_result(path)
    pending = [job for key, job in distinct.items() if key not in outcomes]
    if pending:
        outcomes |= _compute(pending, ranks, executor, workers)

    ordered = [outcomes[job.path or job] for job in jobs]
    results = [outcome for outcome in ordered if isinstance(outcome, Result)]
    failures = {place: one for place, one in enumerate(ordered) if isinstance(one, BaseException)}
    if failures:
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


def _compute(
    jobs: list[Job], ranks: int, executor: Executor | None, workers: int | None
) -> dict[Path | Job, Outcome]:
    """Do the jobs, the longest first, and store each as soon as it is done."""
    fit = int(0.8 * machine_memory() / max(job.memory for job in jobs))
    most = max(1, min(free_cores() // ranks, fit))
    pool = executor or Workers(most if workers is None else integer("workers", workers, 1))
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort us if a worker died
    futures = {}
    try:
        for job in sorted(jobs, key=lambda job: -job.work):
            futures[pool.submit(carry_out, job.request, ranks)] = job
        done = progress_bar(as_completed(futures), total=len(jobs), unit="run")
        return {futures[one].path or futures[one]: _outcome(one, futures[one].path) for one in done}
    finally:
        for future in futures:
            future.cancel()
        if executor is None:
            pool.shutdown(cancel_futures=True)


def _outcome(future: Future, path: Path | None) -> Outcome:
    """A finished job's result, which is stored at `path` if it has one, or else its failure."""
    lost = future.exception()
    if lost:
        cause = f"{type(lost).__name__}: {' '.join(str(lost).split())}"
        return RuntimeError(f"its worker failed, as when the machine runs out of memory. {cause}")
    archive, failure = future.result()
    if archive is None:
        return failure
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.npz") if failure or path is None else path
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as partial:
            partial.write_bytes(archive)
        result = load_result(path)
    if isinstance(failure, AccuracyError):
        failure.result = result
    return failure or result
