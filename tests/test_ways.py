"""The table of docs/ways.md: each "yes" runs, and each "no" is refused.

Run as a script, it runs each way on the ranks that it is given.
"""

import inspect
import re

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import ROOT, python

import sglib
from sglib import fem

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")

PAGE = (ROOT / "docs" / "ways.md").read_text()
HEADER, _, *ROWS = (row.split(" | ") for row in re.findall(r"^\| ?(.*) \|$", PAGE, re.M))
WAYS = [name.strip("| ") for name in HEADER]
TABLE = {
    (feature, way): answer
    for feature, *answers in ROWS
    for way, answer in zip(WAYS, answers, strict=True)
}
SETTINGS = {
    "mesh": {"n": 4},
    "parcels": {"n": 4, "transfer": "parcels", "parcels": 200},
    "cells": {"eps": 0, "parcels": 200},
}
# What `fem` would have an argument for, if it had these features.
ARGUMENTS = {
    "Viscosity": "viscosity",
    "Restarts": "resume",
    "Forcing": "forcing",
    "Deformation": "deformation",
}


def problem_with(feature):
    if feature == "No basin":
        return sglib.load_problem("vortex", t_end=0.1)
    box = sglib.Box([(-1, 1)] * (3 if feature == "3-D" else 2))
    basin = sglib.Box(box.sides, ["x"] * (feature == "Periodic basins"))
    forcing = {
        "Forcing": {"forcing": sglib.Forcing(friction=0.1)},
        "Deformation": {"forcing": sglib.Forcing(deformation=0.1), "model": "slice"},
    }
    data = {"basin": basin, "normalise": True, **forcing.get(feature, {})}
    return sglib.Problem(box, 0.1, 0.1, lambda X: 2 + np.cos(np.pi * X[:, 0]), **data)


def simulate(feature, way, folder=None):
    """Run the engine, and give a figure that is positive if it has worked."""
    options = {"steps": 2, **SETTINGS[way]}
    if feature == "Viscosity":
        options["viscosity"] = 0.01
    if feature == "Restarts":
        options |= {"out": folder, "resume": True}
        sglib.Simulation(problem_with(feature), **options | {"steps": 1, "t_end": 0.05}).run()
    simulation = sglib.Simulation(problem_with(feature), **options)
    if feature != "Gradients":
        return simulation.run().diagnostics.mass[2]
    start = simulation.initial_density() if way == "mesh" else simulation.initial_parcels()
    continue_annotation()
    result = simulation.run(start)
    final = result.places if way == "cells" else result.alpha
    return size_of_gradient(final, start)


def loop(feature):
    """The same for a step on `fem`."""
    mesh = fd.UnitCubeMesh(2, 2, 2) if feature == "3-D" else fd.UnitSquareMesh(4, 4)
    if feature == "Periodic basins":
        mesh = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    X = fd.SpatialCoordinate(mesh)
    walls = {"boundary": sglib.Box([(0, 1)] * len(X), ["x"] * (feature == "Periodic basins"))}
    if feature == "No basin":
        walls = {"g": fd.dot(X, fd.FacetNormal(mesh))}
    space = fd.FunctionSpace(mesh, "CG", 2)
    start = fd.Function(space).interpolate(1 + fd.cos(2 * fd.pi * X[0]) / 4)
    z = fem.initial_state(fem.potential_space(mesh), fd.dot(X, X) / 2)
    solver = fem.solver(fem.residual(z, start, eps=0.1, **walls), z)
    if feature == "Gradients":
        continue_annotation()
    solver.solve()
    final = fem.SemiLagrangian(space, inflow=1).step(start, fem.velocity(fem.split(z)[0]), dt=0.1)
    return size_of_gradient(final, start) if feature == "Gradients" else fd.norm(final)


def size_of_gradient(final, start):
    reduced = ReducedFunctional(fd.assemble(fd.inner(final, final) * fd.dx), Control(start))
    pause_annotation()
    return np.abs(reduced.derivative().dat.data_ro).max()


@pytest.fixture(scope="module")
def ran_on_two_ranks():
    return python(__file__, ranks=2, check=True).stdout.split()


@pytest.mark.usefixtures("tape")
@pytest.mark.parametrize(("feature", "way"), TABLE)
def test_the_table_is_true(feature, way, tmp_path, request):
    if feature == "MPI":
        works = way in request.getfixturevalue("ran_on_two_ranks")
    elif way == "fem" and feature in ARGUMENTS:
        calls = fem.residual, fem.solver, fem.velocity, fem.SemiLagrangian, fem.SemiLagrangian.step
        works = any(ARGUMENTS[feature] in inspect.signature(call).parameters for call in calls)
    elif way == "fem":
        works = loop(feature) > 0
    else:
        try:
            works = simulate(feature, way, tmp_path) > 0
        except sglib.InputError:
            works = False
    assert TABLE[feature, way] == ("yes" if works else "no")


if __name__ == "__main__":
    for way in WAYS:
        figure = loop("MPI") if way == "fem" else simulate("MPI", way)
        if figure > 0 and fd.COMM_WORLD.rank == 1:
            print(way)
