"""Test the commands as a user runs them: their output, their files and their exit status."""

import json
import math
import signal
import subprocess
import sys

import pytest

import lagjax
from lagjax._util.display import shown
from tests.conftest import ROOT, USUAL_FLAGS
from tests.sampling import sample, usually

KEYS = {"instance", "problem", "method", "rule", "status", "lower_bound", "upper_bound"}
KEYS |= {"solution", "iterations", "seconds", "compile_seconds"}


def records(process):
    return [json.loads(line) for line in process.stdout.splitlines()]


def test_json_has_a_line_for_each_file_and_a_failure_sets_the_exit_status(cli, tmp_path):
    (tmp_path / "broken.gcc").write_text("3\n3\n0\n0 1 x\n1 2 1\n0 2 1\n")
    process = cli("bound", tmp_path / "broken.gcc", "examples/degrees.txt", "--json")
    broken, good = records(process)
    assert process.returncode == 1 and broken.keys() >= KEYS and good.keys() >= KEYS
    assert broken["status"] == "error" and "broken.gcc:4:" in broken["message"]
    assert process.stderr == f"lagjax: {broken['message']}\n"
    assert good["lower_bound"] == lagjax.bound(ROOT / "examples/degrees.txt").lower_bound


def test_people_get_a_table(cli):
    process = cli("bound", "examples/degrees.txt", "--iterations", 3)
    header, row = process.stdout.splitlines()
    assert (process.returncode, process.stderr) == (0, "")
    assert "lower bound" in header and row.split()[:3] == ["degrees", "degree", "iteration_limit"]


@usually("wrong0")
@pytest.mark.parametrize("wrong", [("--method", "simplex"), ("--rule", "x"), ("--device", "gpu:9")])
def test_a_wrong_call_exits_with_2_and_one_line(cli, wrong):
    process = cli("bound", "examples", *wrong)
    assert (process.returncode, process.stdout, process.stderr.count("\n")) == (2, "", 1)


def test_ctrl_c_prints_the_best_so_far(environment):
    arguments = ["examples/degrees.txt", "examples/quadratic.dat", "--json"]
    command = [sys.executable, "-m", "lagjax", "bound", *arguments, "--threads", "1"]
    command += ["--rule", "momentum:tolerance=0,cycle=1e7", "--iterations", "1000000000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT, env=environment) as process:
        first = json.loads(process.stdout.readline())
        process.send_signal(signal.SIGINT)
        second = json.loads(process.stdout.read())
    assert first["lower_bound"] > 0 and second["status"] == "interrupted"


def test_generate_and_info_agree(cli, tmp_path):
    path = tmp_path / "made.cms.gz"
    assert (
        cli("generate", "carrabs", "-n", 9, "-m", 20, "--conflicts", 7, "-o", path).returncode == 0
    )
    (record,) = records(cli("info", path, "--json"))
    assert [record[key] for key in ("instance", "vertices", "edges", "conflicts")] == [
        "made",
        9,
        20,
        7,
    ]


def test_info_lists_versions_and_devices(cli):
    (record,) = records(cli("info", "--json"))
    assert record["lagjax"] == lagjax.__version__ and record["devices"]


def test_help_imports_no_numerical_library(python):
    process = python("-X", "importtime", "-m", "lagjax", "--help")
    assert "bound" in process.stdout and "numpy" not in process.stderr


@pytest.mark.parametrize(
    "value", [0, 1 / 3, -2 / 3, math.nextafter(708, 0), 2.4e10 + 0.1, 1e-12 / 3]
)
def test_printed_bounds_are_still_bounds(value):
    low, high = map(float, shown(value, value, is_integral=False)[:2])
    assert low <= value <= high and high - low <= 1e-6 * abs(value)  # They have seven digits.


def test_the_examples_are_solved_alike_as_users_compile_them(cli):
    paths = sample(["examples/degrees.txt", "examples/quadratic.dat"], ["examples"])
    usual = records(cli("bound", *paths, "--json", XLA_FLAGS=USUAL_FLAGS))
    quick = lagjax.bound([ROOT / path for path in paths])
    assert {each["status"] for each in usual} == {"optimal"}
    assert [each.upper_bound for each in quick] == [each["upper_bound"] for each in usual]
