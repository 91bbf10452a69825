"""Threads change no result, and take only the cores that are free."""

import numpy as np
import pytest
from helpers import simulation

import sglib
from sglib.model import machine

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")]


@pytest.mark.parametrize("case", ["eady", "ellipse", "cyclone"])
def test_any_number_of_threads_gives_the_very_same_flow(case):
    problem = sglib.load_problem(case, eps=0, t_end=0.4)
    one, three = (
        sglib.Simulation(problem, parcels=1500, steps=2, threads=count).run() for count in (1, 3)
    )
    np.testing.assert_array_equal(three.final.parcels.x, one.final.parcels.x)
    assert three.parameters == one.parameters  # so the store and a restart ignore them


def test_the_default_is_the_free_cores(monkeypatch):
    def threads(**options):
        run = sglib.Simulation(sglib.load_problem("ellipse", eps=0), parcels=50, **options)
        return run.stepper.flow.kernel.threads

    monkeypatch.setattr(machine, "cores", lambda: 6)
    monkeypatch.setattr(machine, "_limit_files", lambda *_: [])
    monkeypatch.delenv("SGLIB_CORES", raising=False)
    assert threads() == 6
    monkeypatch.setenv("SGLIB_CORES", "1")
    assert (threads(), threads(threads=4)) == (1, 4)


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, 6),
        ({"cpu.cfs_quota_us": "300000\n", "cpu.cfs_period_us": "100000\n"}, 3),
        ({"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}, 6),
    ],
)
def test_a_containers_quota_limits_them(files, free, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "cores", lambda: 6)
    monkeypatch.setattr(machine, "_limit_files", lambda _, *names: [tmp_path / n for n in names])
    monkeypatch.delenv("SGLIB_CORES", raising=False)
    assert machine.free_cores() == free


def test_threads_are_used_or_refused():
    with pytest.raises(sglib.InputError, match="threads must be"):
        sglib.Simulation(sglib.load_problem("ellipse", eps=0), threads=0)
    with pytest.raises(sglib.InputError, match="threads cannot be used"):
        simulation("vortex", n=2, threads=2)
