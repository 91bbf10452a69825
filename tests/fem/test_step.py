"""The transport's step, on what a user may give it and do between steps."""

import gc

import firedrake as fd
import numpy as np
import pytest
from flows import Flow, channel, disc, pentagon

import sglib
from sglib import fem

pytestmark = pytest.mark.quick


def plane(mesh, wind, t):
    """A linear density that a uniform wind carries."""
    return 2 + fd.dot(fd.SpatialCoordinate(mesh) - t * wind, fd.Constant((1, -2)))


@pytest.mark.parametrize("kind", ["Constant", "R"])
def test_the_inflow_is_read_at_the_time_of_entry(kind):
    mesh = pentagon(2)
    t = fd.Constant(0) if kind == "Constant" else fd.Function(fd.FunctionSpace(mesh, "R", 0))
    wind = fd.Constant((0.7, 0.2))
    exact = plane(mesh, wind, t)
    space = fd.FunctionSpace(mesh, "CG", 1)
    alpha = fd.Function(space).interpolate(exact)
    t.assign(0.5)
    moved = fem.SemiLagrangian(space, exact, t).step(alpha, wind, 0.5)
    assert fd.errornorm(exact, moved) < 1e-12


def test_a_mesh_may_be_moved_between_steps():
    mesh = pentagon(2)
    t = fd.Constant(0)
    wind = fd.Constant((0.7, 0.2))
    exact = plane(mesh, wind, t)
    space = fd.FunctionSpace(mesh, "CG", 1)
    transport = fem.SemiLagrangian(space, exact, t)
    for _ in range(2):
        alpha = fd.Function(space).interpolate(exact)
        t.assign(t + 0.3)
        assert fd.errornorm(exact, transport.step(alpha, wind, 0.3)) < 1e-12
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro * [2, 0.7] + 0.3


@pytest.mark.parametrize("spoilt", ["alpha", "wind", "source", "inflow"])
def test_a_datum_that_is_not_finite_is_refused_and_spoils_no_later_step(spoilt):
    space = fd.FunctionSpace(disc(1), "CG", 1)
    data = {"alpha": fd.Constant(1), "wind": fd.Constant(1), "source": fd.Constant(0)}
    data["inflow"] = fd.Constant(1)
    transport = fem.SemiLagrangian(space, data["inflow"])

    def step():
        return transport.step(data["alpha"], fd.as_vector([data["wind"], 0]), 0.1, data["source"])

    sound = float(data[spoilt])
    data[spoilt].assign(np.nan)
    with pytest.raises(sglib.InputError, match="not finite"):
        step()
    data[spoilt].assign(sound)
    np.testing.assert_allclose(step().dat.data_ro, 1)


@pytest.mark.parametrize("seed", range(3))
def test_whole_cells_along_a_channel_shift_the_density_exactly(seed):
    random = np.random.default_rng(seed)
    mesh = channel(2)
    space = fd.FunctionSpace(mesh, "CG", 1 + seed)
    alpha = fd.Function(space, val=random.normal(size=space.dim()))
    fd.DirichletBC(space, 0, "on_boundary").apply(alpha)
    transport = fem.SemiLagrangian(space, stabilisation=0)
    cells = random.integers(1, 8)
    laps = random.integers(-3, 4)
    there = transport.step(alpha, fd.Constant((1, 0)), cells / 4)
    back = transport.step(there, fd.Constant((1, 0)), 2 * laps - cells / 4)
    assert fd.errornorm(alpha, there) > 0.1
    assert fd.errornorm(alpha, back) < 1e-12


def test_steps_leave_nothing_behind():
    flow = Flow(disc(1))
    space = fd.FunctionSpace(flow.mesh, "CG", 2)
    alpha = fd.Function(space).interpolate(flow.density)
    solver = flow.solver(alpha)
    transport = fem.SemiLagrangian(space, flow.density, flow.t)

    def objects_after(steps):
        for step in range(steps):
            solver.solve()
            alpha.assign(transport.step(alpha, fem.velocity(flow.psi), 1e-3 * (1 + step)))
        gc.collect()
        return len(gc.get_objects())

    settled = objects_after(10)
    assert objects_after(50) - settled < 50


def test_dt_may_be_an_expression_in_numbers_but_not_in_the_place():
    mesh = pentagon(1)
    t = fd.Constant(0)
    wind = fd.Constant((0.7, 0.2))
    exact = plane(mesh, wind, t)
    alpha = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(exact)
    transport = fem.SemiLagrangian(alpha.function_space(), exact, t)
    dt = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.2)
    t.assign(0.1)
    assert fd.errornorm(exact, transport.step(alpha, wind, dt / 2)) < 1e-12
    with pytest.raises(sglib.InputError, match="dt must be one number"):
        transport.step(alpha, wind, dt * alpha)
