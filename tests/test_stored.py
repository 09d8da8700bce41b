"""Test that files of released versions open in every later one. Never rewrite those files."""

import gzip
import json
import pickle
import shutil

import pytest

import lagjax
from tests.conftest import ROOT
from tests.sampling import IS_THOROUGH

STORED = ROOT / "tests/stored"


def stored(pattern):
    """Run a test on each stored file that matches the pattern."""
    paths = sorted(STORED.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(STORED)))


def instance_of(path):
    return path.with_name(f"{path.stem.partition('-')[0]}.json")


@stored("*/*-solution.json")
def test_instances_and_solutions(path):
    problem = lagjax.read(instance_of(path))
    checked = lagjax.verify(problem, path)
    record = json.loads(path.read_text())
    side = "lower_bound" if problem._maximises else "upper_bound"
    assert problem.kind == record["problem"] and checked[side] == record[side]
    if IS_THOROUGH:
        assert checked[side] == getattr(lagjax.solve(problem), side)


@pytest.mark.parametrize(
    "name",
    ["tour-layout.csv"]
    + [
        f"farm-layout.{ending}"
        for ending in ["csv", "xlsx", "graphml", "geojson", "gpkg", "kml", "shp"]
    ],
)
def test_solutions_as_tables_and_maps(name):
    path = STORED / "4" / name
    record = json.loads(path.with_name(f"{name.partition('-')[0]}-solution.json").read_text())
    assert lagjax.verify(instance_of(path), path)["upper_bound"] == record["upper_bound"]


@stored("*/*.npz")
def test_certificates(path):
    assert lagjax.verify(instance_of(path), path)["status"] == "verified"


@stored("4/*-linear.npz")
def test_a_certificate_is_still_a_warm_start(path):
    proved = lagjax.verify(instance_of(path), path)
    again = lagjax.bound(instance_of(path), "linear", warm_start=path, iterations=1)
    if again._maximises:
        assert again.upper_bound <= proved["upper_bound"] * (1 + 1e-9)
    else:
        assert again.lower_bound >= proved["lower_bound"] * (1 - 1e-9)


@stored("*/campaign.toml")
def test_a_finished_campaign_runs_nothing_again(path, tmp_path):
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True)
    assert len(lagjax.run(tmp_path / "campaign.toml")) == 2
    assert (tmp_path / "campaign.jsonl").read_bytes() == path.with_suffix(".jsonl").read_bytes()


@stored("*/*.checkpoint")
def test_a_checkpoint_goes_on_to_a_whole_proof(path, tmp_path):
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True)
    instance = instance_of(path)
    result = lagjax.solve(instance, checkpoint=tmp_path / path.name, certificate=True)
    result.save_certificate(tmp_path / "proof.npz")
    proofs = (
        lagjax.verify(instance, tmp_path / name)
        for name in ("proof.npz", f"{path.stem}-search.npz")
    )
    assert result.status == "optimal" and next(proofs) == next(proofs)


@stored("*/objects.pickle.gz")
def test_the_pickles_of_a_release_open_whole(path, tmp_path):
    objects = pickle.loads(gzip.decompress(path.read_bytes()))
    for result in objects["results"]:
        problem = result._source
        side = "upper_bound" if problem._maximises else "lower_bound"
        sign = -1 if problem._maximises else 1
        result.save_certificate(tmp_path / "c.npz")
        assert lagjax.verify(problem, tmp_path / "c.npz")[side] == getattr(result, side)
        if result.multipliers is not None:
            again = lagjax.bound(problem, warm_start=result, iterations=2)
            assert again.status != "error"
            assert sign * getattr(again, side) >= sign * getattr(result, side)
    assert len(objects["sweep"]) == {"3": 4, "4": 8}[path.parent.name]
    assert str(objects["sweep"].best) == objects["best"]
    if reduction := objects.get("reduction"):
        assert reduction.offset == lagjax.preprocess(reduction.original).offset
    assert all(lagjax.solve(problem).status == "optimal" for problem in objects["problems"])
    assert list(map(str, objects["rules"])) == objects["rule texts"]


@pytest.mark.parametrize("name", ["3/sweep.csv", "3/sweep.jsonl", "4/sweep.csv", "4/sweep.jsonl"])
def test_a_saved_sweep_ranks_as_it_did(name, tmp_path):
    path = STORED / name
    table = lagjax.Sweep.load(path)
    table.save(tmp_path / path.name)
    for each in (table, lagjax.Sweep.load(tmp_path / path.name)):
        before = json.loads(path.with_name("sweep-ranking.json").read_text())
        assert [
            {key: row[key] for key in old} for row, old in zip(each.ranking(), before, strict=True)
        ] == before
    for suffix in ("html", "tex"):
        table.save(tmp_path / f"t.{suffix}")


def test_a_finished_sweep_runs_nothing_again(tmp_path):
    folder = STORED / "4"
    journal = shutil.copy(folder / "sweep-journal.jsonl", tmp_path / "journal.jsonl")
    instances = [folder / "cover.json", folder / "knapsack.json"]
    rules = ["momentum:size=0.5,1", "volume", "bundle"]
    table = lagjax.sweep(instances, rules, "linear", iterations=25, checkpoint=journal)
    assert journal.read_bytes() == (folder / "sweep-journal.jsonl").read_bytes()
    assert table.best == lagjax.Sweep.load(folder / "sweep.csv").best


@stored("*/campaign.jsonl")
def test_the_records_of_a_campaign_open_as_a_sweep(path):
    records = map(json.loads, path.read_text().splitlines())
    table = lagjax.Sweep.load(path)
    bounds = {row["lower_bound"] for row in table} - {None}
    assert table.ranking() and bounds == {record["lower_bound"] for record in records}
