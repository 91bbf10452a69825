import shutil

import numpy as np
import pytest
from helpers import EXAMPLES

import sglib
from sglib import analysis
from sglib.results import provenance
from sglib.suite import sweeps

RUN = {"case": "vortex", "n": 4, "steps": 2}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SGLIB_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.quick
def test_finished_runs_survive_a_failure_and_are_reused(cache, monkeypatch):
    with pytest.raises(sglib.ConvergenceError) as failure:
        sglib.sweep([{"case": "test3-paper", "n": 8, "eps": 1e-4}, RUN, RUN | {"n": 5}])
    assert failure.value.eps_reached > 1e-4
    assert len(list(cache.rglob("*.npz"))) == 2

    monkeypatch.setattr(sweeps, "_compute", lambda *_: pytest.fail("a run was repeated"))
    assert list(analysis.tabulate(sglib.sweep([RUN | {"n": 5}, RUN])).n) == [5, 4]


@pytest.mark.quick
def test_other_code_settings_or_data_are_stored_apart(tmp_path, monkeypatch):
    for name in ("triangle.toml", "triangle.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)
    run = {"case": tmp_path / "triangle.toml"}
    paths = [
        sweeps._Job(run | change).path for change in ({}, {"eps": 0.1}, {"transfer": "bounded"})
    ]
    paths += [sweeps._Job(RUN | {"boundary": name}).path for name in ("neumann", "dirichlet")]
    assert sweeps._Job(run).path == paths[0]
    data = tmp_path / "triangle.csv"
    data.write_text(data.read_text().replace(",1\n", ",0.99\n"))
    paths.append(sweeps._Job(run).path)
    shutil.copytree(provenance.PACKAGE, tmp_path / "sglib")
    (tmp_path / "sglib" / "numerics" / "forms.py").write_text("# changed")
    monkeypatch.setattr(provenance, "PACKAGE", tmp_path / "sglib")
    paths.append(sweeps._Job(run).path)
    assert len(set(paths)) == len(paths)


@pytest.mark.quick
def test_every_run_is_checked_before_any_starts(cache):
    with pytest.raises(sglib.InputError, match="did you mean 'steps'"):
        sglib.sweep([RUN, {"case": "vortex", "stpes": 3}])
    assert not cache.exists()


def test_a_case_without_an_exact_solution_is_measured_against_its_finest_run():
    runs = [{"case": "test3", "n": 24, "steps": steps, "t_end": 0.2} for steps in (1, 2, 16)]
    table = analysis.tabulate(sglib.sweep(runs), along="dt")
    assert list(table.steps) == [1, 2]
    assert analysis.rate(table.dt, table.alpha_l2) == pytest.approx(1, abs=0.25)


@pytest.mark.quick
def test_the_dual_norm_of_a_wave():
    box = sglib.Box([(0, 2), (0, 1)])
    x, y = np.moveaxis(box.grid(64), -1, 0)
    wave = np.cos(np.pi * x) * np.cos(3 * np.pi * y)
    assert analysis.dual_norm(wave, box) == pytest.approx(np.sqrt(0.5) / (1 + 10 * np.pi**2))
