"""The trials. Each solves a small problem with an exact answer, and says how far off it is.

`python -m sglib.check.trials NAME` runs one. It raises an error if the answer is wrong.
"""

import sys
import tempfile
import traceback
from importlib import import_module
from pathlib import Path

import firedrake as fd
import numpy as np

from .. import fem
from ..fem import compiler as kernel_compiler
from ..fem.quadrature import symmetric_rule
from ..fem.values import owned
from ..flow.simulation import Simulation
from ..model.basins import Box
from ..model.placement import MASS
from ..model.problem import Problem
from ..reading.layout import Layout
from ..reading.netcdf import read_netcdf
from ..results.records import RecordFile
from .runner import FINDING

ROUNDING = 1e-10


class WrongAnswer(ArithmeticError):
    """A trial has run, and its answer is wrong."""


def _within(what: str, error: float, limit: float = ROUNDING) -> str:
    finding = f"{what} is off by {error:.1e}"
    if not error <= limit:
        raise WrongAnswer(f"{finding}, and must be within {limit:.0e}")
    return finding


def compiler() -> str:
    """Kernels of each kind that sglib uses, on polynomials that their elements hold exactly."""
    name = kernel_compiler.description().partition("\n")[0] or "the C compiler of PETSc's mpicc"
    try:
        meshes = fd.UnitSquareMesh(6, 6), fd.UnitCubeMesh(2, 2, 2)
        error = np.max([_kernels_error(mesh) for mesh in meshes])
        return f"{name}: {_within('the worst kernel', error)}"
    except Exception as failure:
        raise WrongAnswer(f"{name}: {_one_line(failure)}") from failure


def _kernels_error(mesh: fd.MeshGeometry) -> float:
    X = fd.SpatialCoordinate(mesh)
    z = fem.initial_state(fem.potential_space(mesh), X[0] ** 2 + X[0] * X[1])
    psi, sigma, _ = fem.split(z)

    rule = symmetric_rule(len(X), 6)
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), 6, quad_scheme=rule)
    points = fd.Function(fd.VectorFunctionSpace(mesh, element))
    x, y = owned(points.interpolate(X)).T[:2]
    velocity = owned(points.interpolate(fem.velocity(psi)))[:, :2]
    velocity_error = np.abs(velocity - np.column_stack([x - y, -x - y])).max()

    integral = fd.assemble(psi * sigma[0, 0] * fd.dx)
    flux = fd.assemble(fd.dot(fd.grad(psi), fd.FacetNormal(mesh)) * fd.ds)
    return float(np.max([velocity_error, abs(integral - 7 / 6), abs(flux - 2)]))


def _factored(kind: str, package: str) -> str:
    """Poisson's equation for a quadratic, by that package's factors."""
    mesh = fd.UnitSquareMesh(6, 6)
    X = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 2)
    exact = fd.Function(space).interpolate(fd.dot(X, X))
    found = fd.Function(space)
    w = fd.TestFunction(space)
    stiffness = fd.dot(fd.grad(fd.TrialFunction(space)), fd.grad(w)) * fd.dx
    edge = fd.DirichletBC(space, exact, "on_boundary")
    parameters = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    fd.solve(stiffness == -4 * w * fd.dx, found, edge, solver_parameters=parameters)
    errors = mesh.comm.allgather(np.abs(owned(found) - owned(exact)).max())
    return _within("Poisson's equation", np.max(errors))


def mumps() -> str:
    return _factored("lu", "mumps")


def cholmod() -> str:
    return _factored("cholesky", "cholmod")


def two_ranks() -> str:
    if fd.COMM_WORLD.size != 2:
        raise WrongAnswer("mpiexec starts processes that do not know of each other")
    return mumps()


def _on_cells(dim: int) -> Simulation:
    """Two short steps of a uniform wind in a square or a cube, at ε = 0."""
    problem = Problem(
        None,  # type: ignore[arg-type]
        eps=0,
        t_end=0.1,
        basin=Box([(-1, 1)] * dim),
        geopotential=lambda x: (x**2).sum(axis=1) / 2 + 0.1 * x[:, 0],
    )
    return Simulation(problem, parcels=64, steps=2, tolerance=1e-14, progress=False)


def cells() -> str:
    """Labels on a line have slabs for cells, in their order and as thick as their masses."""
    errors = []
    for dim in (2, 3):
        simulation = _on_cells(dim)
        rows = simulation.initial_parcels()
        count = len(rows.dat.data_ro)
        thickness = np.linspace(1, 2, count) * 4 / (3 * count)
        rows.dat.data[:, :dim] = 0
        rows.dat.data[:, 0] = np.sinh(np.linspace(-1, 2, count))
        rows.dat.data[:, MASS] = thickness * 2 ** (dim - 1)
        exact = np.zeros((count, dim))
        exact[:, 0] = np.cumsum(thickness) - thickness / 2 - 1
        errors.append(np.abs(owned(simulation.solve_initial(rows).places) - exact).max())
    return _within("the worst centroid", np.max(errors))


def netcdf() -> str:
    """A NetCDF-4 file is read beside Firedrake's own HDF5, and a classic one gains a record."""
    import xarray

    axis = np.arange(4.0)
    values = np.add.outer(axis, axis**2)
    field = xarray.Dataset({"alpha": (("x", "y"), values)}, {"x": axis, "y": axis})
    with tempfile.TemporaryDirectory() as folder:
        modern = Path(folder, "modern.nc")
        field.to_netcdf(modern, engine="netcdf4", encoding={"alpha": {"zlib": True}})
        _, read = read_netcdf(modern, Layout())

        classic = Path(folder, "classic.nc")
        frame = field.expand_dims(time=[0.0])
        frame.to_netcdf(classic, engine="scipy", format="NETCDF3_64BIT", unlimited_dims=["time"])
        RecordFile(classic).append({"alpha": 2 * values, "time": np.array(1.0)})
        added = xarray.load_dataset(classic, engine="netcdf4").alpha.values[1]
    return _within("what is read back", np.abs([read - values, added - 2 * values]).max())


def gradient() -> str:
    """Through a short flow on cells, against a central difference of fresh runs."""
    adjoint = import_module("firedrake.adjoint")  # as an attribute, that name is UFL's function
    simulation = _on_cells(2)
    start = simulation.initial_parcels()
    direction = np.zeros_like(owned(start))
    direction[:, :2] = np.random.default_rng(0).normal(size=(len(direction), 2))

    def functional(rows: fd.Function) -> float:
        result = simulation.run(rows)
        return fd.assemble(result.labels[0] * result.places[1] ** 3 * fd.dx)

    def moved(step: float) -> float:
        return functional(fd.Function(start.function_space(), val=owned(start) + step * direction))

    difference = (moved(1e-6) - moved(-1e-6)) / 2e-6
    adjoint.continue_annotation()
    reduced = adjoint.ReducedFunctional(functional(start), adjoint.Control(start))
    adjoint.pause_annotation()
    slope = np.vdot(owned(reduced.derivative()), direction)
    return _within("the slope, over a central difference,", abs(slope / difference - 1), 1e-5)


def _one_line(error: Exception) -> str:
    text = " ".join(line for line in str(error).splitlines() if "() at " not in line)
    text = " ".join(text.split())[:400]
    return text if isinstance(error, WrongAnswer) else f"{type(error).__name__}: {text}"


def main(name: str) -> int:
    """Run the trial of that `name`, print its finding, and give the exit code."""
    try:
        print(f"\n{FINDING}{globals()[name]()}", flush=True)
    except Exception as error:
        traceback.print_exc()
        print(f"\n{FINDING}{_one_line(error)}", flush=True)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
