"""Which code, on which machine, produced a result."""

import hashlib
import os
import platform
import re
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from ..model.machine import cores as cores
from ..version import __version__

PACKAGE = Path(__file__).parents[1]
SOURCE_SUFFIXES = (".py", ".c")  # of the files that can change a result
_LIBRARIES = ["firedrake", "fenics-ufl", "firedrake-fiat", "petsc4py", "pyadjoint-ad"]
_LIBRARIES += ["numpy", "scipy", "sympy"]
_OPTIONS = re.compile(r"""-options_file(?:_yaml)?\s+("[^"]*"|'[^']*'|\S+)""")


def shipped(name: str) -> Path:
    """The folder `notebooks`, `data` or `docs`: in an installed package, or beside a checkout's."""
    return PACKAGE / name if (PACKAGE / name).is_dir() else PACKAGE.parent / name


@cache
def versions() -> dict[str, str]:
    found = {"sglib": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def code_hash() -> str:
    """Changes whenever sglib's source or a numerical library's version does."""
    digest = hashlib.sha256(repr(versions()).encode())
    for source in sorted(PACKAGE.rglob("*")):
        if source.suffix in SOURCE_SUFFIXES:
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def petsc_options() -> list[str]:
    """All that PETSc would take options from, in a process that is started here."""
    texts = [os.environ.get(name, "") for name in ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML")]
    files = [os.path.expanduser("~/.petscrc"), ".petscrc", "petscrc", *_OPTIONS.findall(texts[0])]
    for name in files:  # a file may name more
        with suppress(OSError):
            texts.append(Path(name.strip("'\"")).read_text(errors="replace"))
            files += [more for more in _OPTIONS.findall(texts[-1]) if more not in files]
    return list(filter(None, texts))


def commit() -> str:
    """The checkout's commit, marked if the code or the notebooks have changed since."""

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(PACKAGE.parent), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    if (PACKAGE.parent / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            changed = git("status", "--porcelain", "--", "sglib", "notebooks")
            return git("rev-parse", "--short=12", "HEAD") + (" with changes" if changed else "")
    return "not a git checkout"


def hardware() -> str:
    name = platform.machine()
    with suppress(OSError):
        match = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        if match:
            name = match[1]
    return f"{name}, {cores()} cores"
