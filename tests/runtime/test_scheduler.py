"""Test the scheduler, which fills the lanes of compiled programs with runs."""

import signal
import threading

import jax
import numpy as np
import pytest

import lagjax
from lagjax._runtime import lanes
from lagjax._runtime.devices import machine
from lagjax.rules import Diminishing
from tests.conftest import compilations, on_a_cpu
from tests.instances import KINDS, small
from tests.sampling import sample, usually

ENDLESS = Diminishing(patience=1e9)


def quadratic(seed=0):
    return lagjax.generate("cp1", 9, seed=seed)


@usually("degree")
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("method", "batch"),
    [
        (
            "conflicts",
            [lagjax.generate("zhang2", 10 + seed % 4, seed=seed) for seed in range(sample(8, 20))],
        ),
        (
            "degree",
            [
                lagjax.generate("hamiltonian", n, seed=n)
                for n in (*range(sample(96, 90), 100), 12, 8)
            ],
        ),
        ("rlt", [lagjax.generate("cp3", 6 + seed % 4, seed=seed) for seed in range(10)]),
    ],
    ids=["conflicts", "degree", "rlt"],
)
@on_a_cpu
def test_a_batch_agrees_with_its_members_run_alone(method, batch):
    together = lagjax.bound(batch, method, threads=2)
    assert [result.instance for result in together] == [problem.name for problem in batch]
    for problem, result in zip(batch, together, strict=True):
        alone = lagjax.bound(problem, method)
        assert result.lower_bound == pytest.approx(alone.lower_bound, rel=1e-4)
        assert len(result.history) == result.iterations
    for again, result in zip(lagjax.bound(batch, method, threads=2), together, strict=True):
        assert np.array_equal(again.history, result.history)


def test_one_bad_member_does_not_stop_a_mixed_batch(tmp_path):
    good = [small(kind, 1) for kind in KINDS]
    results = lagjax.bound([good[0], tmp_path / "absent.gcc", good[1], 7, good[2]], iterations=50)
    assert [result.problem for result in results] == ["mstcc", None, "qmstp", None, "dcmst"]
    assert [result.status == "error" for result in results] == [False, True, False, True, False]
    assert "no such file" in results[1].message
    statuses = [result.status == "error" for result in lagjax.bound(good, "rlt", iterations=5)]
    assert statuses == [True, False, True]


def test_a_second_instance_or_setting_does_not_recompile(unstored):
    with compilations() as first:
        lagjax.bound(lagjax.generate("zhang1", 40), "conflicts", "deflected", iterations=5)
    with compilations() as second:
        other = lagjax.generate("zhang1", 37, seed=1)
        result = lagjax.bound(other, "conflicts", "deflected:factor=0.5", iterations=70)
    assert len(first) == 1 and not second and result.compile_seconds == 0


def test_limits_set_the_status():
    counted = lagjax.bound(quadratic(), "rlt", ENDLESS, iterations=1500)
    assert (counted.status, counted.iterations) == ("iteration_limit", 1500)
    timed = lagjax.bound(quadratic(), "rlt", ENDLESS, time_limit=0.05)
    assert timed.status == "time_limit" and timed.lower_bound is not None
    early = lagjax.bound(quadratic(), "rlt", iterations=10**6)
    assert early.status == "converged" and early.iterations < 10**6


@pytest.mark.parametrize(("family", "method"), [("cp1", "rlt"), ("zhang2", "conflicts")])
def test_a_warm_start_resumes_at_the_earlier_bound(family, method):
    problem = lagjax.generate(family, 10)
    first = lagjax.bound(problem, method, iterations=30)
    second = lagjax.bound(problem, method, iterations=200, warm_start=first)
    assert first.history[0] < 0.99 * first.lower_bound
    assert second.history[0] == pytest.approx(first.lower_bound, rel=1e-5)
    assert second.lower_bound >= first.lower_bound * (1 - 1e-6)
    assert "does not fit" in lagjax.bound(problem, method, warm_start=np.zeros(3)).message


@on_a_cpu
def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    advance, sent = lanes.Lanes.advance, []

    def advance_then_interrupt(self):
        advance(self)
        if not sent:
            sent.append(signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))

    monkeypatch.setattr(lanes.Lanes, "advance", advance_then_interrupt)
    results = lagjax.bound([quadratic(0), quadratic(1)], "rlt", ENDLESS, threads=1)
    assert [result.status for result in results] == ["interrupted"] * 2
    assert 0 < results[0].lower_bound <= results[0].upper_bound
    assert results[1].iterations == 0 and 0 < results[1].lower_bound < results[0].upper_bound


def test_a_device_that_fails_ends_its_runs_and_no_others(monkeypatch):
    class Poisoned:
        def __array__(self, *_, **__):
            raise RuntimeError("out of device memory")

    def failing(inputs, state, count):
        return jax.tree.map(lambda _: Poisoned(), (state, 0))

    advance = lanes.Lanes.advance

    def advance_or_fail(self):
        with monkeypatch.context() as patch:
            if self.runs.tasks[0].bounds.method == "rlt" and self.runs.bounds.iterations[0]:
                patch.setattr(self.program, "executable", failing)
            advance(self)

    monkeypatch.setattr(lanes.Lanes, "advance", advance_or_fail)
    batch = [quadratic(), lagjax.generate("hamiltonian", 12)]
    failed, other = lagjax.bound(batch, rule=ENDLESS, iterations=1500, threads=1)
    assert failed.status == "error" and "out of device memory" in failed.message
    assert other.status != "error" and other.lower_bound > 0


def test_lanes_stay_within_the_memory_budget():
    hardware = machine("cpu", threads=2, memory=0.1)
    assert hardware.layout(1000, 1000, False).width > hardware.layout(1000, 20_000, False).width
    assert 2 * hardware.layout(1000, 20_000, False).width * 20_000 <= hardware.memory
    batch = [quadratic(seed) for seed in range(3)]
    results = lagjax.bound(batch, "rlt", iterations=5, memory=0.001)
    assert all(result.iterations == 5 for result in results)


def test_progress_goes_to_standard_error(capsys):
    lagjax.bound(quadratic(), "rlt", iterations=10, progress=True)
    printed = capsys.readouterr()
    assert printed.out == "" and "1 of 1" in printed.err


def test_no_global_jax_setting_changes():
    before = dict(jax.config.values)
    lagjax.bound(quadratic(), "rlt", iterations=10, dtype="float64")
    assert dict(jax.config.values) == before and jax.numpy.zeros(1).dtype == np.float32


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "simplex"}, "unknown method 'simplex'; choose from"),
        ({"iterations": 0}, "iterations must be"),
        ({"time_limit": float("nan")}, "time_limit must be"),
        ({"dtype": "float16"}, "unknown dtype"),
        ({"device": "tpu"}, "no device 'tpu'; JAX sees"),
        ({"upper_bound": [1, 2]}, "2 entries for 1 instances"),
    ],
)
def test_a_wrong_call_names_the_cause(options, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.bound(quadratic(), **options)
