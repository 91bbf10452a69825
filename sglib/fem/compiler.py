"""The C compiler of Firedrake's kernels: what it is, and what it needs for them to be right."""

import subprocess
import sys
from functools import cache

import firedrake  # noqa: F401  PyOP2 alone would start PETSc without the command line's options
import petsctools
from packaging.version import Version
from pyop2 import compilation

# GCC 15 and 16 vectorise some interpolation kernels wrongly, even at -O2, and give no error.
_FIRST_FAULTY_GCC = Version("15")
_SAFE_FLAG = "-fno-tree-vectorize"


@cache
def description() -> str:
    """What the compiler says of itself, or nothing if it cannot be run."""
    command = [petsctools.get_petscvariables()["CC"], "--version"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return ""


@cache
def prepare() -> None:
    """Set PyOP2 up for this compiler. It holds for every later kernel, the user's own included."""
    is_gcc = "Free Software Foundation" in description()
    if not is_gcc or sys.platform != "linux":
        return
    found = compilation.sniff_compiler_version(compilation.Compiler())
    if found is None:
        return

    faulty = found >= _FIRST_FAULTY_GCC

    class Gcc(compilation.LinuxGnuCompiler):
        def __init__(self, *flags: tuple[str, ...], debug: bool = False):
            super().__init__(*flags, version=found, debug=debug)

        @property
        def bugfix_cflags(self) -> tuple[str, ...]:
            own = [_SAFE_FLAG] if faulty else []
            return *super().bugfix_cflags, *own

    # PyOP2 knows GCC only by that name, and not as cc or as conda's x86_64-conda-linux-gnu-cc.
    unknown = not description().startswith("gcc")
    chosen_by_the_user = compilation._compiler is not None
    if (faulty or unknown) and not chosen_by_the_user:
        compilation.set_default_compiler(Gcc)
