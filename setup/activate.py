"""Give a conda environment that was made by hand the variables that `./run` sets.

That environment's Python runs this as it starts. So it holds in any shell, and in a notebook's
kernel that an editor has started without activating the environment.
"""

import os
import sys
from pathlib import Path

for line in Path(__file__).with_name("variables.txt").read_text(encoding="utf-8").splitlines():
    if line and not line.startswith("#"):
        name, _, value = line.partition("=")
        os.environ.setdefault(name, value)

programs = str(Path(sys.prefix, "bin"))  # Firedrake needs this environment's compiler and MPI
folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
if programs not in folders:
    os.environ["PATH"] = os.pathsep.join([programs, *folders])

for name in ("PETSC_DIR", "PETSC_ARCH"):  # they would point at another installation
    os.environ.pop(name, None)
