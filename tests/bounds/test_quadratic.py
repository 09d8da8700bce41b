"""Test the hierarchy of qmstp bounds, the semidefinite bound, and the default method."""

from itertools import combinations, pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lagjax
from subproblems.forests import cheapest_pairs
from subproblems.psd_cone import Subspace, positive_part, tracked_positive_part
from tests import oracles
from tests.instances import small
from tests.sampling import only_thorough, sample, usually


@usually("0")
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_rise_along_the_hierarchy(seed):
    problem = small("qmstp", seed, vertices=6 + seed % 2, edges=13)
    bounds = [lagjax.bound(problem, m).lower_bound for m in ("gl", "ax92", "op10", "rlt")]
    bounds.append(lagjax.bound(problem, "sec", iterations=600).lower_bound)
    assert all(weaker <= 1.001 * stronger for weaker, stronger in pairwise(bounds))
    assert bounds[0] < bounds[-1] <= oracles.optimum(problem)
    assert lagjax.bound(problem, "ax92", "momentum").lower_bound == pytest.approx(
        bounds[1], rel=1e-3
    )


@pytest.mark.parametrize("vertices", [5, 6])
def test_forests_go_from_gilmore_lawler_to_the_optimum(vertices):
    problem = small("qmstp", 1, vertices=vertices, edges=9)
    bounds = [lagjax.bound(problem, f"forests:size={k}").lower_bound for k in range(1, vertices)]
    assert bounds[0] == pytest.approx(lagjax.bound(problem, "gl").lower_bound)
    assert bounds[0] < bounds[1] < bounds[-1] == pytest.approx(float(oracles.optimum(problem)))


@pytest.mark.parametrize("seed", range(30))
def test_the_matching_of_a_given_size_is_the_cheapest(seed):
    random, size = np.random.default_rng(seed), 2 + seed % 3
    pairs = random.permutation(list(combinations(range(9), 2)))[:12]
    prices, needed = random.integers(0, [3, 99][seed % 2], 12) * 1.0, np.arange(9) < seed % 4
    costs = [
        prices[list(chosen)].sum()
        for chosen in combinations(range(12), size)
        if len(ends := set(pairs[list(chosen)].ravel())) == 2 * size
        and set(range(seed % 4)) <= ends
    ]
    bound = cheapest_pairs(pairs, prices, size, needed, None)[0]
    assert bound == pytest.approx(min(costs)) if costs else bound > size * prices.max()


def test_both_projections_agree_with_numpy():
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.normal(size=(80, 80)))[0]
    values = np.concatenate([[5], random.uniform(0.5, 3, 9), random.uniform(-3, -0.5, 70)])
    matrix, normal = jnp.array((vectors * values) @ vectors.T), jnp.array(vectors[:, 0])
    expected = (vectors[:, 1:10] * values[1:10]) @ vectors[:, 1:10].T
    assert np.allclose(positive_part(matrix, normal), expected, atol=1e-4)
    start = Subspace(jnp.array(random.normal(size=(44, 80))), jnp.ones(80), jnp.float32(0))
    step = lambda last, _: tracked_positive_part(matrix, normal, last)[::-1]  # noqa: E731
    last, projections = jax.lax.scan(step, start, length=40)
    assert last.rank == 9 and np.allclose(projections[-1], expected, atol=1e-3)


@only_thorough
def test_sdp_is_far_stronger_than_rlt_and_is_the_defaults_choice():
    problem = lagjax.generate("cp1", 10)
    rlt, chosen = lagjax.bound(problem, "rlt"), lagjax.bound(problem)
    best = chosen.upper_bound
    assert chosen.method == "sdp" and 0 <= best - chosen.lower_bound < (best - rlt.lower_bound) / 3


@only_thorough
def test_sdp_proves_infeasibility_that_the_lp_misses():
    problems = [
        lagjax.generate("zhang1", 7, edges=18, conflicts=45 + 3 * s, seed=s) for s in range(12)
    ]
    proofs = 0
    for problem, result in zip(
        problems, lagjax.bound(problems, "sdp", preprocess=False), strict=True
    ):
        oracles.assert_sound(problem, result)
        proofs += result.status == "infeasible" and oracles.tree_lp(problem) is not None
    assert proofs


@usually("kstab")
@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst", "kstab"])
def test_the_default_chain_is_sound(kind):
    problems = [small(kind, seed, vertices=7, edges=13) for seed in range(sample(4, 10))]
    for problem, result in zip(problems, lagjax.bound(problems), strict=True):
        oracles.assert_sound(problem, result)
