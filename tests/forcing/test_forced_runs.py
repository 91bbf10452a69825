"""A forcing with units, files, restarts, sweeps and ranks, and what is refused."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray
from forced import CHANNEL, DISC, WAVE, sunflower, wave
from helpers import python

import sglib
from sglib import Forcing, InputError, Simulation
from sglib.model.formula import Formula

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")

SMALL = {"parcels": 200, "steps": 4, "tolerance": 1e-10}
MESH = {"transfer": "parcels", "scheme": "rk4", "n": 4}
EVERY_TERM = Forcing("sin(pi * x + t) * y", 0.3, 0.5)
FILE = f"""
eps = 0
t_end = 1
model = "slice"
shear = 0.5
[basin]
box = [[-1, 1], [-0.5, 0.5]]
periodic = ["x"]
[initial]
geopotential = "{WAVE.text}"
[forcing]
heating = "sin(pi * x + t) * y"
friction = "0.3"
deformation = 0.5
"""


def assert_same(a, b):
    np.testing.assert_allclose(a.final.parcels.X, b.final.parcels.X, atol=1e-7)
    np.testing.assert_allclose(a.final.parcels.alpha, b.final.parcels.alpha, rtol=1e-4)
    np.testing.assert_allclose(a.diagnostics.work, b.diagnostics.work, atol=1e-8)


@pytest.mark.quick
def test_with_units_the_terms_take_kelvins_and_days():
    eady = sglib.eady_slice(days=0.5)
    forcing = Forcing(heating=4, friction="5 days", deformation="1e-5 /s")
    problem = eady.changed(eps=0, forcing=forcing, shear=0)
    day = eady.units.day
    wanted = {"heating": 4, "friction": 1 / (5 * day), "deformation": 0.864 / day}
    assert problem.terms.strengths == pytest.approx(wanted)
    assert eady.changed(forcing=Forcing("0.5 K/h")).terms.strengths == {"heating": 12}
    theta = Simulation(problem, **SMALL).run().diagnostics.centre_y * eady.units.temperature
    assert theta.iloc[-1] - theta[0] == pytest.approx(2, rel=1e-4)

    cyclone = sglib.load_problem("cyclone").changed(forcing=Forcing(beta="1.6e-11 /m/s"))
    assert cyclone.terms.strengths["beta"] == pytest.approx(1.6e-11 * 2e6 / 1e-4)


def test_the_south_is_the_norths_mirror_image():
    grids = []
    for f in 1e-4, -1e-4:
        problem = wave(
            "3-D", Forcing("z", "2 days", beta="1.6e-11 /m/s"), units=sglib.Units.of(f, 1e6)
        )
        grids.append(Simulation(problem, **SMALL).run().physical_grid(6))
    north, south = grids[0], grids[1].isel(y=slice(None, None, -1))
    assert north.potential_vorticity.mean() == pytest.approx(0.26, abs=0.05)  # f N²θ₀/(gρ), in PVU
    np.testing.assert_allclose(south.potential_vorticity, -north.potential_vorticity)
    np.testing.assert_allclose(
        south.ageostrophic_wind, north.ageostrophic_wind * [1, -1, 1], atol=1e-9
    )


@pytest.mark.parametrize("deformation", [None, 0.5])
def test_a_flow_in_other_units_and_far_from_the_origin_is_the_same(deformation):
    scale, warmth = 1024, 3e4
    near = wave("slice", Forcing("sin(pi * x + t) * y", 0.3, deformation))
    far = replace(
        near,
        domain=None,
        basin=CHANNEL.stretched(np.full(2, scale)),
        geopotential=lambda x: scale**2 * WAVE(x / scale) + warmth * x[:, 1],
        forcing=Forcing(f"sin(pi * x / {scale} + t) * y", 0.3, deformation),
    )
    a, b = (Simulation(problem, **SMALL | {"steps": 20}).run() for problem in (near, far))
    np.testing.assert_allclose(b.final.parcels.x / scale, a.final.parcels.x, atol=1e-5)
    np.testing.assert_allclose(b.final.parcels.alpha, a.final.parcels.alpha, rtol=1e-3)
    kept = [(one.diagnostics.invariant - one.diagnostics.work).diff()[1:] for one in (a, b)]
    np.testing.assert_allclose(kept[1] / scale**4, kept[0], atol=1e-5)


@pytest.mark.quick
def test_a_file_gives_pythons_flow_and_files_in_the_true_frame(tmp_path):
    (file := tmp_path / "forced.toml").write_text(FILE)
    result = Simulation(sglib.load_problem(file), out=tmp_path / "out", **SMALL).run()
    assert_same(result, Simulation(wave("slice", EVERY_TERM, shear=0.5), **SMALL).run())

    stored = sglib.load_result(tmp_path / "out")
    assert stored.final.basin == result.final.basin
    assert stored.summary()["work"] == result.diagnostics.work.iloc[-1] != 0
    xarray.testing.assert_allclose(stored.physical_grid(9), result.physical_grid(9))
    final = xarray.load_dataset(tmp_path / "out" / "physical.nc")
    assert final.x.max() == pytest.approx(0.99 * np.exp(-0.5))
    history = xarray.load_dataset(tmp_path / "out" / "history.nc")
    assert history.sizes["time"] == 5
    assert np.isfinite(
        history[["potential_vorticity", "u_ageostrophic"]].isel(time=-1).to_array()
    ).all()


def test_a_wrong_term_in_a_file_is_named_with_its_line(tmp_path):
    (file := tmp_path / "forced.toml").write_text(FILE.replace('"0.3"', '"5 days"'))
    with pytest.raises(InputError, match=r"line 13, forcing.friction: .* has no units"):
        sglib.load_problem(file)


def stopping_at(step):
    def stop(level):
        if level.step == step:
            raise KeyboardInterrupt

    return stop


@pytest.mark.parametrize(
    ("forcing", "other", "eps"),
    [
        (EVERY_TERM, replace(EVERY_TERM, friction=0.31), 0),
        (Forcing("y * t", 0.3), Forcing("y * t^2", 0.3), 0.02),
        (lambda X, x, t: t * (x - X), lambda X, x, t: t**2 * (x - X), 0),
        (Forcing(lambda X, x, t: x[:, 1]), None, 0),
    ],
)
def test_a_killed_run_resumes_with_its_own_forcing_alone(forcing, other, eps, tmp_path):
    def run(forcing, callback=None, **options):
        settings = SMALL | (MESH if eps else {})
        return Simulation(wave("slice", forcing, eps), **settings, **options).run(callback=callback)

    with pytest.raises(KeyboardInterrupt):
        run(forcing, stopping_at(3), out=tmp_path)
    before = (tmp_path / "run.json").read_text()
    with pytest.raises(InputError, match="different problem: its forcing"):
        run(other, out=tmp_path, resume=True)
    assert (tmp_path / "run.json").read_text() == before
    assert_same(run(forcing, out=tmp_path, resume=True), run(forcing))
    assert sglib.load_result(tmp_path).physical_grid(4).velocity.notnull().all()


@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        (lambda F: F * np.nan, r"the forcing is not finite at t = 0.625, for the parcel at \["),
        (lambda F: F[:, 0], r"shape \(\d+, 2\), with a row for each parcel"),
        (lambda F: None, "an array of real numbers, not None"),
    ],
)
def test_a_forcing_that_goes_wrong_leaves_the_last_checkpoint(spoilt, cause, tmp_path):
    def sound(X, x, t):
        return x - X

    def failing(X, x, t):
        return spoilt(x - X) if t > 0.6 else x - X

    with pytest.raises(InputError, match=cause):
        Simulation(wave("plane", failing), out=tmp_path, **SMALL).run()
    seen = []
    resumed = Simulation(wave("plane", sound), out=tmp_path, resume=True, **SMALL)
    result = resumed.run(callback=lambda level: seen.append(level.step))
    assert seen == [2, 3, 4]
    assert_same(result, Simulation(wave("plane", sound), **SMALL).run())


def test_a_sweep_stores_each_forcing_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("SGLIB_CACHE", str(tmp_path))
    runs = [{"case": "deformation", "forcing": Forcing(deformation=d), **SMALL} for d in (0.5, 1)]
    widths = [result.final.basin.lengths[0] for result in sglib.sweep(runs, workers=1)]
    np.testing.assert_allclose(widths, np.pi * np.exp([-0.5, -1]))
    sglib.sweep([{"case": "deformation", "forcing": lambda X, x, t: 0 * X, **SMALL}], workers=1)
    assert len(list(tmp_path.rglob("*.npz"))) == 2  # the store cannot tell functions apart


RANKS = """
import json, sys
sys.path.append(sys.argv.pop())
import firedrake as fd, numpy as np, sglib
from firedrake.adjoint import *
from forced import DISC, sunflower, wave
small = {"steps": 3, "tolerance": 1e-11}
start = sunflower(101, 1.3)
home = sglib.Problem(None, 0, 1, basin=DISC, labels=start, forcing=lambda X, x, t: start - X)
mesh = {"transfer": "parcels", "scheme": "rk4", "n": 4, "parcels": 200}
runs = [
    sglib.Simulation(home, **small),
    sglib.Simulation(wave("slice", sglib.Forcing("y * t", 0.3), 0.02), **small, **mesh),
    sglib.Simulation(wave("slice", sglib.Forcing("y * t", 0.3, 0.5)), parcels=200, **small),
]
found = []
for run in runs:
    run is runs[-1] and continue_annotation()
    result = run.run()
    velocity = result.physical_fields([[0.1, 0.2]])["velocity"][0]
    found += [*result.final.parcels.alpha[::20], result.summary()["work"], *velocity]
