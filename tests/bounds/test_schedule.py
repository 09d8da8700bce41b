"""How the default method shares its time."""

import math

import lagjax
from lagjax._api import links
from lagjax._bounds.schedule import Trial, default_chain, resumed_link


def conflicted(conflicts):
    return lagjax.generate("carrabs", 20, edges=60, conflicts=conflicts, seed=0)


def test_every_method_gets_a_trial_however_dense_the_conflicts():
    sparse, dense = (default_chain(conflicted(count), 50) for count in (20, 600))
    assert sparse == dense and [link.method for link in dense] == ["cuts", "ld", "sdp"]


def test_cuts_gets_all_the_time_when_there_is_too_little_for_the_others():
    (link,) = default_chain(conflicted(200), 0.001)
    assert (link.method, link.share) == ("cuts", 1)


def test_the_trial_that_will_lead_resumes():
    ahead = Trial("cuts", 100, 1, 2, False)
    climbing = Trial("ld", 98, 10, 2, False)
    assert resumed_link([ahead, climbing], 30).method == "ld"
    assert resumed_link([ahead, climbing._replace(is_finished=True)], 30).method == "cuts"
    assert resumed_link([ahead, climbing], 1) is None


def test_sdp_yields_to_a_rival_that_it_cannot_reach(monkeypatch):
    problem = conflicted(250)
    alone = lagjax.bound(problem, "sdp", preprocess=False, heuristic=False)
    monkeypatch.setattr(links, "default_chain", lambda *_: default_chain(problem, 50)[-1:])
    monkeypatch.setattr(links, "_rival", lambda case: 10 * alone.lower_bound)
    behind = lagjax.bound(problem, preprocess=False, heuristic=False)
    assert behind.iterations < alone.iterations and math.isfinite(behind.lower_bound)


def test_the_default_finds_a_tree_that_one_repair_misses():
    problem = lagjax.generate("carrabs", 30, edges=110, conflicts=700, seed=1)
    assert lagjax.bound(problem, "cuts", iterations=500).upper_bound is None
    assert lagjax.bound(problem, time_limit=8).gap < 0.3
