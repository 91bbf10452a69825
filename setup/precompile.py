"""Precompile the headers with which each of Firedrake's kernels starts.

    python setup/precompile.py [FOLDER]

Reading PETSc's takes half of a small kernel's compilation. GCC looks for a precompiled header only
under the name of a file's first one, which here is complex.h. It passes over one that was made by
another GCC or with other flags. The kernels come out the same either way.

The folder is PyOP2's own by default, which is on its kernels' path for headers, and on no other.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import firedrake  # noqa: F401  it must be imported before PyOP2
import petsctools
from pyop2 import compilation

HEADERS = ["complex.h", "math.h", "petsc.h"]


def precompile(folder: Path) -> None:
    compiler = compilation.sniff_compiler(petsctools.get_petscvariables()["CC"])()
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        source = Path(scratch, "kernel.h")
        source.write_text("".join(f"#include <{name}>\n" for name in HEADERS), encoding="utf-8")
        made = Path(scratch, f"{HEADERS[0]}.gch")
        command = [compiler.cc, *compiler.cflags, *includes, "-c", source, "-o", made]
        subprocess.run(command, check=True)
        made.replace(folder / made.name)


if __name__ == "__main__":
    precompile(Path(sys.argv[1]) if sys.argv[1:] else Path(compilation.__file__).parent)
