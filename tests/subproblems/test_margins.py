"""Test what the compiled search asks of each traced oracle, against enumeration."""

import jax
import numpy as np
import pytest

import lagjax
from subproblems._xla import scalar
from subproblems.oracles import guesses
from subproblems.support.ragged import padded
from tests.easy_sets import COMPOSED, KINDS, random_nodes, within
from tests.models import oracle_of
from tests.sampling import usually

LANES = 80
SIZE = 32


@usually(
    "subset-cpu",
    "k-subset-cpu",
    "spanning_tree-cpu",
    "one_tree-cpu",
    "arborescence-cpu",
    "assignment-cpu",
    "knapsacks-cpu",
    "product-cpu",
    "blocks-cpu",
    "path-cpu",
)
@pytest.mark.parametrize("kernels", ["cpu", "gpu"])
@pytest.mark.parametrize("kind", [*KINDS, *COMPOSED])
def test_margins_are_never_too_high_and_guesses_are_cheapest(kind, kernels, monkeypatch):
    monkeypatch.setattr(scalar, "_ALWAYS_DEFAULT", kernels == "gpu")
    oracle, points = oracle_of(kind, 1)
    size = points.shape[1]
    host = lagjax.Model(np.zeros(size), oracle)._standard.model.oracle
    traced = host.for_search((16, SIZE), has_many_lanes=True)
    costs, forced, forbidden = random_nodes(size, LANES, 0)
    forbidden &= ~forced
    masks = padded(forced, LANES, SIZE), ~padded(~forbidden, LANES, SIZE)
    ceilings = np.where(np.arange(LANES) % 2, np.inf, np.arange(LANES) / 2 - 30)

    @jax.jit
    def ask(traced, costs, masks, ceilings):
        guessed = guesses(traced, costs.T, (masks[0].T, masks[1].T)).T
        return jax.vmap(traced.with_margins)(costs, masks, ceilings), guessed

    with jax.enable_x64(True):
        answers = ask(traced, padded(costs, LANES, SIZE), masks, ceilings)
    ((chosen, cost), margins), guessed = jax.tree.map(np.asarray, answers)
    for lane in range(LANES):
        left = within(points, forced[lane], forbidden[lane])
        values = left @ costs[lane]
        assert cost[lane] == values.min(initial=np.inf)
        if not len(left):
            continue
        assert (left == guessed[lane, :size]).all(axis=1).any()
        assert guessed[lane, :size] @ costs[lane] == cost[lane]
        free = np.flatnonzero(~forced[lane] & ~forbidden[lane])
        differs = left[:, free] != chosen[lane, free]
        through = np.array([values[flipped].min(initial=np.inf) for flipped in differs.T])
        claimed = cost[lane] + np.nan_to_num(margins[lane, free], nan=0, posinf=np.inf)
        assert np.all(claimed <= through)
        if kind != "arborescence" and cost[lane] <= ceilings[lane]:
            assert np.array_equal(claimed > ceilings[lane], through > ceilings[lane])
            assert np.array_equal(
                claimed[through <= ceilings[lane]], through[through <= ceilings[lane]]
            )
