import os
import shutil
import signal
import sys
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest
import ufl
from helpers import EXAMPLES, ROOT, SLICE, assert_same_flow

import sglib
from sglib import analysis
from sglib.cli import main
from sglib.results import provenance
from sglib.suite import sweeps
from sglib.suite.jobs import Job
from sglib.suite.processes import child_environment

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
    paths = [Job(run | change).path for change in ({}, {"eps": 0.1}, {"transfer": "bounded"})]
    paths += [Job(RUN | {"boundary": name}).path for name in ("neumann", "dirichlet")]
    assert Job(run).path == paths[0]
    data = tmp_path / "triangle.csv"
    data.write_text(data.read_text().replace(",1\n", ",0.99\n"))
    paths.append(Job(run).path)
    shutil.copytree(provenance.PACKAGE, tmp_path / "sglib")
    (tmp_path / "sglib" / "fem" / "forms.py").write_text("# changed")
    monkeypatch.setattr(provenance, "PACKAGE", tmp_path / "sglib")
    paths.append(Job(run).path)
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


def test_a_file_that_is_edited_during_a_sweep_does_not_change_it(tmp_path, monkeypatch):
    path, compute = tmp_path / "bump.toml", sweeps._compute
    text = (
        "eps = 0.05\nt_end = 0.1\ndomain.box = [[-3, 3], [-3, 3]]\nbasin.box = [[-1, 1], [-1, 1]]\n"
    )
    text += 'density = { formula = "exp(-(x - 0.3)^2 - y^2)", normalise = true }'
    path.write_text(text)
    monkeypatch.setattr(
        sweeps, "_compute", lambda *a: path.write_text(text.replace("0.3", "0.6")) and compute(*a)
    )
    (result,) = sglib.sweep([{"case": path, "n": 6, "steps": 1}])
    assert result.diagnostics.centre_x[0] == pytest.approx(0.3, abs=1e-3)


def test_a_run_is_not_stored_under_code_that_did_not_make_it(cache, monkeypatch):
    monkeypatch.setattr(provenance, "code_hash", lambda: "0" * 16)
    with pytest.raises(sglib.InputError, match="source changed"):
        sglib.sweep([RUN])
    assert not list(cache.rglob("*.npz"))


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_tables_compare_only_like_with_like():
    plain = sglib.load_problem("test3", eps=0.05, t_end=0.4)
    one, other = (
        replace(plain, density=lambda X, c=c: plain.density(X + c), normalise=True)
        for c in (0, 0.4)
    )
    flows = [
        (plain, {}),
        (plain, {"viscosity": 0.2}),
        (plain, {"t_end": 0.2}),
        (one, {}),
        (other, {}),
    ]
    pairs = [
        [sglib.Simulation(problem, n=8, steps=steps, **options).run() for steps in (2, 4)]
        for problem, options in flows
    ]
    together = analysis.tabulate([result for pair in pairs for result in pair], along="dt")
    alone = [analysis.distance(a.final, b.final)["alpha_l2"] for a, b in pairs]
    assert list(together.alpha_l2) == alone


@pytest.mark.quick
def test_the_store_is_listed_and_pruned(cache, capsys):
    assert main(["store"]) == 0
    assert capsys.readouterr().out.startswith("0 runs")
    stored = ROOT / "tests" / "stored" / "1" / "result.npz"
    for code in (provenance.code_hash(), "0" * 16, "mine"):
        (cache / code).mkdir(parents=True)
        shutil.copy(stored, cache / code / f"{'a' * 24}.npz")
    assert sorted(sglib.stored_runs().current) == [False, True]
    assert main(["store"]) == 0
    assert capsys.readouterr().out.count("problem") == 2
    assert main(["store", "--prune"]) == 0
    assert list(sglib.stored_runs().current) == [True]
    assert main(["store", "--prune", "--all"]) == 0
    assert [path.name for path in cache.iterdir()] == ["mine"]


@pytest.mark.quick
def test_more_ranks_than_cores_are_refused():
    with pytest.raises(sglib.InputError, match="only .* cores"):
        sglib.sweep([RUN], ranks=provenance.cores() + 1)


def test_ranks_are_not_bound_to_cores():
    cores = os.sched_getaffinity(0)

    def term(s):
        assert os.sched_getaffinity(0) == cores
        return s.eps * s.psi * s.w * ufl.dx

    (one,), (two,) = (sglib.sweep([RUN | {"term": term}], ranks=ranks) for ranks in (1, 2))
    assert_same_flow(one, two)


def test_a_table_takes_cells_for_each_axis(tmp_path, monkeypatch):
    monkeypatch.setenv("SGLIB_CACHE", str(tmp_path))
    results = sglib.sweep({"case": SLICE, "n": [n, 3 * n], "steps": 2} for n in (4, 16))
    table = analysis.tabulate(results, along="h")
    assert (table.n.tolist(), table.h.tolist()) == ([(4, 12)], [0.5])
    assert 0 < table.psi_l2[0] < 1e-2
    assert sorted(sglib.stored_runs().n) == [[4, 12], [16, 48]]