J = fd.assemble((result.labels - result.places)[0] ** 2 * fd.dx)
gradients = ReducedFunctional(J, [*map(Control, run.strengths.values())]).derivative()
found += [gradient.dat.data_ro[0] for gradient in gradients]
fd.COMM_WORLD.rank or print(json.dumps(found))
"""


def test_two_ranks_agree_with_one(request):
    one, two = (python("-c", RANKS, request.path.parent, ranks=n, check=True) for n in (1, 2))
    np.testing.assert_allclose(json.loads(two.stdout), json.loads(one.stdout), rtol=1e-4, atol=1e-8)


@pytest.mark.quick
def test_labels_keep_their_order_and_their_masses_are_scaled():
    labels = sunflower(40, 1.2)[::-1]
    masses = np.linspace(1, 2, 40)
    problem = sglib.Problem(None, 0, 0.5, basin=DISC, labels=labels, masses=list(masses))
    given = labels.copy()
    labels[:] = 0  # the problem has its own copy
    result = Simulation(problem, steps=2).run(snapshots=[0, 0.25, 0.5])
    paths = sglib.trajectories(result.snapshots)
    assert dict(paths.place.sizes) == {"time": 3, "parcel": 40, "component": 2}
    np.testing.assert_array_equal(paths.label[0], given)
    np.testing.assert_array_equal(paths.place[-1], result.final.parcels.x)
    np.testing.assert_allclose(paths.mass, masses * np.pi / 60)


def test_labels_resume_at_another_tolerance_and_other_labels_do_not(tmp_path):
    def run(radius, **options):
        problem = sglib.Problem(None, 0, 1, basin=DISC, labels=sunflower(200, radius))
        return Simulation(problem, out=tmp_path, **options).run()

    run(1.2, t_end=0.5, steps=2)
    with pytest.raises(InputError, match="different problem"):
        run(1.21, steps=4, resume=True)
    assert len(run(1.2, steps=4, resume=True, tolerance=1e-9).diagnostics) == 5


@pytest.mark.quick
@pytest.mark.filterwarnings("error::sglib.ResolutionWarning")
@pytest.mark.parametrize("labels", [[[0.5, 0]], [[0.5, 0], [0.5, 0]], [[0.25, 0], [0.75, 0]]])
def test_even_one_parcel_is_a_flow(labels):
    result = Simulation(sglib.Problem(None, 0, 1, basin=DISC, labels=labels), steps=20).run()
    centre = result.final.parcels.X.mean(axis=0)
    np.testing.assert_allclose(centre, [np.cos(1) / 2, np.sin(1) / 2], atol=1e-5)


@pytest.mark.quick
def test_what_cannot_be_done_is_refused():
    def given(labels=((0, 0), (1, 0)), eps=0, **more):
        return sglib.Problem(None, eps, 1, basin=DISC, labels=labels, **more)

    closing = Simulation(wave("slice", Forcing(deformation=1)), **SMALL)
    for attempt, cause in [
        (lambda: wave("plane", Forcing(heating=1)), "a slice or a 3-D basin"),
        (lambda: wave("plane", Forcing(deformation=1)), "for the model 'slice'"),
        (lambda: wave("slice", Forcing(beta=1)), "y that is horizontal"),
        (lambda: Simulation(wave("slice", Forcing(deformation=1), 0.01)), "needs eps = 0"),
        (
            lambda: closing.run(callback=lambda _: closing.strengths["deformation"].assign(2)),
            "during a run",
        ),
        (lambda: wave("slice", Forcing(deformation="x")), "deformation: .*unknown name 'x'"),
        (lambda: wave("slice", Forcing(friction=-1)), "must not be negative"),
        (lambda: wave("slice", Forcing(friction=np.nan)), "finite number"),
        (lambda: wave("slice", Forcing(heating="__import__('os')")), "heating: .*unknown name"),
        (lambda: wave("plane", Forcing(friction="z")), "unknown name 'z'"),
        (lambda: wave("slice", "friction"), "an sglib.Forcing, or a function"),
        (lambda: wave("plane", None, shear=0), "shear is for the model 'slice'"),
        (lambda: sglib.load_problem("vortex").changed(forcing=Forcing(friction=1)), "a basin"),
        (
            lambda: Simulation(wave("plane", Forcing(friction=1), 0.01).changed(grows=False)),
            "forcing needs transfer 'parcels'",
        ),
        (
            lambda: Simulation(wave("slice", Forcing("sqrt(y)")), **SMALL).run(),
            "heating is not finite",
        ),
        (lambda: given(eps=0.01), "eps = 0"),
        (lambda: given([1, 2]), "2 columns"),
        (lambda: given([[1, 2], [3]]), "real numbers"),
        (lambda: given([[1, 2], [3, np.inf]]), "parcel 1"),
        (lambda: given(masses=[1]), "each of the 2 labels"),
        (lambda: given(masses=[1, 0]), "must be positive"),
        (lambda: wave("plane", None, masses=[1]), "give both"),
        (lambda: Simulation(given(), parcels=100), "leave parcels out"),
        (lambda: sglib.trajectories([]), "no snapshots"),
    ]:
        with pytest.raises(InputError, match=cause):
            attempt()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"deformation": 1000}, "deformation is too strong"),
        ({"deformation": -50}, "deformation is too strong"),
        ({"heating": "100 * Y^2"}, "flown apart"),
        ({"friction": 1e30}, "flown apart"),
    ],
)
def test_a_forcing_that_is_far_too_strong_is_named_at_once(terms, words):
    basin = sglib.Box([(-1, 1), (-0.5, 0.5)], periodic=["x"])
    wave = Formula("(x^2 + y^2)/2 + 0.03 * cos(pi * x) * cosh(2 * y)", "xy")
    problem = sglib.Problem(
        None, 0, 0.5, basin=basin, model="slice", geopotential=wave, forcing=Forcing(**terms)
    )
    with pytest.raises((sglib.InputError, sglib.ConvergenceError), match=words):
        sglib.Simulation(problem, parcels=200, steps=10).run()
