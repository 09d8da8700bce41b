"""How the default method shares its time."""

import lagjax
from lagjax._bounds.schedule import default_chain


def conflicted(conflicts):
    return lagjax.generate("carrabs", 100, edges=400, conflicts=conflicts, seed=0)


def test_denser_conflicts_leave_more_of_the_time_to_sdp():
    moderate, dense = default_chain(conflicted(3000), 50), default_chain(conflicted(6000), 50)
    assert [link.method for link in moderate] == [link.method for link in dense] == ["cuts", "sdp"]
    assert dense[0].share < moderate[0].share


def test_cuts_gets_all_the_time_when_there_is_too_little_for_sdp():
    assert [(link.method, link.share) for link in default_chain(conflicted(6000), 0.1)] == [
        ("cuts", 1)
    ]
