import os
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Tests and notebooks compute their runs anew, whatever the user has stored.
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ |= {"SGLIB_CACHE": cache.name, "SGLIB_PROGRESS": "0"}
    os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # pytest's flags are not PETSc's


@pytest.fixture
def tape():
    from pyadjoint import Tape, pause_annotation, set_working_tape

    with set_working_tape(Tape()) as tape:
        yield tape
        pause_annotation()
