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
    "cells": {"eps": 0, "parcels": 200, "tolerance": 1e-10},
}
# What `fem` would have an argument for, if it had these features.
ARGUMENTS = {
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
    """Run a `Simulation`, and check what it gives."""
    options = {"steps": 2, **SETTINGS[way]}
    problem = problem_with(feature)
    if feature == "Viscosity":
        options["viscosity"] = 0.01
    if feature == "Your own mesh or term":
        options |= {"n": None, "mesh": fd.RectangleMesh(4, 4, 1, 1, -1, -1)}
        options["term"] = lambda s: s.eps * fd.tr(s.sigma) * s.w * fd.dx
    if feature == "Restarts":
        options |= {"out": folder, "resume": True}
        sglib.Simulation(problem, **options | {"steps": 1, "t_end": 0.05}).run()
    simulation = sglib.Simulation(problem, **options)
    if feature == "Gradients":
        start = simulation.initial_density() if way == "mesh" else simulation.initial_parcels()
        name = "places" if way == "cells" else "alpha"
        return check_the_gradient(lambda start: getattr(simulation.run(start), name), start)
    result = simulation.run()
    assert result.diagnostics.t.tolist() == [0, 0.05, 0.1]
    if result.errors:
        assert result.errors["psi_l2"] < 1e-3
    else:  # the paper's transport empties the boundary's nodes, at which this density is not zero
        mass = result.diagnostics.mass
        assert mass[0] == pytest.approx(problem.basin.area)
        assert mass[2] == pytest.approx(mass[0], rel=0.15 if way == "mesh" else 1e-12)
    return None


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
    start = fd.Function(space).interpolate(1 + fd.cos(2 * fd.pi * X[0]) * X[1] * (1 - X[1]))
    transport = fem.SemiLagrangian(space, inflow=1, viscosity=0.01 * (feature == "Viscosity"))

    def step(alpha):
        z = fem.initial_state(fem.potential_space(mesh), fd.dot(X, X) / 2)
        fem.solver(fem.residual(z, alpha, eps=0.1, **walls), z).solve()
        return transport.step(alpha, fem.velocity(fem.split(z)[0]), dt=0.1)

    if feature == "Gradients":
        check_the_gradient(step, start)
    else:
        assert fd.assemble(step(start) * fd.dx) == pytest.approx(1, abs=0.05)


def check_the_gradient(final, start):
    """Against a difference, as the start is shaken."""

    def cost(start):
        found = final(start)
        return fd.assemble(fd.inner(found, found) * fd.dx)

    values = start.dat.data_ro.copy()
    direction = values * np.random.default_rng(0).normal(size=values.shape)
    if values.ndim == 2:
        direction[:, -1] = 0  # a parcel's volume has no derivative
    moved = [fd.Function(start.function_space(), val=values + h * direction) for h in (1e-6, -1e-6)]
    difference = (cost(moved[0]) - cost(moved[1])) / 2e-6
    continue_annotation()
    reduced = ReducedFunctional(cost(start), Control(start))
    pause_annotation()
    assert np.vdot(reduced.derivative().dat.data_ro, direction) == pytest.approx(
        difference, rel=1e-2
    )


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
    else:
        try:
            loop(feature) if way == "fem" else simulate(feature, way, tmp_path)
            works = True
        except sglib.InputError:
            works = False
    assert TABLE[feature, way] == ("yes" if works else "no")


if __name__ == "__main__":
    for way in WAYS:
        loop("MPI") if way == "fem" else simulate("MPI", way)
        if fd.COMM_WORLD.rank == 1:
            print(way)
