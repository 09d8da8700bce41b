import pytest

from lagjax._util.stack_room import with_room

resource = pytest.importorskip("resource")


def page_faults():
    return resource.getrusage(getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)).ru_minflt


def faults_of_a_loop(depth):
    if depth:
        return faults_of_a_loop(depth - 1)
    before = page_faults()
    for _ in range(500):
        page_faults()
    return page_faults() - before


def test_calls_map_no_memory_at_any_depth():
    """Without the room, each of the 500 calls takes a new page at some depth."""
    assert with_room(lambda: max(map(faults_of_a_loop, range(400)))) < 100
