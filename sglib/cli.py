"""The `sglib` command. It checks its input before it imports Firedrake."""

import argparse
import gc
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from .errors import ConvergenceError, InputError, exit_code, integer, positive
from .model.keywords import IN_TEXT, SETTINGS, listed
from .model.machine import ranks
from .version import __version__

_INTACT = "Finished work is kept: repeat reproduce, or solve with --out and --resume, to continue"
# Where launchers put a process's rank, for messages that come before MPI has started.
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
_PETSC = "-sglib_"  # how an option for our solvers begins


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-4 would be a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _time(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sglib",
        description="Semigeostrophic flow on Firedrake.",
        epilog="Exit codes: 1 a notebook, check or write failed, 2 bad input, 3 no convergence.",
    )
    parser.add_argument("--version", action="version", version=f"sglib {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser(
        "solve",
        help="run one case or problem file",
        epilog="A list is written as 16,48. "
        f"Options for PETSc's solvers come last, as in {_PETSC}ksp_monitor.",
        allow_abbrev=False,
    )
    solve.set_defaults(action=_solve)
    add = solve.add_argument
    floats = listed(float)
    cases = (
        "test1, test2, test3, test3-paper, vortex, vortex3d, ellipse, eady, cyclone, deformation"
    )
    add("problem", metavar="CASE|FILE.toml", help=f"{cases}, or a problem file")
    for name in IN_TEXT:
        explanation = SETTINGS[name].explanation.replace("`", "")
        add(f"--{name.replace('_', '-')}", type=SETTINGS[name].from_text or str, help=explanation)
    add("--t-end", type=_time, help='final time; with units also "2 days" or 36h')
    add("--eps", type=float, help="the regularisation ε; 0 solves the limit, in a basin")
    add("--extrapolate", type=floats, metavar="EPS,EPS,EPS", help="run each, and give ε → 0")
    add("--boundary", help="neumann (the default); dirichlet with no basin; natural with one")
    add("--out", metavar="DIR", help="write results and checkpoints here")
    add("--resume", action="store_true", help="continue the run in --out")
    add("--overwrite", action="store_true", help="replace the run in --out")
    add("--frames", type=int, default=20, help="frames and checkpoints after t = 0 (default 20)")
    add(
        "--f",
        type=float,
        default=1.0,
        help="Coriolis parameter of fields with no units (default 1)",
    )
    add("--json", action="store_true", help="print the final figures as one JSON object")

    reproduce = commands.add_parser("reproduce", help="run the notebooks and write the report")
    reproduce.set_defaults(action=_reproduce)
    add = reproduce.add_argument
    add("--profile", choices=("quick", "paper"), default="quick", help="the size of the runs")
    add("--out", metavar="DIR", help="the folder to write (default results/PROFILE)")
    add("--only", metavar="NAME", nargs="+", help="run these notebooks alone")

    check = commands.add_parser("check", help="try this installation on small, exact problems")
    check.set_defaults(action=_check)

    store = commands.add_parser("store", help="list or prune the runs that sweeps have stored")
    store.set_defaults(action=_store)
    store.add_argument("--prune", action="store_true", help="delete those that cannot be reused")
    store.add_argument("--all", action="store_true", help="with --prune, delete every run")
    return parser


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments of `solve` end where PETSc's begin."""
    ours = list(takewhile(lambda word: argv[0] != "solve" or not word.startswith(_PETSC), argv))
    late = [word for word in argv[len(ours) :] if word.startswith("--")]
    if late:
        raise InputError(f"{late[0]} must come before the options for PETSc")
    return _parser().parse_args(ours, argparse.Namespace(petsc=argv[len(ours) :]))


def _say(message: object) -> None:
    """Print one line on stderr, from the first MPI rank only."""
    if _is_first_rank():
        print("sglib:", " ".join(str(message).splitlines()), file=sys.stderr, flush=True)


def _is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi:
        return mpi.COMM_WORLD.rank == 0
    return next((os.environ[name] for name in _RANKS if name in os.environ), "0") == "0"


def _on_all_ranks(argv: Sequence[str]) -> AbstractContextManager[None]:
    """Make the ranks of a solve fail together, from its first check on.

    A launcher ends them all when one exits. That could be before the first has said why.
    """
    if "solve" not in argv[:1] or ranks() == 1:
        return nullcontext()
    from mpi4py import MPI

    from .parallel import together

    return together(MPI.COMM_WORLD)


