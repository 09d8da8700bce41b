"""How the default method shares its time."""

import lagjax
from lagjax._portfolio import legs


def conflicted(conflicts):
    return lagjax.generate("carrabs", 100, edges=400, conflicts=conflicts, seed=0)


def test_denser_conflicts_leave_more_of_the_time_to_sdp():
    moderate, dense = legs(conflicted(3000), 50), legs(conflicted(6000), 50)
    assert [leg.method for leg in moderate] == [leg.method for leg in dense] == ["cuts", "sdp"]
    assert dense[0].share < moderate[0].share


def test_cuts_gets_all_the_time_when_there_is_too_little_for_sdp():
    assert [(leg.method, leg.share) for leg in legs(conflicted(6000), 0.1)] == [("cuts", 1)]
