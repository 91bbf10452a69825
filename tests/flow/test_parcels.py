from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import EXAMPLES, ORBITING, drift, simulation
from mpi4py import MPI

import sglib
from sglib import analysis
from sglib.flow.mesh.smoothing import Smoothing
from sglib.model.formula import Formula
from sglib.model.placement import place
from sglib.results.box_functions import grid_of
from sglib.results.lattice import Lattice

PARCELS = {"transfer": "parcels", "scheme": "rk4"}
BUMP = sglib.Problem(
    sglib.Box([(-2.5, 2.5)] * 2),
    eps=0.02,
    t_end=12,
    density=Formula("max(0, 1 - (x - 0.4)^2 - y^2)^2", "xy"),
    basin=sglib.Box([(-1, 1), (-0.75, 0.75)]),
    normalise=True,
)


def ball(dim, seed):
    """A uniform ellipsoid, turned at random, with its centre and covariance."""
    random = np.random.default_rng(seed)
    centre, turn = random.uniform(-0.3, 0.3, dim), np.linalg.qr(random.normal(size=(dim, dim)))[0]
    shape = turn * random.uniform(0.6, 1.4, dim)

    def density(X):
        return 1.0 * (((X - centre) @ np.linalg.inv(shape).T) ** 2 @ np.ones(dim) < 1)

    problem = sglib.Problem(sglib.Box([(-2, 2)] * dim), 1, 1, density)
    return problem, centre, shape @ shape.T / (dim + 2)


@pytest.mark.quick
@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (2, 2), (3, 0)])
def test_parcels_have_the_moments_of_a_density_with_a_jump(dim, seed):
    problem, centre, covariance = ball(dim, seed)
    rows = place(problem, 2000)
    X, mass = rows[:, :dim], rows[:, dim]
    assert 0.8 < len(rows) / 2000 < 1.5
    assert mass.min() > 0
    np.testing.assert_allclose(mass / rows[:, -1], 1)
    np.testing.assert_allclose(np.average(X, 0, mass), centre, atol=5e-5)
    np.testing.assert_allclose(np.cov(X.T, aweights=mass, bias=True), covariance, atol=1e-4)


@pytest.mark.quick
def test_higher_moments_of_a_jump_have_fourth_order():
    problem, centre, covariance = ball(2, 3)
    counts, errors = np.array([100, 400, 1600]), []
    for count in counts:
        X, mass = np.split(place(problem, count)[:, :3], [2], axis=1)
        r2 = np.einsum("pi,ij,pj->p", X - centre, np.linalg.inv(4 * covariance), X - centre)
        errors.append(abs(np.average(r2**3, weights=mass[:, 0]) - 1 / 4))
    assert analysis.rate(counts**-0.5, errors) > 3.3
    assert errors[-1] < 5e-5


@pytest.mark.quick
@pytest.mark.parametrize("dim", [2, 3])
def test_smoothing_keeps_mass_and_has_its_adjoint(dim):
    random = np.random.default_rng(dim)
    lattice = Lattice(sglib.Box([(0, 1), (0, 2), (-1, 1)][:dim]), (4, 5, 3)[:dim], 3)
    X = lattice.domain.lower + lattice.domain.lengths * random.uniform(0.01, 0.99, (30, dim))
    smoothing = Smoothing(MPI.COMM_SELF, grid_of(lattice), lattice.points, np.full(dim, 0.15))
    mass, move, seed = random.random(30), random.normal(size=X.shape), random.random(lattice.size)
    values = smoothing(X, mass)
    assert values.min() >= 0
    assert values.sum() == pytest.approx(mass.sum())
    by_points, by_mass = smoothing.adjoint(seed, X, mass)
    ahead, behind = (seed @ smoothing(X + h * move, mass) for h in (1e-6, -1e-6))
    assert np.vdot(by_points, move) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)
    assert by_mass @ mass == pytest.approx(seed @ values)


@pytest.mark.parametrize(
    ("name", "n", "ceiling"),
    [("mixed3", 16, 1e-3), ("argyris", 12, 1e-5), ("bell", 12, 1e-5), ("hct", 12, 3e-3)],
)
def test_mass_and_the_invariant_are_kept(name, n, ceiling):
    result = simulation(BUMP, name, n=n, steps=96, **PARCELS).run()
    table = result.diagnostics
    assert drift(result, "mass") < 1e-15
    assert np.ptp(table.invariant) < ceiling * table.energy[0]
    assert drift(result, "energy") > 0.03  # which is why the energy is no measure of a run


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("scheme", "order", "ceiling"), [("paper", 1, 0.1), ("second-order", 2, 3e-3), ("rk4", 4, 4e-7)]
)
def test_each_scheme_has_its_order(scheme, order, ceiling):
    """In the moments. One parcel's path has only order 2, as v has a kink at each cell's edge."""

    def moments(scheme, steps):
        options = {"steps": steps, "transfer": "parcels", "scheme": scheme}
        table = simulation(BUMP, "argyris", n=8, t_end=3, **options).run().diagnostics
        return table.filter(regex="centre|covariance").iloc[-1]

    steps, exact = np.array([12, 24, 48]), moments("rk4", 192)
    errors = [np.linalg.norm(moments(scheme, int(count)) - exact) for count in steps]
    assert analysis.rate(1 / steps, errors) >= 0.95 * order
    assert errors[-1] < ceiling


