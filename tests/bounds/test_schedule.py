"""Test how the default method shares its time."""

import math

import numpy as np
import pytest

import lagjax
from lagjax._api import stages
from lagjax._bounds import methods
from lagjax._bounds.methods import Stage, StageProgress, resumed_stage
from lagjax._bounds.so_far import Bounds
from lagjax._runtime import scheduler
from lagjax._runtime.scheduler import compile_ahead
from tests.instances import model_of
from tests.proofs.test_certificates import forge
from tests.sampling import only_thorough, usually


def default_schedule(problem, seconds):
    return methods.default_schedule(model_of(problem), seconds)


def conflicted(conflicts):
    return lagjax.generate("carrabs", 20, edges=60, conflicts=conflicts, seed=0)


def test_crowded_conflicts_leave_more_of_the_time_to_sdp():
    sparse, dense = (default_schedule(conflicted(count), 50) for count in (20, 600))
    assert [stage.method for stage in sparse] == [each.method for each in dense] == ["cuts", "sdp"]
    assert sparse[0].share > 5 * dense[0].share > 0


def test_cuts_gets_all_the_time_when_there_is_too_little_for_the_others():
    (stage,) = default_schedule(conflicted(200), 0.001)
    assert (stage.method, stage.share) == ("cuts", 1)


def test_a_short_limit_gives_the_linear_bound_a_larger_share():
    limits = 2, 10, 600, math.inf
    shares = [default_schedule(conflicted(200), seconds)[0].share for seconds in limits]
    assert 0.5 > shares[0] > shares[1] > shares[2] == shares[3] > 0


def test_the_stage_that_will_lead_resumes():
    ahead = StageProgress("cuts", 100, 1, 2, False)
    climbing = StageProgress("ld", 98, 10, 2, False)
    assert resumed_stage([ahead, climbing], 30)[0].method == "ld"
    assert resumed_stage([ahead, climbing._replace(is_finished=True)], 30)[0].method == "cuts"
    assert resumed_stage([ahead, climbing], 1) == []


def test_a_climb_towards_a_known_bound_promises_nothing():
    so_far = Bounds(
        lower_bound=98, history=np.array([50, 50, 60, 98]), status="time_limit", seconds=2
    )
    assert StageProgress.of("ld", so_far, Bounds()).forecast(30) > 120
    assert StageProgress.of("ld", so_far, Bounds(lower_bound=100)).forecast(30) == 98


@only_thorough
def test_sdp_yields_to_a_rival_that_it_cannot_reach(monkeypatch):
    problem = conflicted(250)
    alone = lagjax.bound(problem, "sdp", preprocess=False, heuristic=False)
    both = [Stage("cuts", iterations=1), Stage("sdp", yields=True)]
    monkeypatch.setattr(stages, "default_schedule", lambda *_: both)
    monkeypatch.setattr(stages, "resumed_stage", lambda *_: [])
    monkeypatch.setattr(StageProgress, "forecast", lambda *_: 10 * alone.lower_bound)
    behind = lagjax.bound(problem, preprocess=False, heuristic=False)
    assert behind.iterations < alone.iterations and math.isfinite(behind.lower_bound)


@usually("limits-conflicts-True")
@pytest.mark.parametrize(
    ("family", "must_search"),
    [("zhang1", False), ("limits-conflicts", False), ("limits-conflicts", True)],
)
def test_edges_fixed_by_reduced_cost_are_in_the_certificate(family, must_search, tmp_path):
    path = tmp_path / "c.npz"
    problems = (
        lagjax.generate(family, 20, edges=70, conflicts=170, seed=seed) for seed in range(30)
    )
    results = (lagjax.bound(problem, time_limit=20) for problem in problems)
    screened = (each for each in results if each._presolved and each._presolved.screen)
    result = next(each for each in screened if each._proof_log or not must_search)
    problem = result._source
    assert result.lower_bound <= lagjax.solve(problem).upper_bound
    result.save_certificate(path)
    assert lagjax.verify(problem, path)["lower_bound"] == result.lower_bound
    for start in (result, path):
        again = lagjax.bound(problem, warm_start=start, iterations=5)
        again.save_certificate(tmp_path / "again.npz")
        assert lagjax.verify(problem, tmp_path / "again.npz")["lower_bound"] == again.lower_bound
        assert again.lower_bound >= result.lower_bound - 1e-6

    forge(path, True, screened=lambda edges: np.union1d(edges, np.arange(12)))
    with pytest.raises(lagjax.InputError, match="verification failed"):
        lagjax.verify(problem, path)
    assert "leaves out a useful edge" in lagjax.bound(problem, warm_start=path).message


def test_a_stage_that_could_not_pay_is_left_out(monkeypatch):
    monkeypatch.setattr("subproblems.support.pace.here", lambda seconds: seconds)
    problem = lagjax.generate("zhang1", 200, edges=800, conflicts=4000, seed=0)
    schedules = ([stage.method for stage in default_schedule(problem, limit)] for limit in (3, 10))
    assert list(schedules) == [["cuts"], ["cuts", "sdp"]]
    large = lagjax.generate("zhang1", 1000, edges=4000, conflicts=4000, seed=0)
    assert [stage.method for stage in default_schedule(large, 500)] == ["cuts", "ld"]


@only_thorough
@pytest.mark.parametrize("threads", [1, 2])
def test_a_spare_core_compiles_only_programs_that_then_run(threads, monkeypatch):
    ahead, ran = [], set()
    advance = scheduler.Lanes.advance

    def noting(task, machine, stop):
        ahead.append(scheduler._groups({0: task}, machine)[0].program)
        compile_ahead(task, machine, stop)

    monkeypatch.setattr(stages, "compile_ahead", noting)
    monkeypatch.setattr(scheduler, "compile_ahead", noting)
    monkeypatch.setattr(
        scheduler.Lanes, "advance", lambda lanes: ran.add(id(lanes.program)) or advance(lanes)
    )
    monkeypatch.setattr(stages, "branching_method", lambda *_: None)
    problem = lagjax.generate("carrabs", 16, edges=120, conflicts=2400, seed=0)
    result = lagjax.bound(problem, time_limit=2, preprocess=False, threads=threads)
    assert result.status != "error" and bool(ahead) == (threads > 1)
    assert {id(program) for program in ahead} <= ran
