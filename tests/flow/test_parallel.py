import json
import re

import numpy as np
import pytest
from helpers import (
    EXAMPLES,
    ORBITING,
    ROOT,
    SLICE,
    assert_same_flow,
    frame_arrays,
    one_core,
    python,
    simulation,
)

import sglib
from sglib import analysis

RUNS = [
    # Paths in the first run cross several cells, far beyond the halo.
    {"case": "vortex", "n": 24, "steps": 2, "t_end": 1.2, "scheme": "second-order"},
    {"case": "test2", "n": 12, "steps": 8, "formulation": "argyris", "quadrature_degree": 12},
    {"case": "test2", "n": 8, "steps": 4, "transfer": "interpolate"},
    {"case": "ellipse", "n": 12, "steps": 4, "t_end": 0.4, "eps": 0.01, "transfer": "bounded"},
    {
        "case": EXAMPLES / "triangle.toml",
        "transfer": "project",
        "n": 12,
        "steps": 4,
        "t_end": 0.4,
        "eps": 0.02,
    },
    {"case": "vortex3d", "n": 3, "steps": 2, "scheme": "second-order"},
    {"case": "test3-paper", "n": 12, "steps": 4, "boundary": "dirichlet"},
    {"case": "test2", "n": 6, "steps": 4, "boundary": "dirichlet", "formulation": "argyris"},
    {"case": "vortex3d", "n": 3, "steps": 2, "boundary": "dirichlet"},
    {"case": "vortex3d", "n": (5, 4, 6), "steps": 2, "t_end": 0.05, "boundary": "dirichlet"},
    {"case": EXAMPLES / "stratified.toml", "n": 5, "steps": 2, "t_end": 0.2},
    {"case": ORBITING, "n": (6, 8)},
    {"case": SLICE, "formulation": "argyris"},
    {"case": SLICE, "transfer": "project"},
    {"case": ORBITING, "formulation": "argyris", "scheme": "second-order", "steps": 16},
    {
        "case": EXAMPLES / "stratified.toml",
        "n": 3,
        "steps": 2,
        "t_end": 0.2,
        "eps": 0.05,
        "transfer": "parcels",
    },
]


def test_two_ranks_compute_what_one_does(tmp_path, monkeypatch):
    monkeypatch.setenv("SGLIB_CACHE", str(tmp_path))
    with one_core():
        results = sglib.sweep(RUNS, ranks=2)
    for run, two in zip(RUNS, results, strict=True):
        options = {name: value for name, value in run.items() if name != "case"}
        one = sglib.Simulation(sglib.load_problem(run["case"]), **options).run()
        for result in (one, two):
            result.diagnostics.fillna(0, inplace=True)  # Test 2 starts with no centre of mass
        assert_same_flow(one, two, 1e-7)
        for norm in analysis.NORMS if one.errors else ():
            assert two.errors[norm] == pytest.approx(one.errors[norm], rel=1e-6)


GRADIENT = """
import sys, json
options = json.loads(sys.argv.pop())
sys.path += [sys.argv[1], sys.argv.pop() + "/flow"]
from test_run_gradients import Experiment
experiment = Experiment(**options)
experiment.record(experiment.alpha0)
field = experiment.run.field(experiment.reduced.derivative()[0].riesz_representation("l2"))
if experiment.run.mesh.comm.rank == 0:
    print(json.dumps([experiment.by_eps, *field.values]))
"""


@pytest.mark.parametrize(
    "options", [{"case": "vortex", "scheme": "second-order"}, {"case": str(ORBITING), "t_end": 0.4}]
)
def test_two_ranks_give_the_same_gradient(options):
    arguments = "-c", GRADIENT, ROOT / "tests", json.dumps(options)
    one, two = (python(*arguments, ranks=ranks, check=True) for ranks in (1, 2))
    one, two = (np.array(json.loads(process.stdout)) for process in (one, two))
    np.testing.assert_allclose(two, one, rtol=1e-6, atol=1e-6 * np.abs(one[1:]).max())


@pytest.mark.parametrize(
    ("case", "name", "first", "second"),
    [("vortex", "mixed2", 1, 2), ("vortex", "argyris", 2, 1), (str(ORBITING), "mixed2", 2, 1)],
    ids=lambda value: str(value).split("/")[-1],
)
def test_a_run_resumes_on_another_number_of_ranks(tmp_path, case, name, first, second):
    options = {"case": case, "n": 6, "steps": 8, "scheme": "second-order", **analysis.element(name)}
    script = ROOT / "tests" / "flow" / "interrupted_run.py", tmp_path, json.dumps(options)
    assert python(*script, "step 5", ranks=first).returncode
    assert python(*script, "never", ranks=second, check=True).stdout.split() == ["4"]
    assert_same_flow(
        sglib.load_result(tmp_path),
        simulation(case, name, n=6, steps=8, scheme="second-order").run(),
    )


