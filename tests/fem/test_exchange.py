from pathlib import Path

import pytest
from helpers import python


@pytest.mark.parametrize("ranks", [pytest.param(3, marks=pytest.mark.quick), 4])
def test_points_reach_their_owners_and_a_failed_write_stops_every_rank(ranks):
    process = python("-m", "mpi4py", Path(__file__).with_name("on_many_ranks.py"), ranks=ranks)
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("full") == ranks
