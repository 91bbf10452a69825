import os
import subprocess
import sys

import pytest

from sglib.model import machine
from sglib.model.machine import machines

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 1),
        ({"OMPI_COMM_WORLD_SIZE": "256", "OMPI_COMM_WORLD_LOCAL_SIZE": "64"}, 4),
        ({"PMI_SIZE": "6", "MPI_LOCALNRANKS": "4"}, 1.5),
        ({"PMI_SIZE": "256", "SLURM_STEP_NUM_NODES": "4"}, 4),
        ({"PMI_SIZE": "6", "MPI_LOCALNRANKS": "0", "SLURM_STEP_NUM_NODES": "2(x3)"}, 1),
    ],
)
def test_the_launcher_says_how_many_machines_share_a_run(monkeypatch, variables, count):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        assert machines() == count


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 1),
        ({"OMPI_COMM_WORLD_SIZE": "2", "SLURM_STEP_NUM_TASKS": "1"}, 2),
        ({"PMI_SIZE": "6"}, 6),
        ({"SLURM_STEP_NUM_TASKS": "256"}, 256),
        ({"SLURM_NTASKS": "256"}, 1),  # the job's own script is one process
    ],
)
def test_the_launcher_says_how_many_ranks_it_has_started(monkeypatch, variables, count):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        assert machine.ranks() == count


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 10**9}),
        ("0::/job/step", {"job/memory.max": 10**9, "job/step/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": 2 * 10**9, "job/step/memory.max": 10**9}),
        ("5:cpu:/a\n4:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 10**9}),
        ("4:memory:/docker/as/the/host/sees/it", {"memory/memory.limit_in_bytes": 10**9}),
    ],
)
def test_the_least_limit_of_any_control_group_counts(tmp_path, monkeypatch, groups, files):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "Path", lambda path: tmp_path / path.lstrip("/"))
    assert machine.machine_memory() == 1e9
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    assert machine.machine_memory() == 2**29


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_shells_limit_refuses_a_run_that_would_pass_it(flag):
    command = f'ulimit {flag} 2000000; "$0" -m sglib solve ellipse --eps 0 --parcels 1000000'
    process = subprocess.run(
        ["bash", "-c", command, sys.executable], capture_output=True, text=True
    )
    assert process.returncode == 2
    assert "needs about 3 GB of memory and the machine has 2 GB" in process.stderr


def test_each_rank_has_that_limit_to_itself(monkeypatch):
    monkeypatch.setattr(machine.resource, "getrlimit", lambda kind: (10**8, 10**9))
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", "4")
    assert machine.machine_memory() == 4e8