@pytest.mark.quick
def test_the_command_speaks_once():
    solved = python(
        "-m", "sglib", "solve", "vortex", "--n", 4, "--steps", 2, "--json", ranks=2, check=True
    )
    assert json.loads(solved.stdout)["t"] == 0.5
    refused = python("-m", "sglib", "solve", "vortex", "--n", 0, ranks=2)
    assert (refused.returncode, refused.stderr.count("sglib: error")) == (2, 1)


LATE = """
import os, sys, time
from sglib.cli import main

if os.environ["OMPI_COMM_WORLD_RANK"] == "0":
    time.sleep(3)
sys.exit(main())
"""


@pytest.mark.parametrize("flag", ["--n", "--no-such-flag"])
def test_bad_input_is_named_though_the_first_rank_starts_late(flag):
    refused = python("-c", LATE, "solve", "vortex", flag, 0, ranks=2)
    assert (refused.returncode, refused.stderr.count("sglib: error")) == (2, 1)


UNSEEN = """
import os, sys
from sglib.cli import main
from sglib import parallel

parallel.PATIENCE = 1
os.chdir(sys.argv[1 + int(os.environ["OMPI_COMM_WORLD_RANK"])])
sys.exit(main(["solve", "patch.toml"]))
"""


def test_a_file_that_one_rank_cannot_see_is_named(tmp_path):
    refused = python("-c", UNSEEN, EXAMPLES, tmp_path, ranks=2)
    assert refused.returncode == 2
    assert re.search("sglib: error: .*patch.toml", refused.stderr)


HOLDING = """
from sglib.flow.diagnostics import Diagnostics
import sys, json
import sglib
from sglib import shards
from sglib.flow.driver import Driver
from sglib.results import lattice

folder, case, options = sys.argv[1:]
del sys.argv[1:]
gather, nodes = shards.Shards.gather, lattice.Lattice.points.func


def own_rows(self, to="all"):
    assert to == "none" or finished, "a whole array was gathered in the time loop"
    return gather(self, to)


def own_nodes(self):
    assert finished or self.size < 0.7 * run.stepper.flow.alpha_nodes.lattice.size
    return nodes(self)


def result_of(*given):
    global finished
    finished = True
    return result(*given)


def first_wind(self):  # before the first step, it gathers what the result will
    global finished
    finished = True
    check(self)
    finished = False


check, Diagnostics._check_first_wind = Diagnostics._check_first_wind, first_wind
result, Driver._result = Driver._result, result_of
finished, shards.Shards.gather, lattice.Lattice.points = False, own_rows, property(own_nodes)
run = sglib.Simulation(sglib.load_problem(case), out=folder, gather="first", **json.loads(options))
final = run.run().final
assert final.whole == (run.mesh.comm.rank == 0)
"""


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("case", "options"),
    [
        (EXAMPLES / "stratified.toml", {"n": 5, "steps": 2, "t_end": 0.2}),
        (ORBITING, {"n": 6}),
        (SLICE, {}),
    ],
    ids=["3-D", "growing", "periodic"],
)
def test_three_ranks_write_one_ranks_files_and_never_hold_a_whole_field(tmp_path, case, options):
    one, three = tmp_path / "one", tmp_path / "three"
    sglib.Simulation(sglib.load_problem(case), out=one, **options).run()
    process = python("-m", "mpi4py", "-c", HOLDING, three, case, json.dumps(options), ranks=3)
    assert process.returncode == 0, process.stderr
    assert_same_flow(sglib.load_result(one), sglib.load_result(three), 1e-6)
    frames = sorted(path.relative_to(one) for path in one.glob("frames/*"))
    assert frames == sorted(path.relative_to(three) for path in three.glob("frames/*"))
    pairs = [(frame_arrays(one / name), frame_arrays(three / name)) for name in frames[-2:]]
    pairs.append((np.load(one / "checkpoint.npz"), np.load(three / "checkpoint.npz")))
    for ours, theirs in pairs:
        for name in ours:
            if ours[name].dtype.kind in "fi":
                np.testing.assert_allclose(theirs[name], ours[name], atol=1e-5, err_msg=name)
