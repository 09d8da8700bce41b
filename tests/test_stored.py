"""Files as released versions wrote them. They must open in every later one: never rewrite them."""

import shutil

import pytest

import lagjax
from tests.conftest import ROOT

STORED = ROOT / "tests/stored/1"


@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst", "kstab", "wcm"])
def test_instances_and_solutions(kind):
    problem = lagjax.read(STORED / f"{kind}.json")
    checked, solved = (
        lagjax.verify(problem, STORED / f"{kind}-solution.json"),
        lagjax.solve(problem),
    )
    side = "lower_bound" if kind == "wcm" else "upper_bound"
    assert problem.kind == kind and checked[side] == getattr(solved, side)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
def test_certificates(path):
    instance = STORED / f"{path.stem.partition('-')[0]}.json"
    assert lagjax.verify(instance, path)["status"] == "verified"


def test_a_finished_campaign_runs_nothing_again(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert len(lagjax.run(tmp_path / "campaign.toml")) == 2
    assert (tmp_path / "campaign.jsonl").read_bytes() == (STORED / "campaign.jsonl").read_bytes()
