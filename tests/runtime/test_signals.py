"""Test that no run is lost to Ctrl-C, SIGTERM or SIGHUP."""

import gc
import json
import logging
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import networkx as nx
import numpy as np
import pytest

import lagjax
from subproblems.kstab import Oracle
from tests.conftest import ROOT
from tests.sampling import usually

ENDLESS = {"rule": "momentum:tolerance=0,cycle=1e7", "iterations": 10**9}
QUADRATIC = ROOT / "examples/quadratic.dat"


def press():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@contextmanager
def at_step(words, action, number=1):
    """Act when lagjax logs these words for that time."""
    seen = []

    class Listener(logging.Handler):
        def emit(self, record):
            seen.extend([record] * (words in record.getMessage()))
            if words in record.getMessage() and len(seen) == number:
                action()

    logger = logging.getLogger("lagjax")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(listener := Listener())
    try:
        yield
    finally:
        logger.removeHandler(listener)
        logger.setLevel(level)


def test_ctrl_c_inside_a_callback_of_an_import_is_heard(python):
    code = """
import gc, signal, sys, lagjax
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(*_):
    gc.callbacks.remove(press)
    signal.raise_signal(signal.SIGINT)
gc.collect()
gc.callbacks.append(press)
try:
    lagjax.bound("examples/degrees.txt")
except KeyboardInterrupt:
    print("raised")
"""
    assert python("-c", code).stdout == "raised\n"


def test_ctrl_c_inside_a_callback_of_a_run_is_heard():

    def dropped(*_):
        gc.callbacks.remove(dropped)
        signal.raise_signal(signal.SIGINT)

    def own_handler(*_):
        gc.callbacks.append(dropped)
        gc.collect()

    usual = signal.signal(signal.SIGUSR1, own_handler)
    main = threading.main_thread().ident
    with at_step("bounding by", lambda: signal.pthread_kill(main, signal.SIGUSR1)):
        result = lagjax.bound(QUADRATIC, "rlt", **ENDLESS)
    signal.signal(signal.SIGUSR1, usual)
    assert result.status == "interrupted" and result.lower_bound > 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_loop_of_calls_stops_and_keeps_its_results():
    results = []
    with at_step("bounding by", press), pytest.raises(KeyboardInterrupt, match="previous call"):
        for _ in range(3):
            results.append(lagjax.bound(QUADRATIC, "rlt", **ENDLESS))
    assert [result.status for result in results] == ["interrupted"]


def test_a_call_on_another_line_runs_as_usual():
    with at_step("bounding by", press):
        first = lagjax.bound(QUADRATIC, "rlt", **ENDLESS)
    assert lagjax.bound(QUADRATIC, "rlt", iterations=5).lower_bound >= first.lower_bound


def test_ctrl_c_inside_scip_raises_and_leaves_the_oracle_usable():
    oracle = Oracle(300, list(nx.gnm_random_graph(300, 2500, seed=1).edges), 62, easy=False)
    costs = np.random.default_rng(0).integers(1, 100, 300)
    oracle.solve(costs, time_limit=0.5)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, press).start()
        oracle.solve(costs)
    assert oracle.solve(costs, time_limit=0.2).bound >= np.sort(costs)[:62].sum()


FOREVER = "--rule", ENDLESS["rule"], "--iterations", "1000000000"


@usually("arguments0-c.npz-SIGTERM")
@pytest.mark.parametrize(
    ("arguments", "saved", "name"),
    [
        (["bound", *FOREVER, "--certificate"], "c.npz", "SIGTERM"),
        (["solve", "--method", "branch-and-bound:bound=rlt", "-o"], "tree.csv", "SIGTERM"),
        (["solve", "--method", "branch-and-bound:bound=rlt", "-o"], "tree.csv", "SIGHUP"),
        (["sweep", *FOREVER, "-o"], "runs.csv", "SIGTERM"),
    ],
)
def test_a_signal_to_end_saves_what_ctrl_c_does(arguments, saved, name, tmp_path, environment):
    problem = lagjax.generate("cp2", 16)
    lagjax.write(problem, tmp_path / "q.json")
    command = [sys.executable, "-m", "lagjax", *arguments, saved, "q.json", "--json", "-v"]
    if arguments[0] == "solve":
        lagjax.solve(problem, "heuristic", gap=1).save(tmp_path / "first.json")
        command += ["--start", "first.json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as process:
        next(line for line in process.stderr if "ing by" in line)
        for _ in range(2):
            process.send_signal(getattr(signal, name))
        printed, _ = process.communicate(timeout=120)
    assert json.loads(printed)["status"] == "interrupted" and (tmp_path / saved).stat().st_size


def interrupted_sweep(rules, after, **options):
    problems = [lagjax.generate("cp2", 8, seed=seed) for seed in range(2)]
    resumed = threading.Event()

    def press_and_wait():
        press()
        resumed.wait(0.5)

    with at_step("with the bounds", press_and_wait, after):
        return lagjax.sweep(problems, rules, "rlt", threads=1, **options)


def test_an_interrupted_sweep_ranks_only_what_ran(tmp_path):
    table = interrupted_sweep(["momentum", "volume"], 2, iterations=20)
    assert table.interrupted and "interrupted" in repr(table)
    assert [(row["rule"], row["instances"]) for row in table.ranking()] == [("momentum", 2)]
    assert [row["gap_to_best"] for row in table if row["rule"] == "volume"] == [None, None]
    table.save(tmp_path / "report.html")
    assert "interrupted after 2 of 4 runs" in (tmp_path / "report.html").read_text()


def test_interrupted_halving_ranks_the_last_whole_round():
    table = interrupted_sweep("momentum:size=0.01..9/8", 17, iterations=100, halving=True)
    assert table.interrupted and {row["rounds"] for row in table.ranking()} == {1}
    assert len(table.ranking()) == 8
