"""Kernels that are prepared once and run many times. Each call to Firedrake's insides is here.

`assemble` and `interpolate` analyse their UFL anew at each call, which takes longer than a small
kernel does.
"""

import ctypes
import itertools
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.checkpointing import checkpointable_mesh, current_checkpoint_file
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import ExtractSubBlock
from pyadjoint import get_working_tape, no_annotations
from pyop2 import op2
from pyop2.compilation import load
from pyop2.global_kernel import compile_global_kernel
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .geometry import Space
from .values import owned

Assembler = Callable[[], np.ndarray]  # gives the values that this rank owns
_SAVED = itertools.count()


def interpolator(
    expression: Expr,
    onto: Space | fd.Cofunction,
    result: fd.Function | fd.Cofunction,
) -> Callable[[], object]:
    """A function that puts `interpolate(expression, onto)` in `result`."""
    return fd.get_interpolator(fd.interpolate(expression, onto))._get_callable(tensor=result)


def assembler(form: ufl.Form, parameters: dict | None = None) -> Assembler:
    """A function that assembles a linear form anew. `parameters` are the form compiler's."""
    prepared = get_assembler(form, form_compiler_parameters=parameters)
    tensor = prepared.allocate()
    if tensor.comm.size > 1:
        return no_annotations(lambda: owned(prepared.assemble(tensor=tensor)))

    # One rank has no halos to exchange. PyOP2's care for them takes longer than a small form does.
    @cache
    @no_annotations
    def loops() -> list[tuple[Callable[[], None], dict]]:
        ready: list[tuple[Callable[[], None], dict]] = []
        for loop in prepared.parloops(tensor):
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            ready.append(
                (partial(kernel, 0, loop.iterset.size, *loop.arglist), loop.reduced_globals)
            )
        return ready

    def assemble() -> np.ndarray:
        for part in tensor.dat:
            part.data_wo.fill(0)
        for run, sums in loops():
            run()
            for temporary, on_r in sums.items():  # a kernel sums a value on R apart
                on_r.data.data[...] += temporary.data_ro
                temporary.data_wo.fill(0)
        return owned(tensor)

    return assemble


def derivative_assembler(
    functional: ufl.Form, variable: fd.Function | fd.MeshGeometry, parameters: dict | None = None
) -> Assembler:
    """A function that assembles a functional's derivative."""
    if isinstance(variable, fd.MeshGeometry):
        space = variable.coordinates.function_space()
        variable = fd.SpatialCoordinate(variable)
    else:
        space = variable.function_space()
    form = expand_derivatives(fd.derivative(functional, variable, fd.TestFunction(space)))
    if form == 0 or form.empty():
        return partial(owned, fd.Function(space))
    return assembler(form, parameters)


def block(form: ufl.Form, *indices: int) -> ufl.Form:
    """The part of a mixed form whose arguments are on the subspaces with these `indices`."""
    return ExtractSubBlock().split(form, indices)


class ChangingMatrix:
    """The PETSc matrix of a bilinear form whose coefficients change. It begins empty."""

    def __init__(self, form: ufl.Form, parameters: dict | None = None):
        self._prepared = get_assembler(form, mat_type="aij", form_compiler_parameters=parameters)
        self._tensor = self._prepared.allocate()
        self.matrix = self._tensor.petscmat

    @no_annotations
    def assemble(self) -> None:
        """Fill the matrix anew, in place."""
        self._prepared.assemble(tensor=self._tensor)


def summed(space: Space, with_halos: np.ndarray) -> np.ndarray:
    """Add what each rank has for the nodes of its halo to their owners' values."""
    if space.comm.size == 1:
        return with_halos
    dat = space.make_dat()
    dat.data_wo_with_halos[...] = with_halos
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    return dat.data_ro.copy()


def given_value(condition: fd.DirichletBC) -> Expr | float:
    """The condition's value as it was given, and not its interpolant."""
    return condition._original_arg


def _tape_uses_a_shared_file() -> bool:
    file = None if get_working_tape() is None else current_checkpoint_file()
    return file is not None and file.checkpoint_comm is None


def for_the_tape(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """After `enable_disk_checkpointing`, Firedrake loads Functions only on a mesh it has saved."""
    if not _tape_uses_a_shared_file():
        return mesh
    mesh.name = f"sglib_{next(_SAVED)}"  # the file tells meshes apart by their names
    return checkpointable_mesh(mesh)


def suits_the_tape(mesh: fd.MeshGeometry) -> bool:
    return hasattr(mesh.topology, "sfXC") or not _tape_uses_a_shared_file()


def compiled(source: str | Path, **macros: object) -> ctypes.CDLL:
    """Compile and cache C code as Firedrake's kernels are, but with exact arithmetic.

    `source` is the code, or its file. Each of the `macros` is defined above it.
    """
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    lines.append(source.read_text(encoding="utf-8") if isinstance(source, Path) else source)
    flags = ("-fno-fast-math", "-fno-math-errno")
    return load("\n".join(lines), "c", cppargs=flags, comm=fd.COMM_SELF)
