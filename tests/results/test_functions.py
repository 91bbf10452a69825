"""A state on a user's own mesh, in our plots and physical fields, and in ParaView's files."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import python, simulation

import sglib
from sglib import analysis, fem, plots

STRETCH = np.array([1.2, 0.8, 0.5])


def stretched_state(mesh, **element):
    """∇ψ stretches the mesh along the axes."""
    X = fd.SpatialCoordinate(mesh)
    psi = sum(float(factor) * x**2 / 2 for factor, x in zip(STRETCH, X, strict=False))
    return fem.initial_state(fem.potential_space(mesh, **element), psi)


@pytest.mark.parametrize("formulation", [pytest.param("mixed", marks=pytest.mark.quick), "argyris"])
def test_a_disc_gives_its_exact_wind_and_its_pictures(formulation, tmp_path):
    z = stretched_state(fd.UnitDiskMesh(3), formulation=formulation)
    basin = sglib.Ellipse((0, 0), STRETCH[:2])
    snapshot = sglib.snapshot_of(z, 0.96, t=0.5, basin=basin)
    assert snapshot.t == 0.5

    places = np.array([[0.3, 0.2], [-0.9, 0.1], [0, -0.7]])
    fields = sglib.physical_fields(snapshot, places)
    shift = places / STRETCH[:2] - places
    np.testing.assert_allclose(fields["geostrophic_wind"], shift[:, ::-1] * [-1, 1], atol=1e-7)
    grid = sglib.physical_grid(snapshot, 16)
    assert np.isfinite(grid.geostrophic_wind).mean() > 0.6
    assert np.isnan(snapshot.alpha(np.array([[0.95, 0.95]]))).all()
    plots.summary(snapshot).savefig(tmp_path / "summary.png")

    assert analysis.convexity(snapshot)["convex_box"] == 1
    denser = sglib.snapshot_of(z, 1.96)
    assert analysis.distance(snapshot, denser)["alpha_l2"] == pytest.approx(np.pi**0.5, rel=0.02)


def test_a_ball_gives_its_exact_wind():
    snapshot = sglib.snapshot_of(stretched_state(fd.UnitBallMesh(1)), 0.48)
    places = np.array([[0.3, 0.2, 0.1]])
    shift = places / STRETCH - places
    wind = sglib.physical_fields(snapshot, places)["geostrophic_wind"]
    np.testing.assert_allclose(wind[:, :2], shift[:, 1::-1] * [-1, 1], atol=1e-7)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_periodic_state_gives_the_simulations_fields():
    basin = sglib.Box([(0, 2), (0, 1)], periodic=["x"])
    problem = sglib.Problem(basin, 0.01, 1, lambda X: 1 + 0.3 * np.cos(np.pi * X[:, 0]), basin)
    run = simulation(problem, n=8)
    alpha = run.initial_density()
    X = fd.SpatialCoordinate(run.mesh)
    z = fem.initial_state(fem.potential_space(run.mesh), fd.dot(X, X) / 2)
    fem.solver(fem.residual(z, alpha, 0.01, boundary=basin), z).solve()

    places = np.array([[0.02, 0.5], [0.7, 0.3], [1.98, 0.6]])
    ours = sglib.physical_fields(sglib.snapshot_of(z, alpha, basin=basin), places)
    theirs = run.solve_initial().physical_fields(places)
    np.testing.assert_allclose(ours["geostrophic_wind"], theirs["geostrophic_wind"], atol=2e-3)


RANKS = """
import json, firedrake as fd, numpy as np, sglib
from sglib import fem
mesh = fd.UnitDiskMesh(2)
x, y = fd.SpatialCoordinate(mesh)
z = fem.initial_state(fem.potential_space(mesh), x**2 + y**2 + x * y / 2)
snapshot = sglib.snapshot_of(z, 1 + x * y, n=10)
points = np.array([[0.1, 0.2], [-0.5, 0.6], [0.7, -0.3]])
gaps = [snapshot.alpha(points) - 1 - points.prod(axis=1)]
gaps.append(snapshot.hessian(points) - [[2, 0.5], [0.5, 2]])
worst = mesh.comm.allgather(max(np.abs(gap).max() for gap in gaps))
mesh.comm.rank or print(json.dumps(worst))
"""


def test_every_rank_gets_the_whole_snapshot():
    worst = json.loads(python("-c", RANKS, ranks=2, check=True).stdout)
    np.testing.assert_allclose(worst, [0, 0], atol=1e-9)


@pytest.mark.quick
def test_a_function_is_pointed_to_snapshot_of():
    z = stretched_state(fd.UnitDiskMesh(1))
    for use in (plots.summary, sglib.physical_grid, lambda z: sglib.physical_fields(z, [[0, 0]])):
        with pytest.raises(sglib.InputError, match="snapshot_of"):
            use(z)
    with pytest.raises(sglib.InputError, match="potential_space"):
        sglib.snapshot_of(z.subfunctions[0], 1)


@pytest.mark.quick
def test_firedrake_can_write_for_paraview(tmp_path):
    mesh = fd.UnitDiskMesh(1)
    psi = fem.split(stretched_state(mesh))[0]
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="psi").interpolate(psi)
    fd.VTKFile(str(tmp_path / "flow.pvd")).write(field, time=0)
    (frame,) = tmp_path.rglob("*.vtu")
    assert b'Name="psi"' in frame.read_bytes()
