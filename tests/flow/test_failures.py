"""One rank's failure ends them all, and nothing that is stored is lost by it."""

import json
from functools import cache

import numpy as np
import pytest
import ufl
from helpers import ORBITING, ROOT, SLICE, assert_same_flow, one_core, python, simulation

import sglib
from sglib.results import plots

# The function that raises, at which of its calls, and on which rank.
STAGES = {
    "set-up": ("flow.mesh.potential:MeshFlow.__init__", 1, 1),
    "first parcels": ("flow.mesh.parcels:place", 1, 0),
    "first solve": ("fem.equation:Equation.residual", 3, 1),
    "transport": ("flow.parcels:ParcelFlow.velocity", 7, 0),
    "potential": ("fem.solving:Solver.solve", 10, 1),
    "growth": ("model.settings:Settings.check_size", 2, 1),
    "diagnostics": ("flow.diagnostics:bounds", 3, 0),
    "callback": ("flow.mesh.potential:MeshFlow.function", 4, 1),
    "frame": ("results.paraview:Image.write", 3, 0),
    "checkpoint": ("flow.stepper:Stepper.shards", 3, 1),
    "gathering": ("flow.driver:Driver._result", 1, 1),
    "physical fields": ("results.result:Result.physical_grid", 1, 0),
    "result": ("results.result:Result.save", 1, 0),
}


@cache
def unbroken():
    return simulation(ORBITING).run()


@pytest.mark.parametrize("stage", STAGES)
def test_a_failure_on_one_rank_ends_both_and_leaves_a_folder_that_resumes(tmp_path, stage):
    way = "command" if list(STAGES).index(stage) % 2 == 0 else "library"
    script = ROOT / "tests" / "flow" / "failing_rank.py"
    process = python(script, tmp_path, ORBITING, *STAGES[stage], way, ranks=2)
    assert process.returncode == 1
    assert "injected in" in process.stderr
    assert_same_flow(simulation(ORBITING, out=tmp_path, resume=True).run(), unbroken(), 1e-7)


CAUGHT = """
import sglib
from mpi4py import MPI

run = sglib.Simulation(sglib.load_problem("vortex"), n=4, steps=2)
try:
    run.run(callback=lambda level: 1 / (MPI.COMM_WORLD.rank + level.step - 2))
except ZeroDivisionError:
    print(f"caught {run.stepper.step} {run.run().t}", flush=True)
"""


@pytest.mark.quick
def test_a_callback_that_fails_on_one_rank_raises_on_both_and_the_program_goes_on():
    assert python("-c", CAUGHT, ranks=2, check=True).stdout.count("caught 1 0.5") == 2


def test_a_sweep_hears_of_one_ranks_lack_of_memory(tmp_path, monkeypatch):
    def starved(s):
        from mpi4py import MPI

        from sglib import parallel

        parallel.PATIENCE = 2
        if MPI.COMM_WORLD.rank:
            raise MemoryError("starved")
        return s.psi * s.w * ufl.dx

    monkeypatch.setenv("SGLIB_CACHE", str(tmp_path))
    with one_core(), pytest.raises(RuntimeError, match="rank 1 failed alone.*starved"):
        sglib.sweep([{"case": "vortex", "n": 4, "steps": 1, "term": starved}], ranks=2)
    assert not list(tmp_path.rglob("*.npz"))


@pytest.mark.quick
def test_a_picture_that_fails_costs_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "summary", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="result is saved, but summary.png failed"):
        result = simulation(SLICE, out=tmp_path).run()
    assert_same_flow(sglib.load_result(tmp_path), result)
    assert (tmp_path / "physical.nc").exists()


@pytest.mark.quick
def test_any_flipped_bit_of_an_archives_directory_is_harmless_or_named(tmp_path):
    stored = ROOT / "tests" / "stored" / "1" / "result.npz"
    whole, wanted, refused = stored.read_bytes(), sglib.load_result(stored), 0
    entry = whole.rfind(b"PK\x01\x02")
    for byte, bit in np.ndindex(46, 2):
        data = bytearray(whole)
        data[entry + byte] ^= 1 << 3 * bit
        (tmp_path / "result.npz").write_bytes(data)
        try:
            assert_same_flow(sglib.load_result(tmp_path), wanted)
        except sglib.InputError:
            refused += 1
    assert refused > 30


BRICKS = """
import json, sys, warnings
import sglib
from mpi4py import MPI

file, case = sys.argv[1:]
del sys.argv[1:]
problem = sglib.load_problem(case, t_end=0.4)
result = sglib.Simulation(problem, gather="first").run()
MPI.COMM_WORLD.rank and MPI.COMM_WORLD.barrier()  # a subdomain would be written last
result.save(file)
MPI.COMM_WORLD.rank or MPI.COMM_WORLD.barrier()
readers = [
    lambda: result.physical_fields([[-0.7, 0]]),
    lambda: sglib.plots.summary(result),
    lambda: sglib.analysis.tabulate([result]),
    lambda: sglib.analysis.convexity(result.final),
    lambda: result.final.continued(result.final.psi.lattice.points),
]
refused = 0
for read in readers:
    try:
        read()
    except sglib.InputError as error:
        refused += "only its own subdomain" in str(error)
found = sglib.extrapolate(problem, [0.08, 0.04, 0.02], steps=2, gather="first").summary()["energy"]
seen = MPI.COMM_WORLD.gather([refused, "subdomain" in repr(result), found])
seen and print(json.dumps(seen))
"""


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
def test_a_subdomain_says_so_and_is_never_taken_for_the_whole(tmp_path):
    process = python("-c", BRICKS, tmp_path / "r.npz", ORBITING, ranks=2, check=True)
    problem = sglib.load_problem(ORBITING, t_end=0.4)
    energy = sglib.extrapolate(problem, [0.08, 0.04, 0.02], steps=2).summary()["energy"]
    energy = pytest.approx(energy, rel=1e-5)
    assert json.loads(process.stdout) == [[0, False, energy], [5, True, energy]]
    assert sglib.load_result(tmp_path / "r.npz").final.parcels.mass.sum() == pytest.approx(3)
