"""The step cannot make a density grow, and its penalty costs it no order."""

import firedrake as fd
import numpy as np
import pytest
import stability
from flows import disc
from helpers import errors, simulation

import sglib
from sglib import fem
from sglib.fem import geometry
from sglib.fem.penalty import Courant, Tuning, penalty_factor

# Those at which the plain step grows fastest, or the stable one comes nearest to growing.
HARDEST = {"courant_numbers": (0.002, 0.02, 0.045, 0.15, 0.5, 3)}
LIMIT = 1e-3


@pytest.mark.quick
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_no_wave_grows_on_a_uniform_mesh(degree):
    winds = [(1, 0), (1, 1), (-1, 2)]
    assert stability.growth(24, 2, degree, winds=winds, **HARDEST) < LIMIT
    assert stability.growth(6, 2, degree, stabilisation=0, winds=winds, **HARDEST) > 20 * LIMIT


@pytest.mark.parametrize(
    ("n", "dim", "degree", "shake"),
    [
        *((4, 2, degree, 0.28) for degree in (1, 2, 3)),
        *((4, 3, degree, 0) for degree in (1, 2, 3)),
        *((8, 2, degree, 0) for degree in (4, 5)),
    ],
)
def test_nothing_grows_on_other_meshes_or_at_higher_degrees(n, dim, degree, shake):
    winds = stability.WINDS[dim][::3]
    assert stability.growth(n, dim, degree, shake, winds=winds, **HARDEST) < LIMIT


def random_density(mesh, degree=3):
    space = fd.FunctionSpace(mesh, "CG", degree)
    return fd.Function(space, val=np.random.default_rng(0).normal(size=space.dim()))


@pytest.mark.quick
def test_a_step_with_no_wind_changes_nothing_whatever_came_before():
    alpha = random_density(stability.periodic_mesh(4, 2, shake=0.2))
    transport = fem.SemiLagrangian(alpha.function_space())
    wind = fd.Constant((1, 0.5))
    first = transport.step(alpha, wind, 0.01)
    assert fd.errornorm(alpha, transport.step(alpha, fd.Constant((0, 0)), 0.1)) < 1e-13
    assert fd.errornorm(first, transport.step(alpha, wind, 0.01)) < 1e-13


@pytest.mark.quick
def test_the_step_is_the_same_on_a_stretched_mesh_of_tiny_cells():
    found = []
    for scale in (1, 1), (1e-6, 1e-8):
        mesh = stability.periodic_mesh(4, 2, shake=0.2)
        mesh.coordinates.dat.data[:] *= scale
        alpha = random_density(mesh)
        wind = fd.Constant(np.multiply(scale, (1, 0.5)))
        found.append(fem.SemiLagrangian(alpha.function_space()).step(alpha, wind, 0.01).dat.data_ro)
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.quick
def test_the_penalty_goes_with_the_cells_that_are_crossed():
    courant = Courant(fd.RectangleMesh(10, 4, 1, 2))
    assert courant(np.array([[0.03, 0], [-0.01, -0.2]])) == pytest.approx(np.hypot(0.3, 0.4))
    for number in np.geomspace(1e-5, 100, 50):
        assert 0.7 < penalty_factor(number, Tuning([1], 1 / 4)) / min(number, 1 / 4) < 1.45


@pytest.mark.parametrize(
    ("degree", "order", "ceiling"), [(1, 2, 3e-2), (2, 3, 4e-4), (3, 3.5, 5e-6)]
)
def test_a_wave_keeps_its_order(degree, order, ceiling):
    """At a fixed Courant number the steps' errors add up, and only k + ½ is to be expected."""

    def error(n):
        mesh = fd.PeriodicUnitSquareMesh(n, n)
        x, y = fd.SpatialCoordinate(mesh)
        t = fd.Constant(0)
        wave = fd.sin(2 * fd.pi * (x - 0.8 * t)) * fd.sin(2 * fd.pi * (y - 0.6 * t))
        alpha = fd.Function(fd.FunctionSpace(mesh, "CG", degree)).interpolate(wave)
        transport = fem.SemiLagrangian(alpha.function_space())
        for _ in range(3 * n):
            alpha.assign(transport.step(alpha, fd.Constant((0.8, 0.6)), 0.1 / n))
        t.assign(0.3)
        return fd.assemble((alpha - wave) ** 2 * fd.dx(degree=10)) ** 0.5

    coarse, fine = error(16), error(32)
    assert np.log2(coarse / fine) > order - 0.3
    assert fine < ceiling


def test_the_vortex_is_right_after_a_long_run_of_the_papers_steps():
    options = {"n": 12, "steps": 7200, "t_end": 50}
    assert errors("vortex", **options)[3] < 0.015
    assert errors("vortex", stabilisation=0, **options)[3] > 0.1


@pytest.mark.quick
@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("DG", 2), ("CR", 1), ("R", 0)])
def test_a_space_with_jumps_is_refused(family, degree):
    with pytest.raises(sglib.InputError, match="must be continuous"):
        fem.SemiLagrangian(fd.FunctionSpace(disc(1), family, degree))


@pytest.mark.quick
def test_a_folded_mesh_is_refused():
    with pytest.raises(sglib.InputError, match="at least three cells"):
        geometry.periods(fd.PeriodicRectangleMesh(2, 8, 2, 1, direction="x"))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        ("vortex", {"stabilisation": -1}, "must not be negative"),
        ("vortex", {"transfer": "interpolate", "density_degree": 3}, "unstable with a cubic"),
        ("vortex", {"transfer": "interpolate", "stabilisation": 2}, "has no penalty"),
        ("ellipse", {"transfer": "parcels", "stabilisation": 1}, "need no stabilisation"),
        ("ellipse", {"eps": 0, "stabilisation": 1}, "no stabilisation"),
    ],
)
def test_a_setting_that_cannot_be_stable_or_cannot_be_used_is_refused(case, options, words):
    with pytest.raises(sglib.InputError, match=words):
        sglib.Simulation(sglib.load_problem(case), **options)


def test_interpolation_stays_bounded_at_its_default_degree_and_not_at_the_cubic():
    options = {"n": 8, "steps": 800, "t_end": 50, "transfer": "interpolate"}
    table = simulation("vortex", **options).run().diagnostics
    assert 0.8 < table.alpha_min.min() < table.alpha_max.max() < 2.2
    assert simulation("vortex", stabilisation=0, **options).settings.density_degree == 3


@pytest.mark.quick
def test_a_run_resumes_with_its_own_stabilisation(tmp_path):
    def run(steps, **more):
        return simulation("vortex", n=4, t_end=steps / 10, steps=steps, **more).run()

    run(2, stabilisation=0, out=tmp_path)
    with pytest.raises(sglib.InputError, match="its stabilisation is 0.0, not 1.0"):
        run(4, stabilisation=1, out=tmp_path, resume=True)
    resumed = run(4, out=tmp_path, resume=True).errors
    assert resumed == pytest.approx(run(4, stabilisation=0).errors)
    assert resumed != pytest.approx(run(4).errors)