@pytest.mark.quick
def test_petscs_options_are_part_of_a_runs_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [Job(RUN, 2).path]
    assert Job(RUN).path == paths[0]
    for options in ("-sglib_density_ksp_rtol 0.1", "-options_file mine"):
        monkeypatch.setenv("PETSC_OPTIONS", options)
        paths += [Job(RUN, ranks).path for ranks in (1, 2)]
    for file in ("mine", ".petscrc", "petscrc"):
        (tmp_path / file).write_text("-sglib_ksp_rtol 0.5\n-options_file mine")
        paths.append(Job(RUN).path)
    assert len(set(paths)) == len(paths)


@pytest.mark.quick
def test_every_source_that_can_change_a_result_is_in_the_stores_key(tmp_path, monkeypatch):
    package = shutil.copytree(provenance.PACKAGE, tmp_path / "sglib")
    monkeypatch.setattr(provenance, "PACKAGE", package)
    kinds = {path.suffix: path for path in package.rglob("*.*")}
    keys = {provenance.code_hash()}
    for suffix in kinds.keys() - {".pyc", ".pyi", ".html"}:
        kinds[suffix].write_text(kinds[suffix].read_text() + "\n")
        assert provenance.code_hash() not in keys, suffix
        keys.add(provenance.code_hash())
    assert len(keys) >= 3


def test_each_failed_run_is_named_and_the_others_are_kept():
    base = {"case": "deformation", "parcels": 100, "steps": 2}
    heatings = "sqrt(0.2 - t)", "0.1 * x", "log(0 - t)"
    with pytest.raises(sglib.InputError, match=r"2 of the 3 runs failed") as failure:
        sglib.sweep(base | {"forcing": sglib.Forcing(heating=text)} for text in heatings)
    assert "runs[2] (forcing=Forcing(heating='log(0 - t)'" in str(failure.value)
    assert list(failure.value.failures) == [0, 2]
    (finished,) = failure.value.results
    assert list(finished.parameters["problem"]["forcing"]) == ["heating", "deformation"]


ENDLESS = RUN | {"steps": 10**6}


def test_a_run_that_kills_its_worker_is_named_and_the_others_go_on():
    deadly = RUN | {"n": 6, "term": lambda _: os.kill(os.getpid(), signal.SIGKILL)}
    with pytest.raises(RuntimeError, match=r"(?s)runs\[1\] .*out of memory.*SIGKILL") as failure:
        sglib.sweep([RUN, deadly, RUN | {"n": 5}], workers=1)
    assert list(failure.value.failures) == [1]
    assert len(failure.value.results) == 2


def test_a_users_own_error_comes_back_with_its_place():
    with pytest.raises(RuntimeError, match="(?s)line [0-9]+, in <lambda>.*ZeroDivisionError"):
        sglib.sweep([RUN | {"term": lambda _: 1 / 0}])


def bump(width):
    def density(X):
        return np.exp(-((X - 0.2) ** 2).sum(axis=1) / width)

    basin = sglib.Box([(-1, 1)] * 2)
    return sglib.Problem(t_end=0.2, density=density, basin=basin, normalise=True)


def test_a_run_with_a_function_is_never_taken_for_another(cache):
    wide, narrow = sglib.sweep({"case": bump(w), "parcels": 200, "steps": 1} for w in (1, 0.25))
    ratio = wide.diagnostics.covariance_xx[0] / narrow.diagnostics.covariance_xx[0]
    assert ratio == pytest.approx(4, rel=0.05)
    assert not list(cache.rglob("*.npz"))


def test_dask_gives_what_loky_does_and_goes_on_after_a_worker_is_killed(cache, tmp_path):
    from distributed import Client, LocalCluster

    def term(s):
        if not (tmp_path / "has died").exists():
            (tmp_path / "has died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return s.eps * s.psi * s.w * ufl.dx

    runs = [RUN, RUN | {"term": term}, {"case": bump(1), "parcels": 200, "steps": 1}]
    size = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": 0}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **size) as cluster,
        Client(cluster) as client,
    ):
        on_dask = sglib.sweep(runs, executor=client.get_executor())
        with pytest.raises(sglib.InputError, match="get_executor"):
            sglib.sweep(runs, executor=client)
    assert len(sglib.prune_store(True)) == 1
    for theirs, ours in zip(on_dask, sglib.sweep(runs), strict=True):
        assert_same_flow(theirs, ours, 1e-12)


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_sweep_that_is_ended_leaves_no_worker(ending):
    # A shell's background job ignores Ctrl-C, and its children inherit that.
    script = (
        "import signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import sglib\n"
        f"sglib.sweep([{ENDLESS}])\n"
    )
    sweep = psutil.Popen([sys.executable, "-c", script], env=child_environment())
    while not (workers := [p for p in sweep.children() if "popen_loky" in "".join(p.cmdline())]):
        assert sweep.poll() is None
        time.sleep(0.1)
    time.sleep(3)  # for the run to begin
    sweep.send_signal(ending)
    sweep.wait(60)
    (worker,) = workers
    with suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        worker.kill()
        pytest.fail("the worker went on")


def test_a_runs_warning_is_given_once_and_not_by_its_worker_too(cache, capfd):
    run = {"case": "eady", "parcels": 60, "steps": 3}
    with pytest.warns(sglib.ResolutionWarning) as caught:
        (result,) = sglib.sweep([run])
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert "Warning" not in capfd.readouterr().err
