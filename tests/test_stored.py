"""Files as released versions wrote them. They must open in every later one: never rewrite them."""

import gzip
import json
import pickle
import shutil

import pytest

import lagjax
from tests.conftest import ROOT

STORED = ROOT / "tests/stored/1"
SOLUTIONS = sorted(STORED.parent.glob("*/*-solution.json"))


@pytest.mark.parametrize("path", SOLUTIONS, ids=lambda path: path.stem)
def test_instances_and_solutions(path):
    kind = path.stem.partition("-")[0]
    problem = lagjax.read(path.with_name(f"{kind}.json"))
    checked = lagjax.verify(problem, path)
    solved = lagjax.solve(problem)
    side = "lower_bound" if kind == "wcm" else "upper_bound"
    assert problem.kind == kind and checked[side] == getattr(solved, side)


@pytest.mark.parametrize("path", sorted(STORED.parent.glob("*/*.npz")), ids=lambda path: path.stem)
def test_certificates(path):
    instance = path.parent / f"{path.stem.partition('-')[0]}.json"
    assert lagjax.verify(instance, path)["status"] == "verified"


def test_a_finished_campaign_runs_nothing_again(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert len(lagjax.run(tmp_path / "campaign.toml")) == 2
    assert (tmp_path / "campaign.jsonl").read_bytes() == (STORED / "campaign.jsonl").read_bytes()


@pytest.mark.parametrize("kind", ["qmstp", "tree"])
def test_a_checkpoint_goes_on_to_a_whole_proof(kind, tmp_path):
    shutil.copytree(STORED.with_name("3"), tmp_path, dirs_exist_ok=True)
    instance = tmp_path / f"{kind}.json"
    result = lagjax.solve(instance, checkpoint=tmp_path / f"{kind}.checkpoint", certificate=True)
    result.save_certificate(tmp_path / "proof.npz")
    proofs = (
        lagjax.verify(instance, tmp_path / name) for name in ("proof.npz", f"{kind}-search.npz")
    )
    assert result.status == "optimal" and next(proofs) == next(proofs)


def test_the_pickles_of_a_release_open_whole(tmp_path):
    stored = pickle.loads(gzip.decompress((STORED.parent / "3/objects.pickle.gz").read_bytes()))
    for result in stored["results"]:
        problem = result._source
        result.save_certificate(tmp_path / "c.npz")
        assert lagjax.verify(problem, tmp_path / "c.npz")["lower_bound"] == result.lower_bound
        if result.multipliers is not None:
            again = lagjax.bound(problem, warm_start=result, iterations=2)
            assert again.status != "error" and again.lower_bound >= result.lower_bound
    assert len(stored["sweep"]) == 4 and str(stored["sweep"].best) == stored["best"]
    assert stored["reduction"].offset == lagjax.preprocess(stored["reduction"].original).offset
    assert all(lagjax.solve(problem).status == "optimal" for problem in stored["problems"])
    assert list(map(str, stored["rules"])) == stored["rule texts"]


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.jsonl"])
def test_a_saved_sweep_ranks_as_it_did(name, tmp_path):
    folder = STORED.with_name("3")
    table = lagjax.Sweep.load(folder / name)
    table.save(tmp_path / name)
    for each in (table, lagjax.Sweep.load(tmp_path / name)):
        before = json.loads((folder / "sweep-ranking.json").read_text())
        assert [
            {key: row[key] for key in old} for row, old in zip(each.ranking(), before, strict=True)
        ] == before
    for suffix in ("html", "tex"):
        table.save(tmp_path / f"t.{suffix}")


def test_the_records_of_a_campaign_open_as_a_sweep():
    records = map(json.loads, (STORED / "campaign.jsonl").read_text().splitlines())
    table = lagjax.Sweep.load(STORED / "campaign.jsonl")
    found = {row["lower_bound"] for row in table} - {None}
    assert table.ranking() and found == {record["lower_bound"] for record in records}
