"""Test that the checker proves nothing false, whatever the steps of a compiled search say."""

import io
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

import lagjax
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.claims import searched
from lagjax._proofs.checker.instance import whole
from lagjax._proofs.checker.oracles import CheckedSet, CheckedTrees
from lagjax._proofs.proof_log import ProofStep, read_steps
from tests.easy_sets import random_nodes
from tests.models import small_model
from tests.sampling import sample, usually
from tests.search.test_compiled import by_highs, knapsack


def steps_of(result):
    return list(read_steps(io.BytesIO(b"".join(result._proof_log.chunks()))))


def proof_of(model):
    (result,) = lagjax.solve(model, costs=[model.costs], certificate=True)
    return steps_of(result)


def tampered(step, random):
    """Return the step with one entry of one array changed."""
    name = random.choice(list(step.arrays))
    array = step.arrays[name].copy()
    if array.size:
        place = random.integers(array.size)
        if array.dtype.kind == "f":
            array.flat[place] *= random.choice([-1, 0.5, 3, 1e9, np.nan])
        else:
            array.flat[place] ^= array.dtype.type(1 << random.integers(5))
    return step._replace(arrays={**step.arrays, name: array})


@usually("subset")
@pytest.mark.parametrize("kind", ["subset", "k-subset", "one_tree", "knapsacks"])
def test_no_change_of_a_proof_shows_more_than_the_optimum(kind):
    model, _, values = small_model(kind, 1, "conflicts")
    steps = proof_of(model)
    instance = whole(model)
    best = values[0] if len(values) else np.inf
    assert searched(instance, steps) >= min(best, instance.ceiling() + 1)
    random = np.random.default_rng(0)
    refused = 0
    for _ in range(sample(150, 1500)):
        place = random.integers(len(steps))
        changed = [tampered(steps[place], random)] if steps[place].arrays else []
        try:
            assert searched(instance, steps[:place] + changed + steps[place + 1 :]) <= best
        except Refuted:
            refused += 1
    assert refused > 20


def test_a_proof_for_other_costs_shows_no_more_than_their_optimum():
    """The proof's fixings and closed nodes are then false claims, in steps that are well formed."""
    model = knapsack(16)
    steps = proof_of(model)
    random = np.random.default_rng(0)
    for _ in range(sample(10, 60)):
        costs = model.costs + random.integers(-9, 10, 16) * (random.random(16) < 0.3)
        assert (
            searched(whole(model._under(costs, "other")), steps) <= -by_highs(model, costs) + 1e-6
        )


def one_row(values, upper, mark=-3):
    arrays = {"marks": [mark], "sources": [0], "lengths": [3], "variables": [0, 1, 2]}
    arrays |= {"values": 1.0 * np.array(values), "lower": [-np.inf], "upper": [1.0 * upper]}
    return ProofStep("rows", (), {name: np.array(entries) for name, entries in arrays.items()})


def test_only_rows_that_follow_are_taken():
    rows = {"rows": [[1, 1, -50]], "upper": 0, "conflicts": [(0, 1), (1, 2)]}
    instance = whole(lagjax.Model([1, 1, 1], lagjax.oracles.subset(), **rows))
    for step in one_row([1, 1, -50], 0), one_row([1, 1, -2], 0), one_row([1, 1, -50], 1):
        assert searched(instance, [step]) == -np.inf
    for step in one_row([1, 1, -1], 0), one_row([2, 1, -2], 0), one_row([1, 1, 1], 1, mark=0):
        with pytest.raises(Refuted, match="row 0 does not follow"):
            searched(instance, [step])


def test_a_false_lattice_lifts_no_bound_past_a_solution():
    instance = whole(lagjax.Model([-1.0, -2.5], lagjax.oracles.subset()))
    root = ProofStep(
        "bound",
        (),
        {"forced": np.empty(0, int), "forbidden": np.empty(0, int), "multipliers": np.empty(0)},
        "rows",
    )
    for unit in 0.5, 1.0, 1.2, 3.0, 100.0:
        lattice = ProofStep("lattice", (), {"unit": np.array(unit)})
        assert searched(instance, [root, lattice]) == Fraction(-7, 2)


def test_many_trees_at_once_have_the_margins_of_one_at_a_time():
    edges = np.random.default_rng(0).permutation(list(combinations(range(7), 2)))[:15]
    trees = CheckedTrees(7, edges)
    costs, forced, forbidden = (each.T for each in random_nodes(15, 300, 0))
    costs += np.random.default_rng(0).random(costs.shape)
    orders = np.where(forced, -np.inf, np.where(forbidden, np.inf, costs))
    with np.errstate(invalid="ignore"):
        _, chosen, margins = trees.answers(orders, np.ones(300, bool))
        _, wanted, exact = CheckedSet.answers(trees, orders, np.ones(300, bool))
    exists = np.all((wanted & np.isinf(orders)) == forced, axis=0)
    is_free = np.isfinite(orders) & exists
    assert 100 < exists.sum() < 300 and np.array_equal(chosen[:, exists], wanted[:, exists])
    assert np.allclose(margins[is_free], exact[is_free])