@contextmanager
def _kept_from_the_collector() -> Iterator[None]:
    """Firedrake's import makes a million objects that last. Searching them for garbage is slow."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _solve(args: argparse.Namespace) -> int:
    from .model.settings import Settings, falling
    from .reading.problem_file import load_problem, override

    sys.argv[1:] = args.petsc  # PETSc would take our flags for its own
    problem = load_problem(args.problem, args.eps, args.t_end, args.boundary)
    if args.extrapolate is not None:
        problem = override(problem, problem.eps or falling(args.extrapolate)[-1], None)
    given = {name: getattr(args, name) for name in IN_TEXT}
    settings = Settings.resolve(problem, **given)
    if args.extrapolate is not None and falling(args.extrapolate) and args.eps is not None:
        raise InputError("--extrapolate gives the values of eps: leave --eps out")
    integer("--frames", args.frames, 1)
    if args.f < 0:
        raise InputError(
            "--f must be positive: the south is the mirror image in y, as [atmosphere] knows"
        )
    positive("--f", args.f)
    if (args.resume or args.overwrite) and not args.out:
        raise InputError("--resume and --overwrite need --out, the folder of the run")
    if not args.json:
        size = f"{settings.unknowns(problem.dim):,} unknowns"
        if settings.accuracy and not args.extrapolate:
            _say(f"{problem.name}: refining to an accuracy of {settings.accuracy:g}, from {size}")
        else:
            steps = f", {settings.steps} steps" if settings.steps else ""
            memory = f"{settings.memory(problem.dim) / 1e9:.1f} GB"
            _say(f"{problem.name}: about {size} and {memory}{steps}")

    with _kept_from_the_collector():
        from .flow.extrapolation import extrapolate
        from .flow.simulation import Simulation

    output = {name: getattr(args, name) for name in ("out", "resume", "overwrite", "frames", "f")}
    output["gather"] = "first"
    if args.extrapolate:
        summary = extrapolate(problem, args.extrapolate, **given, **output).summary()
    else:
        summary = Simulation(problem, **given, **output).run().summary()
    if _is_first_rank():
        print(json.dumps(summary) if args.json else _as_text(summary))
    return 0


def _as_text(summary: dict[str, Any]) -> str:
    import numpy as np

    def show(value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, dict):
            return ", ".join(f"{name} {entry:.4g}" for name, entry in value.items())
        if isinstance(value, list):
            return f"[{', '.join(map(show, value))}]"
        return "undefined" if value is None else f"{value:.6g}"

    def doubt(name: str) -> str:
        """Entries that are undefined, as along a periodic axis, have none."""
        found = np.nan_to_num(np.array(summary.get("uncertainty", {}).get(name), float)).max()
        return f" ± {found:.2g}" if found else ""

    shown = [name for name in summary if name not in ("warnings", "uncertainty")]
    summary = summary | {"accuracy": summary.get("accuracy") or "not estimated"}
    return "\n".join(f"{name:12} {show(summary[name])}{doubt(name)}" for name in shown)


def _reproduce(args: argparse.Namespace) -> int:
    from .suite.reproduce import reproduce

    out = Path(args.out or f"results/{args.profile}")
    records = reproduce(args.profile, out, args.only, _say)
    print(out / "report.html")
    return 1 if any(record["error"] for record in records) else 0


def _check(_: argparse.Namespace) -> int:
    from .check.runner import outcomes

    _say("compiling and running a few small problems, which takes under a minute")
    failed = []
    for outcome in outcomes():
        print(outcome, flush=True)
        if not outcome.passed:
            failed.append(outcome)
    if len(failed) > 1:
        _say("one failure can cause those below it, so mend the first one first")
    return 1 if failed else 0


def _store(args: argparse.Namespace) -> int:
    from .suite.store import cache_folder, prune_store, stored_runs

    if args.all and not args.prune:
        raise InputError("--all goes with --prune")
    runs = prune_store(args.all) if args.prune else stored_runs()
    if len(runs) and not args.prune:
        print(runs.drop(columns="path").round({"megabytes": 2}).to_string(index=False))
    done = "deleted from" if args.prune else "in"
    print(f"{len(runs)} runs, {runs.megabytes.sum():.1f} MB, {done} {cache_folder()}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    argv = sys.argv[1:] if argv is None else argv
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            with _on_all_ranks(argv):
                args = _parsed(argv)
                return args.action(args)
        except (Exception, KeyboardInterrupt) as error:
            _say(_explained(error))
            return exit_code(error)


def _explained(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return f"interrupted. {_INTACT}"
    if isinstance(error, InputError | ConvergenceError | MemoryError):
        return f"error: {str(error) or 'out of memory'}"
    if isinstance(error, OSError):
        return f"error: {error}. {_INTACT}"
    if os.environ.get("SGLIB_DEBUG"):
        raise error
    return f"error: {error!r}. This is a fault in sglib; SGLIB_DEBUG=1 shows where it arose"
