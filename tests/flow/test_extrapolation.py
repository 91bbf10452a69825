import json

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, ORBITING, SLICE

import sglib
from sglib.cli import main
from sglib.results.limit import limit

EPS = [7e-3, 3.5e-3, 1.75e-3]
SETTINGS = dict(sglib.load_problem(EXAMPLES / "patch.toml").defaults)


def test_the_command_gives_the_exact_patch(capsys):
    file = str(EXAMPLES / "patch.toml")
    assert main(["solve", file, "--extrapolate", "3.5e-3,7e-3,1.75e-3", "--json"]) == 0
    found, patch = json.loads(capsys.readouterr().out), sglib.EllipticalPatch()
    error = np.linalg.norm(4 * np.array(found["covariance"]) - patch.shape(5.0))
    assert error < 5e-4 * np.linalg.norm(patch.shape(5.0))
    assert (
        abs(found["energy"] - patch.energy) < found["uncertainty"]["energy"] < 0.01 * patch.energy
    )
    assert set(found) - set(found["uncertainty"]) == {
        "seconds",
        "warnings",
        "uncertainty",
        "powers",
    }
    assert found["powers"]["covariance"] == pytest.approx(1, abs=0.2)
    assert found["warnings"] == []


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_the_uncertainty_covers_the_error_and_is_not_idle():
    ratios = []
    for seed in range(200, 210):
        random = np.random.default_rng(seed)
        axes = tuple(random.uniform(0.7, 1.4, 2)), tuple(random.uniform(0.8, 1.5, 2))
        found = sglib.extrapolate(
            sglib.elliptical_patch(*axes, domain=None), EPS, **SETTINGS
        ).summary()
        error = np.abs(found["covariance"] - sglib.EllipticalPatch(*axes).shape(5.0) / 4)
        ratios.append((found["uncertainty"]["covariance"] / error).min())
    assert sum(ratio >= 1 for ratio in ratios) >= 9
    assert np.median(ratios) < 5


def test_it_says_when_there_is_no_clean_power():
    problem = sglib.load_problem(EXAMPLES / "patch.toml")
    with pytest.warns(sglib.ResolutionWarning) as caught:
        found = sglib.extrapolate(problem, [0.1, 0.05, 0.025])
    assert any("no clean power" in str(warning.message) for warning in caught)
    assert any("covariance" in message for message in found.warnings)
    assert np.isnan(found.powers.used["covariance"])
    error = abs(
        found.diagnostics.covariance_xy.iloc[-1] - sglib.EllipticalPatch().shape(5.0)[0, 1] / 4
    )
    assert error < found.uncertainty.covariance_xy.iloc[-1]


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_recorded_runs_share_one_box_and_resume(tmp_path):
    problem, eps = sglib.load_problem(ORBITING), [0.04, 0.02, 0.01]
    first = sglib.extrapolate(problem, eps, out=tmp_path, frames=1, steps=4)
    assert [run.parameters["problem"]["eps"] for run in first.runs] == eps
    assert (
        {run.final.domain for run in first.runs} == {first.control.final.domain} != {problem.domain}
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "extrapolated.csv"), first.diagnostics)
    with pytest.raises(sglib.InputError, match="already holds"):
        sglib.extrapolate(problem, eps, out=tmp_path, steps=4)
    assert not (tmp_path / "control-finer").exists()
    again = sglib.extrapolate(problem, eps, out=tmp_path, resume=True, frames=1, steps=4)
    np.testing.assert_allclose(again.diagnostics, first.diagnostics, atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["2e-3,1e-3"], "three values"),
        (["1e-3"], "three values"),
        (["2e-3,1e-3,1e-3"], "must differ"),
        (["2e-3,1e-3,-1"], "must be positive"),
        (["2e-3,1e-3,x"], "invalid float"),
        (["4e-3,2e-3,1e-3", "--eps", "0.1"], "leave --eps out"),
    ],
)
def test_bad_values_of_eps_are_refused(flags, message, capsys):
    assert main(["solve", "ellipse", "--extrapolate", *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_channel_has_a_limit_for_the_moments_across_it(capsys):
    eps = [0.004, 0.002, 0.001]
    found = sglib.extrapolate(sglib.load_problem(SLICE), eps, n=(8, 24), t_end=2, steps=8)
    series = np.array([run.diagnostics[["covariance_yy"]] for run in found.runs])
    own = limit(np.array(eps), series, found.powers.used.dropna().tolist()).value[-1, 0]
    assert found.diagnostics.covariance_yy.iloc[-1] == own != series[-1, -1, 0]
    assert main(["solve", str(SLICE), "--extrapolate", "4e-3,2e-3,1e-3"]) == 0
    assert "]] ± " in capsys.readouterr().out
