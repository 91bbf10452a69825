import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import python, simulation

import sglib

BUMP = """eps = 0.02
t_end = 0.5
domain.box = [[-2.5, 2.5], [-2.5, 2.5]]
basin.box = [[-1, 1], [-0.75, 0.75]]
density = { formula = "max(0, 1 - (x - 0.4)^2 - y^2)^2", normalise = true }
solver = { n = 16, dt = 0.05 }
"""
THIN = """eps = 1e7
t_end = 0.2
domain.box = [[-2e6, 2e6], [-2e6, 2e6], [-1e8, 1e8]]
basin.box = [[-8e5, 8e5], [-8e5, 8e5], [0, 1e4]]
density.formula = "max(0, 1 - ((x/1e6 - 0.3)/1.3)^2 - (y/1.2e6)^2 - (z/0.9e8)^2)^2"
density.normalise = true
solver = { n = 6, dt = 0.1 }
"""

pytestmark = pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "flow.toml").write_text(text)
        return tmp_path / "flow.toml"

    return write


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"t_end": 3, "steps": 12}, marks=pytest.mark.quick),
        {"t_end": 1, "steps": 6, "scheme": "paper"},
        {"t_end": 1.5, "steps": 30, "n": 8, "transfer": "interpolate", "density_degree": 1},
    ],
)
def test_a_drift_says_what_was_measured_and_what_mends_it(write, options):
    (drift,) = (
        w for w in simulation(write(BUMP), **options).run().warnings if w.startswith("at t")
    )
    assert "%" in drift
    assert "Ask for an accuracy" in drift


def test_a_thin_box_is_sound(write):
    sound = simulation(write(THIN)).run()
    assert sound.warnings == []
    assert sound.summary()["centre"][1] == pytest.approx(59_658, rel=0.02)
    dual = sound.physical_fields([[0, 0, 5e3]])["dual_point"]
    assert (abs(sound.final.gradient(dual) - [0, 0, 5e3]) < [1e3, 1e3, 10]).all()


def test_warnings_reach_the_json_and_the_record(write, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,alpha\n-1,-1,1\n-1,1,1\n1,-1,1\n1,1,1\n9,-1,1e-9\n9,1,0")
    path = write(BUMP.replace('formula = "max(0, 1 - (x - 0.4)^2 - y^2)^2"', 'file = "a.csv"'))
    process = python("-m", "sglib", "solve", path, "--eps", 9, "--json", "--out", tmp_path / "out")
    given = json.loads(process.stdout)["warnings"]
    assert "outside the domain" in given[0]
    assert [f"sglib: warning: {warning}" for warning in given] == process.stderr.splitlines()
    assert json.loads((tmp_path / "out" / "run.json").read_text())["warnings"] == given


@pytest.mark.parametrize("stop", [1, 11])
def test_a_resumed_run_warns_as_the_unbroken_one(write, tmp_path, stop):
    options = {"case": write(BUMP), "t_end": 3, "steps": 12}
    with pytest.raises(ZeroDivisionError):
        simulation(**options, out=tmp_path).run(callback=lambda level: 1 / (stop + 1 - level.step))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sglib.ResolutionWarning)
        resumed = simulation(**options, out=tmp_path, resume=True).run()
    assert resumed.warnings == simulation(**options).run().warnings != []
    assert [str(warning.message) for warning in caught] == resumed.warnings


def turning(speed, t_end, scale=1.0):
    """A uniform wind in a closed basin, which turns once in the time 2π."""
    return sglib.Problem(
        None,
        0,
        t_end,
        basin=sglib.Box([(-scale, scale)] * 2),
        geopotential=lambda x: (x**2).sum(axis=1) / 2 + speed * scale * x[:, 0],
    )


@pytest.mark.quick
@pytest.mark.parametrize(("speed", "scale"), [(1e-1, 1.0), (1e-2, 1e5)])
@pytest.mark.parametrize(("scheme", "t_end", "steps"), [("rk4", 24, 20), ("paper", 4, 30)])
def test_a_long_step_is_told_of_however_weak_the_flow(speed, scale, scheme, t_end, steps):
    def run(steps):
        problem = turning(speed, t_end, scale)
        return sglib.Simulation(problem, parcels=1000, steps=steps, scheme=scheme).run()

    long = run(steps)
    x, y = long.summary()["centre"]
    assert 0.2 < abs(complex(x, y) / (speed * scale) - np.exp(1j * t_end)) < 0.5
    assert any("Ask for an accuracy" in message for message in long.warnings)
    assert run(8 * steps).warnings == []


@pytest.mark.quick
@pytest.mark.parametrize("scheme", ["rk4", "paper"])
def test_air_at_rest_is_silent(scheme):
    run = sglib.Simulation(turning(0, 6), parcels=400, steps=30, scheme=scheme)
    assert run.run().warnings == []


def test_a_weak_flow_at_a_positive_eps_is_told_of_its_long_step():
    problem = replace(turning(0.02, 3), domain=sglib.Box([(-2, 2)] * 2), eps=1e-3, grows=False)
    options = {"n": 12, "transfer": "parcels", "scheme": "paper", "steps": 10}
    assert any(
        "Ask for an accuracy" in message
        for message in simulation(problem, **options).run().warnings
    )
