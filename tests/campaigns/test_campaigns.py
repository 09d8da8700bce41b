"""Test campaigns: their files, their records, and how they resume."""

import json
import shutil
import signal
import subprocess
import sys
import time

import pytest

import lagjax
from lagjax._formats import instance_text
from tests.conftest import ROOT
from tests.sampling import only_thorough
from tests.test_docs import blocks

ENDLESS = 'rules = ["diminishing:patience=1e9"]\ntime_limit = 0.15\n'


def campaign(folder, count, settings="iterations = 20\n", family="cp1", sizes=(8,)):
    (folder / "files").mkdir(exist_ok=True)
    for seed in range(count):
        problem = lagjax.generate(family, sizes[seed % len(sizes)], seed=seed)
        (folder / "files" / f"i{seed}.txt").write_text(instance_text(problem))
    (folder / "c.toml").write_text(f'instances = ["files"]\n{settings}')
    return folder / "c.toml", folder / "c.jsonl"


def lines(path):
    return path.read_bytes().splitlines(keepends=True) if path.exists() else []


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def test_the_manuals_campaign_runs_each_method_where_it_applies(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "c.toml").write_text(blocks(ROOT / "docs/campaigns.md", "toml")[0], "utf-16")
    records = lagjax.run(tmp_path / "c.toml")
    assert [record["method"] for record in records] == ["degree"] * 3 + ["rlt"] * 3
    assert sorted(records, key=str) == sorted(
        map(json.loads, lines(tmp_path / "results.jsonl")), key=str
    )
    first = records[0]
    alone = lagjax.bound(tmp_path / first["path"], **first["settings"])
    assert first["lower_bound"] == pytest.approx(alone.lower_bound, rel=1e-4)
    assert first["versions"]["lagjax"] == lagjax.__version__ and first["format_version"] == 1


def test_only_changed_instances_and_settings_run_again(tmp_path):
    path, output = campaign(tmp_path, 3)
    first = lagjax.run(path)
    (tmp_path / "files/i1.txt").write_text("# comment\n" + (tmp_path / "files/i1.txt").read_text())
    assert lagjax.run(path) == first and len(lines(output)) == 3
    shutil.copy(tmp_path / "files/i0.txt", tmp_path / "files/i2.txt")
    assert lagjax.run(path)[2]["instance_hash"] == first[0]["instance_hash"]
    assert len(lines(output)) == 4
    path.write_text(path.read_text().replace("20", "21"))
    assert {record["iterations"] for record in lagjax.run(path)} == {21} and len(lines(output)) == 7


@pytest.mark.parametrize("kept", [1, 40, -2, -1])
def test_a_write_cut_short_is_mended(tmp_path, kept):
    path, output = campaign(tmp_path, 3)
    lagjax.run(path)
    first, second, _ = lines(output)
    output.write_bytes(first + second[:kept])
    lagjax.run(path)
    after = lines(output)
    assert len({json.loads(line)["key"] for line in after}) == len(after) == 3
    assert after[0] == first and (kept != -1 or after[1] == second)


def test_a_killed_campaign_loses_and_repeats_nothing(tmp_path, environment, cli):
    path, output = campaign(tmp_path, 6, ENDLESS)
    command = [sys.executable, "-m", "lagjax", "run", path, "--threads", "1", "--memory", "0.01"]
    with subprocess.Popen(command, env=environment, cwd=ROOT) as process:
        wait_until(lambda: lines(output))
        with pytest.raises(lagjax.InputError, match="another campaign"):
            lagjax.run(path)
        process.kill()
    before = [line for line in lines(output) if line.endswith(b"\n")]
    assert cli("run", path).returncode == 0
    after = lines(output)
    assert after[: len(before)] == before
    assert len({json.loads(line)["instance"] for line in after}) == len(after) == 6


def test_a_bad_instance_is_recorded_once_and_tried_again(tmp_path):
    path, output = campaign(tmp_path, 2)
    (tmp_path / "files/i0.txt").write_text("param n")
    for _ in range(2):
        assert [record["status"] == "error" for record in lagjax.run(path)] == [True, False]
        assert len(lines(output)) == 2
    campaign(tmp_path, 2)
    assert lagjax.run(path)[0]["lower_bound"] > 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("iteration = 5", "unknown key 'iteration'"),
        ("iterations = true", "iterations cannot be"),
        ("methods = ['simplex']", "unknown method"),
        ("format_version = 2", "upgrade lagjax"),
        ("rules = [", "not valid TOML"),
        ("output = 'files/i0.txt'", "not a campaign's record"),
    ],
)
def test_a_wrong_campaign_names_the_cause(tmp_path, settings, cause):
    path, _ = campaign(tmp_path, 1, settings)
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.run(path)
    assert lagjax.read(tmp_path / "files/i0.txt").num_vertices == 8


@only_thorough
def test_workers_get_whole_buckets_may_die_and_stop_with_the_campaign(
    tmp_path, cluster, environment
):
    client, workers = cluster
    path, output = campaign(tmp_path, 12, sizes=(8, 12))
    records = lagjax.run(path, scheduler=client)
    local = lagjax.run(path, output=tmp_path / "local.jsonl")
    for record, same in zip(records, local, strict=True):
        assert record["key"] == same["key"]
        assert record["lower_bound"] == pytest.approx(same["lower_bound"], rel=1e-4)
    for bucket in (records[::2], records[1::2]):
        assert len({record["worker"] for record in bucket}) == 1
        assert sum(record["compile_seconds"] > 0 for record in bucket) == 1
    assert records[0]["worker"] != records[1]["worker"]

    campaign(tmp_path, 12, ENDLESS, sizes=(8, 12))
    command = [sys.executable, "-m", "lagjax", "run", path, "--scheduler", client.scheduler.address]
    with subprocess.Popen(command, env=environment, cwd=ROOT) as process:
        wait_until(lambda: len(lines(output)) > 12)
        workers[0].kill()
        assert process.wait(120) == 0
    after = [json.loads(line) for line in lines(output)[12:]]
    assert len({record["key"] for record in after}) == len(after) == 12
    assert all(record["status"] == "time_limit" for record in after)

    def is_busy(dask_worker):
        return bool(dask_worker.active_threads)

    # With no end in sight, a run stops only if its worker hears that the campaign has.
    campaign(tmp_path, 1, 'rules = ["diminishing:patience=1e9"]\ntime_limit = 3600\n')
    for sign in (signal.SIGINT, signal.SIGKILL):
        with subprocess.Popen(command, env=environment, cwd=ROOT) as process:
            wait_until(lambda: any(client.run(is_busy).values()))
            process.send_signal(sign)
        wait_until(lambda: not any(client.run(is_busy).values()))
