"""Running the notebooks through papermill."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..errors import InputError, choice
from ..results import provenance
from ..results.storage import check_stamp, drop_previous, set_aside, stamp, write_text
from . import key_figures, pages
from .processes import child_environment, ending
from .report import write_report
from .study import RECORD_FILE

# In reading order. A notebook that is not listed follows them.
ORDER = (
    *("introduction", "algorithm", "test1", "test2", "table1", "test3_paper", "test3"),
    *("sweep_h", "sweep_dt", "sweep_eps", "theorem", "assumptions"),
    *("stability", "positivity", "perturbation", "viscosity", "fine_print"),
    *("ellipse", "limit", "front", "eady", "deformation", "heating", "stratified", "cyclone"),
    *("weather", "own_flow", "own_mesh", "sensitivity", "twin"),
)
FIRST = ("test1", "test2", "test3_paper")  # the report is written as soon as these are done
_LONGEST = "cyclone"
_PROVENANCE = "provenance.json"
_REPORT = ("report.html", "verdicts.csv", "verdicts.md", key_figures.FILE)


def reproduce(
    profile: str,
    out: Path,
    only: Sequence[str] | None = None,
    say: Callable[[str], None] = print,
    source: Path | None = None,
) -> list[dict[str, Any]]:
    """Run the notebooks in `source`, each into its own folder of `out`, and write the report.

    A notebook that fails does not stop the others: its record's `error` gives the cause.
    What the folder held is set aside until all of it has been made anew.
    """
    found = {p.stem: p for p in (source or provenance.shipped("notebooks")).glob("*.ipynb")}
    names = [name for name in dict.fromkeys([*ORDER, *sorted(found)]) if name in found]
    if only:
        names = [choice("notebook", Path(name).stem, names) for name in dict.fromkeys(only)]
    about = stamp("report") | {
        "profile": profile,
        "date": datetime.now(UTC).strftime("%Y-%m-%d"),
        "commit": provenance.commit(),
        "code": provenance.code_hash(),
        "versions": provenance.versions(),
        "hardware": provenance.hardware(),
    }
    _claim(out, names, about)
    pages.write_manual(out, names)

    say(f"running {len(names)} notebooks at the {profile} profile; a first run compiles kernels")
    started = time.perf_counter()
    done = {}
    told = False
    # One notebook computes while another starts, plots or waits for a kernel.
    pool = ThreadPoolExecutor(min(3 if profile == "quick" else 2, 2 * provenance.cores() - 1))
    try:
        # The longest starts at once, so that no core is left idle while it ends.
        queue = sorted(names, key=lambda name: (name == _LONGEST, name in FIRST))[::-1]
        for future in as_completed(
            pool.submit(_execute, found[name], profile, out.absolute() / name) for name in queue
        ):
            record = _with_its_page(future.result(), out, names)
            done[record["name"]] = record
            outcome = f"FAILED: {record['error']}" if record["error"] else "done"
            say(f"{record['name']}: {outcome} ({record['seconds']:.0f} s)")
            pending = [name for name in names if name not in done]
            if set(FIRST).isdisjoint(pending):
                records = [done[name] for name in names if name in done]
                _write(out, about, records, pending, time.perf_counter() - started)
                if pending and not told:
                    say(f"{out / 'report.html'} can be read now, and grows as the others finish")
                    told = True
    finally:
        pool.shutdown(cancel_futures=True)
    earlier = {folder.parent.name for folder in out.glob(f"*/{RECORD_FILE}")}
    if earlier <= set(names) and not any(record["error"] for record in done.values()):
        drop_previous(out)
    return [done[name] for name in names]


def _with_its_page(record: dict[str, Any], out: Path, names: list[str]) -> dict[str, Any]:
    name = record["name"]
    executed = out / name / f"{name}.ipynb"
    if not executed.exists():
        return record
    pages.write_notebook(executed, names)
    return record | {"page": f"{quote(name)}/{quote(name)}.html"}


def _write(out: Path, about: dict, records: list[dict], pending: list[str], seconds: float) -> None:
    about["seconds"] = {record["name"]: round(record["seconds"], 1) for record in records}
    about["total_seconds"] = round(seconds, 1)
    write_text(out / _PROVENANCE, json.dumps(about, indent=2) + "\n")
    write_report(out, about, records, pending)


def _claim(out: Path, names: list[str], about: dict[str, Any]) -> None:
    """Write into a folder again only if it holds a report of the same profile."""
    marker = out / _PROVENANCE
    if marker.exists():
        try:
            earlier = json.loads(marker.read_text(encoding="utf-8"))
        except ValueError:
            earlier = None
        check_stamp(earlier, "report", marker)
        if earlier["profile"] != about["profile"]:
            raise InputError(f"{out} holds the {earlier['profile']} report: choose another folder")
    else:
        for name in (*names, *_REPORT, pages.MANUAL):
            if (out / name).exists():
                raise InputError(f"{out} already holds {name}, which is not from a report")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {out} as a folder: {error.strerror}") from error
    _set_aside(out, [_PROVENANCE, *_REPORT])
    write_text(marker, json.dumps(about, indent=2) + "\n")


def _set_aside(folder: Path, names: Sequence[str]) -> None:
    files = (folder / name for name in dict.fromkeys(names))
    set_aside(folder, filter(Path.exists, files))


def _read_record(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return json.loads((folder / RECORD_FILE).read_text(encoding="utf-8"))
    return {"parameters": {}, "items": [], "claims": []}


def _execute(notebook: Path, profile: str, folder: Path) -> dict[str, Any]:
    folder.mkdir(exist_ok=True)
    stale = [Path(item["file"]).name for item in _read_record(folder)["items"]]
    stale += [name.replace(".png", ".pdf").replace(".csv", ".tex") for name in stale]
    _set_aside(folder, [*stale, RECORD_FILE, notebook.name, f"{notebook.stem}.html"])

    started = time.perf_counter()
    # papermill takes braces in a path for parameters to fill in.
    paths = (re.sub("[{}]", r"\g<0>\g<0>", str(p)) for p in (notebook, folder / notebook.name))
    command = [sys.executable, "-m", "papermill", *paths, "--no-progress-bar", "-k", "python3"]
    command += ["-r", "profile", profile, "-r", "out", str(folder)]
    environment = child_environment() | {"SGLIB_PROGRESS": "0"}
    if profile == "quick":  # its runs are so short that more workers only add their start-up
        environment.setdefault("SGLIB_CORES", str(max(1, provenance.cores() // 3)))
    process = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    error = ""
    if process.returncode:
        lines = [line for line in process.stderr.splitlines() if line.strip()]
        error = (
            _raised(folder / notebook.name) or (lines or [f"it {ending(process.returncode)}"])[-1]
        )
    else:
        drop_previous(folder)
    heading = json.loads(notebook.read_text(encoding="utf-8"))["cells"][0]["source"]
    return _read_record(folder) | {
        "name": notebook.stem,
        "title": "".join(heading).split("\n")[0].lstrip("# "),
        "seconds": time.perf_counter() - started,
        "error": error,
    }


def _raised(executed: Path) -> str:
    """The exception that stopped a notebook, if it recorded one."""
    with suppress(OSError, ValueError):
        for cell in json.loads(executed.read_text(encoding="utf-8"))["cells"]:
            for output in cell.get("outputs", ()):
                if output["output_type"] == "error":
                    return f"{output['ename']}: {output['evalue']}"
    return ""
