import pytest


@pytest.fixture
def tape():
    from pyadjoint import Tape, pause_annotation, set_working_tape

    with set_working_tape(Tape()) as tape:
        yield tape
        pause_annotation()
