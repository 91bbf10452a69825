import os

import pytest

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
