"""A problem that is shifted, or scaled with ε scaled to match, has the same flow."""

from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import assert_same_flow, simulation

import sglib

BASINS = {
    "box": sglib.Box([(-1, 1), (-0.75, 0.75)]),
    "ellipse": sglib.Ellipse((0.1, 0), (1.2, 0.8)),
    "triangle": sglib.Polygon([(-1, -0.6), (1.2, -0.5), (-0.2, 1.1)]),
    "solid": sglib.Box([(-0.8, 0.8), (-0.8, 0.8), (0, 1)]),
}


def flow(shape, origin=0.0, scale=1.0, lift=0.0):
    """A bump in a basin, with every point X at origin + scale X. `lift` raises the basin alone."""
    dim = BASINS[shape].dim
    origin = origin + np.zeros(dim)

    def density(X):
        return np.maximum(0, 1 - (((X - origin) / scale - 0.2) ** 2).sum(axis=1) / 1.5) ** 2

    domain = sglib.Box([(-2.3, 2.3)] * dim).moved(-origin / scale, 1 / scale)
    basin = BASINS[shape].moved(-(origin + [0, 0, lift][:dim]) / scale, 1 / scale)
    defaults = {"n": 10 if dim == 2 else 5, "steps": 2}
    return sglib.Problem(
        domain, 0.03 * scale**2, 0.2, density, basin, None, True, defaults=defaults
    )


def figures(result, origin=0.0, scale=1.0, lift=0.0):
    """What a user reads off a run, taken back to the units and place of the plain problem."""
    final, summary = result.final, result.summary()
    dim, basin = final.domain.dim, final.basin
    tilt = origin + np.array([0, 0, lift][:dim])
    x = basin.centroid + 0.2 * scale * np.random.default_rng(0).uniform(-1, 1, (5, dim))
    fields = result.physical_fields(x)
    found = {
        "alpha": final.alpha.values,
        "gradient": (final.gradient.values - tilt) / scale,
        "hessian": final.hessian.values,
        "mass": summary["mass"] / scale**dim,
        "centre": (np.array(summary["centre"]) - origin) / scale,
        "covariance": np.array(summary["covariance"]) / scale**2,
        "dual_point": (fields["dual_point"] - origin) / scale,
        "wind": fields["geostrophic_wind"] / scale,
        "velocity": fields["velocity"] / scale,
        "warnings": len(result.warnings),
    }
    if dim == 2:  # in 3-D these gain a term with the height
        found["energy"] = summary["energy"] / scale**4
        found["pressure"] = np.diff(fields["pressure"]) / scale**2
    return found


@cache
def plain(shape, name):
    return figures(simulation(flow(shape), name).run())


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("shape", "name"),
    [
        pytest.param("box", "mixed2", marks=pytest.mark.quick),
        ("box", "argyris"),
        ("ellipse", "mixed2"),
        ("triangle", "mixed2"),
        ("solid", "mixed2"),
    ],
)
def test_the_flow_is_the_same_in_any_units_and_place(shape, name):
    random, dim = np.random.default_rng(len(shape + name)), BASINS[shape].dim
    drawn = 10 ** random.uniform([-8, 0], [8, 7], (3 if dim == 2 else 1, 2))
    for scale, widths in [(1e-8, 1e7), (1e8, 1e7), (7.0, 0.0), *drawn]:
        origin, lift = 2 * scale * widths * random.choice([-1, 0.3, 1], (2, dim))
        place = origin, scale, lift[-1] if dim == 3 else 0.0
        found = figures(simulation(flow(shape, *place), name).run(), *place)
        for key, wanted in plain(shape, name).items():
            np.testing.assert_allclose(found[key], wanted, 0, 1e-6, err_msg=f"{key} at {place}")


@pytest.mark.parametrize("name", ["mixed2", "argyris", "bell", "hct"])
def test_functions_are_in_the_users_coordinates(name):
    result = simulation(flow("box", np.array([3e4, -7e4]), 50.0), name).run()
    mesh = result.alpha.function_space().mesh()
    X, dx = fd.SpatialCoordinate(mesh), fd.dx(degree=8)
    gap = X - fd.grad(result.psi)
    assert fd.assemble(result.alpha * dx) == pytest.approx(result.summary()["mass"])
    assert fd.assemble(fd.dot(gap, gap) / 2 * result.alpha * dx) == pytest.approx(
        result.summary()["energy"], 1e-4
    )
    flux = 2 * 50.0 * (2 + 1.5) * 2.3 * 50  # of ∇ψ through ∂U
    assert fd.assemble(fd.tr(result.sigma) * fd.dx(degree=4)) == pytest.approx(flux, 1e-3)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_a_manufactured_flow_has_the_same_errors_elsewhere(boundary):
    def errors(c, s):
        u, v = f"((x - {c}) / {s})", f"((y - {c}) / {s})"
        psi = f"{s**2} * ({u}^2 + {v}^2/2 + sin({u} + t) * cos({v}) / 10) + {c} * (x + y - {2 * c})"
        box, exact = [(c, c + s)] * 2, sglib.ExactSolution(psi, 2)
        problem = sglib.Problem(box, 0.05 * s**2, 0.2, exact=exact, boundary=boundary)
        found = simulation(problem, n=5, steps=2, viscosity=0.01 * s**2).run().errors
        return found["psi_l2"] / s**3, found["alpha_l2"] / s

    assert errors(4e9, 1e3) == pytest.approx(errors(0, 1), rel=1e-5)


def test_gradients_restarts_and_failures_are_in_the_users_units(tape, tmp_path):
    problem = flow("box", np.array([3e4, -7e4]), 50.0)
    run = simulation(problem)
    alpha0, offset = (
        run.initial_density(),
        fd.SpatialCoordinate(run.mesh) - fd.as_vector([3e4, -7e4]),
    )
    direction = fd.Function(run.density_space).interpolate(alpha0 * fd.sin(offset[0] / 50))

    def energy(alpha):
        result = run.run(alpha0=alpha)
        gap = fd.SpatialCoordinate(run.mesh) - fd.grad(result.psi)
        return fd.assemble(fd.dot(gap, gap) * result.alpha * fd.dx(degree=6))

    def moved(h, factor):
        run.eps.assign(problem.eps * factor)
        return energy(fd.Function(run.density_space).assign(alpha0 + h * direction))

    central = [
        (moved(1e-4, 1) - moved(-1e-4, 1)) / 2e-4,
        (moved(0, 1.0001) - moved(0, 0.9999)) / 2e-4,
    ]
    run.eps.assign(problem.eps)
    continue_annotation()
    reduced = ReducedFunctional(energy(alpha0), [Control(alpha0), Control(run.eps)])
    pause_annotation()
    by_alpha, by_eps = reduced.derivative()
    found = fd.assemble(by_alpha(direction)), by_eps.dat.data_ro[0] * problem.eps
    assert found == pytest.approx(central, rel=1e-4)

    with pytest.raises(ZeroDivisionError):
        simulation(problem, out=tmp_path).run(callback=lambda level: 1 / (2 - level.step))
    assert_same_flow(simulation(problem, out=tmp_path, resume=True).run(), run.run(), 1e-5)

    with pytest.raises(sglib.ConvergenceError, match="for eps = 1e-09") as failure:
        simulation(replace(problem, eps=1e-9), n=4).run()
    assert failure.value.eps_reached > 1e-3
