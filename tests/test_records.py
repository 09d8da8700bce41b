"""The trees that the project keeps for the public instances."""

import pytest

import lagjax
from experiments import published
from experiments.records import TREES


@pytest.mark.parametrize("path", sorted(TREES.glob("*.csv")), ids=lambda path: path.stem)
def test_each_is_feasible_and_beats_the_published_one(path, instances):
    row = published.table("mstcc")[path.stem]
    cost = lagjax.verify(published.find(instances, path.stem), path)["upper_bound"]
    assert row["best_lower"] <= cost < (row["best_upper"] or float("inf"))