def test_the_natural_condition_restores_the_invariant_in_a_curved_basin():
    problem = replace(BUMP, basin=sglib.Ellipse((0, 0), (1.2, 0.8)), eps=0.005, t_end=6)
    default, natural = (
        simulation(problem, "argyris", n=12, steps=48, boundary=boundary, **PARCELS).run()
        for boundary in ("neumann", "natural")
    )
    assert default.diagnostics.invariant.isna().all()
    assert default.summary()["invariant"] is None
    assert np.ptp(natural.diagnostics.invariant) < 1e-5 * natural.diagnostics.energy[0]
    np.testing.assert_allclose(natural.diagnostics.energy, default.diagnostics.energy, rtol=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_invariant_tends_to_the_energy_in_any_units(dim):
    problem = BUMP if dim == 2 else sglib.load_problem(EXAMPLES / "stratified.toml")
    first = [
        simulation(problem, n=16 if dim == 2 else 6, eps=eps, transfer="parcels")
        .solve_initial()
        .diagnostics.iloc[0]
        for eps in (0.016, 0.008)
    ]
    gaps = [row.invariant - row.energy for row in first]
    assert 0.45 < gaps[1] / gaps[0] < 0.65

    shift, scale = np.array([300.0, -70, 40][:dim]), 50.0
    moved = replace(
        problem,
        domain=problem.domain.moved(-shift / scale, 1 / scale),
        basin=problem.basin.moved(-shift / scale, 1 / scale),
        density=lambda X: problem.density((X - shift) / scale),
    )
    run = simulation(moved, n=16 if dim == 2 else 6, eps=0.008 * scale**2, transfer="parcels")
    row = run.solve_initial().diagnostics.iloc[0]
    assert (row.invariant - row.energy) / scale ** (dim + 2) == pytest.approx(gaps[1], rel=0.03)
    assert row.rms_v / scale == pytest.approx(first[1].rms_v, rel=1e-3)


def test_parcels_in_three_dimensions_keep_their_heights_and_their_orbit():
    problem = sglib.load_problem(EXAMPLES / "stratified.toml", eps=0.02, t_end=1)
    problem = replace(problem, basin=sglib.Box([(-0.6, 1), (-0.8, 0.8), (0, 1)]))
    result = simulation(problem, n=(6, 6, 4), steps=4, **PARCELS).run(snapshots=[0])
    table, start = result.diagnostics, result.snapshots[0].parcels
    assert np.array_equal(result.final.parcels.X[:, 2], start.X[:, 2])
    centre = table[["centre_x", "centre_y"]].to_numpy()
    assert np.abs(centre - sglib.orbit(centre[0], problem.basin.centroid, table.t)).max() < 0.02
    assert np.ptp(table.invariant) < 0.015 * table.rms_v[0] ** 2 * table.mass[0]


@pytest.mark.quick
def test_the_box_grows_and_everything_follows(tmp_path):
    run = simulation(ORBITING, out=tmp_path, frames=2)
    result = run.run(snapshots=[0])
    (start,), final = result.snapshots, result.final
    assert start.domain == run.problem.domain
    assert final.domain.area > 1.1 * start.domain.area
    assert final.domain.contains(final.parcels.X).all()
    assert np.ptp(result.diagnostics.invariant) < 5e-3 * result.diagnostics.energy[0]
    assert fd.assemble(result.alpha * fd.dx(run.mesh)) == pytest.approx(3.0)
    assert final.alpha.values.min() >= 0
    wind = result.physical_grid(30).geostrophic_wind
    assert np.sqrt((wind**2).sum("component").mean()) == pytest.approx(
        result.summary()["rms_v"], rel=0.1
    )

    stored = sglib.load_result(tmp_path)
    assert (stored.snapshots[0].domain, stored.final.domain) == (start.domain, final.domain)
    assert np.array_equal(stored.final.parcels.X, final.parcels.X)
    assert fd.assemble(stored.alpha * fd.dx) == pytest.approx(3.0)
    assert (tmp_path / "flow.pvd").read_text().count(".vtp") == 3


def test_a_second_run_starts_from_the_first_box():
    run = simulation(ORBITING)
    np.testing.assert_allclose(run.run().diagnostics, run.run().diagnostics, atol=1e-8)


def test_parcels_that_leave_a_given_box_are_kept_and_reported():
    problem = sglib.load_problem(ORBITING)
    with pytest.warns(sglib.ResolutionWarning, match="parcels have left the box"):
        result = simulation(replace(problem, grows=False), t_end=2.4, steps=12).run()
    assert not result.final.domain.contains(result.final.parcels.X).all()
    assert drift(result, "mass") < 1e-15


def test_a_long_step_shows_in_the_invariant():
    problem = replace(BUMP, density=Formula("max(0, 1 - x^2 - y^2 / 2)^2", "xy"))  # it has no orbit
    with pytest.warns(
        sglib.ResolutionWarning, match="the invariant has changed.*Ask for an accuracy"
    ):
        simulation(problem, n=12, t_end=3, steps=6, transfer="parcels").run()


@pytest.mark.quick
@pytest.mark.parametrize("centre", [(0, 0), (3, -2), (40, 10)])
def test_a_box_is_chosen_round_the_density(centre):
    problem = replace(BUMP, domain=None, density=lambda X: np.exp(-((X - centre) ** 2).sum(axis=1)))
    assert problem.grows
    assert problem.mass == pytest.approx(np.pi)
    np.testing.assert_allclose(problem.domain.centroid, centre, atol=0.1)
    assert problem.domain.lengths.max() < 12


@pytest.mark.quick
@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (BUMP, {"scheme": "rk4"}, "'rk4' needs transfer 'parcels'"),
        (BUMP, {"parcels": 500}, "number of parcels needs transfer 'parcels'"),
        (BUMP, PARCELS | {"parcels": 3}, "parcels must be a whole number"),
        (BUMP, PARCELS | {"parcels": 10**9}, "fewer parcels"),
        (BUMP, PARCELS | {"viscosity": 0.1}, "no viscosity"),
        (BUMP, {"n": [4, 5, 6]}, "one for each axis"),
        (BUMP, {"n": [4, 0]}, "each number in n"),
        (BUMP, {"tolerance": 0.5}, "tolerance must be from"),
        ("vortex", PARCELS, "needs a problem with a basin"),
        ("vortex", {"boundary": "natural"}, "for a problem with a basin"),
        (EXAMPLES / "triangle.toml", {"boundary": "natural"}, "not for a polygon"),
        (ORBITING, {"transfer": "project"}, "no domain.box needs transfer 'parcels'"),
    ],
)
def test_what_cannot_be_done_is_refused(case, options, message):
    with pytest.raises(sglib.InputError, match=message):
        simulation(case, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("formula", "message"), [("1", "does not fall to zero"), ("0", "not found")]
)
def test_no_box_is_chosen_for_a_density_without_an_end(formula, message):
    with pytest.raises(sglib.InputError, match=message):
        replace(BUMP, domain=None, density=Formula(formula, "xy"))


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize("depth", [1, pytest.param(0.01, marks=pytest.mark.quick)])
def test_a_thin_density_is_blurred_no_more_than_a_round_one(depth):
    def density(X):
        return np.maximum(0, 1 - (X[:, 1] / (0.6 * depth)) ** 2) ** 2

    box, basin = ([(-1, 1), (-half * depth, half * depth)] for half in (1, 0.32))
    basin = sglib.Box(basin, ["x"])
    problem = sglib.Problem(box, 0.002 * depth**2, 0.1, density, basin, model="slice")
    final = simulation(problem, n=(8, 24), transfer="parcels").solve_initial().final
    X = np.outer(np.linspace(-0.9, 0.9, 19), [1, depth])
    np.testing.assert_allclose(final.alpha(X), density(X), atol=0.04)


@pytest.mark.quick
@pytest.mark.parametrize("periodic", [[], ["x"]])
@pytest.mark.parametrize("depth", [0.02, 1e-4])
def test_a_thin_density_is_found_and_gets_a_thin_box(depth, periodic):
    def density(X):
        return np.maximum(0, 1 - X[:, 0] ** 2 - (X[:, 1] / depth - 0.3) ** 2)

    basin = sglib.Box([(-1, 1), (-depth, depth)], periodic)
    problem = replace(BUMP, domain=None, basin=basin, density=density)
    assert problem.mass == pytest.approx(np.pi / 2 * depth, rel=1e-4)
    np.testing.assert_allclose(problem.domain.sides[1], depth * np.array([-1.2, 1.8]), rtol=0.03)
