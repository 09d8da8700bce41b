"""Test the trees that the project keeps for the public instances."""

import pytest

import lagjax
from experiments import published
from experiments.records import TREES
from tests.sampling import sample

LAYOUTS = sorted(TREES.glob("data_*.csv"))


@pytest.mark.parametrize("path", LAYOUTS, ids=lambda path: path.stem)
def test_each_layout_is_feasible_and_beats_the_published_one(path, instances):
    row = published.table("cables")[path.stem]
    farm = published.find(instances, path.stem).with_suffix(".turb")
    problem = lagjax.read(farm, max_feeders=int(row["feeders"]), no_crossings=True)
    assert lagjax.verify(problem, path)["upper_bound"] < 0.999 * row["best_upper"]


@pytest.mark.parametrize(
    "path", sorted({*TREES.glob("*.csv")} - {*LAYOUTS})[:: sample(6, 1)], ids=lambda path: path.stem
)
def test_each_is_feasible_and_beats_the_published_one(path, instances):
    row = published.table("mstcc")[path.stem]
    cost = lagjax.verify(published.find(instances, path.stem), path)["upper_bound"]
    assert row["best_lower"] <= cost < (row["best_upper"] or float("inf"))
