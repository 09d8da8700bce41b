"""Test decision diagrams and their kernels, and the checker's own, against enumeration."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import sparse

import lagjax
from lagjax import oracles
from lagjax._proofs.checker.easy_sets import easy_set as checked_set
from subproblems import diagrams
from subproblems.compilation import compiled
from subproblems.oracles import guesses, sensitivities
from tests.easy_sets import easy_set, random_nodes, within
from tests.sampling import sample, usually

POINTS = np.array(list(product((0, 1), repeat=10)))


def assert_answers(points, nodes, chosen, exists, margins):
    """Hold the answers for each node, which is the last axis, against all the points."""
    for costs, forced, forbidden, answer, has_one, rises in zip(
        *nodes, chosen.T, exists, margins.T, strict=True
    ):
        left = within(points, forced, forbidden)
        assert has_one == (len(left) > 0)
        if has_one:
            values = left @ costs
            assert (left == answer).all(axis=1).any() and answer @ costs == values.min()
            others = [values[column].min(initial=np.inf) for column in (left != answer).T]
            is_free = ~(forced | forbidden)
            assert rises[is_free].tolist() == (others - values.min())[is_free].tolist()


def assert_solver_agrees(oracle, points, nodes):
    costs, forced, forbidden = (each.T for each in nodes)
    ceilings = np.full(costs.shape[1], np.inf)
    traced = oracle.traced((0, oracle.size))
    call = compiled(lambda *arguments: sensitivities(*arguments), certifies=True)
    answers, margins = call(traced, costs, (forced, forbidden), ceilings)
    assert_answers(points, nodes, answers.chosen, answers.cost < np.inf, margins)


def assert_checker_agrees(easy, points, nodes):
    costs, forced, forbidden = (each.T for each in nodes)
    orders = np.where(forced, -np.inf, np.where(forbidden, np.inf, costs))
    with np.errstate(invalid="ignore"):
        _, chosen, margins = checked_set(easy, 10).answers(orders, np.ones(len(nodes[0]), bool))
    exists = ~np.where(chosen, forbidden, forced).any(axis=0)
    assert_answers(points, nodes, chosen, exists, margins)


@usually("knapsacks")
@pytest.mark.parametrize("kind", ["blocks", "path", "knapsacks"])
def test_solutions_and_margins_agree_with_enumeration(kind):
    for seed in range(sample(3, 10)):
        name, arguments, points = easy_set(kind, seed)
        easy = getattr(oracles, name)(*arguments)
        nodes = random_nodes(10, 100, seed)
        assert_solver_agrees(easy._oracle(10), points, nodes)
        assert_checker_agrees(easy, points, nodes)


def test_the_kernels_for_an_accelerator_agree_too(monkeypatch):
    monkeypatch.setattr(diagrams, "cpu_or_default", lambda *inputs, cpu, default: default(*inputs))
    _, arguments, points = easy_set("blocks", 0)
    assert_solver_agrees(oracles.blocks(*arguments)._oracle(10), points, random_nodes(10, 100, 0))


def random_rows(seed):
    """Draw rows of many forms: with tenths, huge entries, implied pairs, or no solution."""
    random = np.random.default_rng(seed)
    rows = random.integers(-4, 7, (4, 10)) * (random.random((4, 10)) < random.uniform(0.15, 0.6))
    loads = rows @ POINTS[random.integers(1024)] + random.integers(-1, 2, 4) * (seed % 5 == 0)
    lower = loads - random.choice([0, 1, np.inf, np.inf], 4)
    upper = loads + random.choice([0, 2, 3, np.inf], 4)
    if seed % 4 == 1:  # A facility has a capacity, which implies some of its rows x ≤ y.
        rows = np.vstack([[-9, *random.integers(-1, 6, 9)], np.eye(10)[1:4] - np.eye(10)[0]])
        lower, upper = np.full(4, -np.inf), np.array([seed % 3, 0, 0, 0])
    units = random.choice([1, 0.1, 1e-3, 2.0**-30, 1e9, np.pi], 4)
    return rows * units[:, None], lower * units, upper * units


def test_random_rows_keep_just_their_points_in_the_solver_and_in_the_checker():
    """The test walks the diagrams on the host, so it can afford many shapes."""
    for seed in range(sample(60, 300)):
        easy = oracles.blocks(*random_rows(seed))
        rows, lower, upper = easy._rows.taken(~easy._dualised)
        exact = lagjax.Model(np.zeros(10), oracles.subset(), rows=rows, lower=lower, upper=upper)
        loads = POINTS @ rows.T
        is_near = np.all(
            (loads > lower - 1e-9 * abs(lower) - 1e-14)
            & (loads < upper + 1e-9 * abs(upper) + 1e-14),
            axis=1,
        )
        fits = is_near.copy()
        fits[is_near] = [exact.is_feasible(np.flatnonzero(point)) for point in POINTS[is_near]]

        accepted = np.ones(len(POINTS), bool)
        for variables, entries, room, _ in easy._fitted.knapsacks:
            accepted &= (POINTS[:, variables] ^ (entries < 0)) @ abs(entries) <= room
        for variables, diagram in easy._fitted.diagrams:
            states = np.ones(len(POINTS), int)
            for variable, layer in zip(variables, diagram.layers, strict=True):
                states = layer[POINTS[:, variable], states]
            accepted &= states > 0
        assert np.array_equal(accepted, fits), seed
        if fits.any():
            costs, forced, forbidden = random_nodes(10, 12, seed)
            assert_checker_agrees(easy, POINTS[fits], (costs, forced, forbidden & ~forced))


def test_a_narrowed_oracle_has_the_solutions_without_the_other_variables():
    for seed in range(sample(3, 12)):
        _, arguments, points = easy_set("blocks", seed)
        random = np.random.default_rng(seed)
        kept = (points[random.integers(len(points))] > 0) | (random.random(10) < 0.5)
        left = within(points, np.zeros(10, bool), ~kept)[:, kept]
        narrowed = oracles.blocks(*arguments)._oracle(10).restricted(kept)
        assert_solver_agrees(narrowed, left, random_nodes(kept.sum(), 40, seed))


def test_equal_blocks_share_a_diagram_and_equal_knapsacks_an_answer():
    rows = sparse.block_diag([[[1, 2, 2, 3, 1], [1, 1, 1, 1, 1]]] * 2)
    first, second = oracles.blocks(rows, [3, 2] * 2, [5, 2] * 2)._fitted.diagrams
    assert first.diagram is second.diagram

    knapsacks = oracles.blocks(sparse.block_diag([[[3, 4, -6, 2, 5]]] * 2), upper=2)
    points = POINTS[(POINTS.reshape(-1, 2, 5) @ [3, 4, -6, 2, 5] <= 2).all(axis=1)]
    nodes = [np.hstack([each, each]) for each in random_nodes(5, 100, 0)]
    nodes[0][::2, 7] += 3  # In half of the nodes, the two differ in a cost.
    assert knapsacks._oracle(10).bucket[0][0].has_repeats
    assert_solver_agrees(knapsacks._oracle(10), points, nodes)


@pytest.mark.parametrize("room", [127, 900])
def test_long_knapsacks_are_right_as_the_loop_compiles_them(room):
    """XLA's option for fewer copies has miscompiled kernels. The two rooms take the two tables."""
    random = np.random.default_rng(room)
    sizes = random.integers(1, room // 4, (3, 100))
    costs = random.integers(-20, 60, (300, 2)).astype(np.float32)
    traced = oracles.knapsacks(sizes, room)._oracle(300).traced((0, 300))
    none = np.zeros(costs.shape, bool)
    chosen = compiled(lambda *arguments: guesses(*arguments))(traced, costs, (none, none))
    best = np.zeros((3, room + 1, 2))
    for (knapsack, _), size, cost in zip(np.ndindex(3, 100), sizes.ravel(), costs, strict=True):
        table = best[knapsack]
        table[size:] = np.minimum(table[size:], table[:-size] + cost)
    assert (chosen * costs).sum(axis=0).tolist() == best[:, -1].sum(axis=0).tolist()


def test_a_diagram_is_right_as_the_loop_compiles_it_and_under_vmap():
    _, arguments, points = easy_set("blocks", 1)
    traced = oracles.blocks(*arguments)._oracle(10).traced((0, 10))
    costs = random_nodes(10, 16, 0)[0].astype(np.float32)
    none = np.zeros(costs.T.shape, bool)
    in_lanes = compiled(lambda *inputs: guesses(*inputs))(traced, costs.T, (none, none)).T
    mapped = compiled(lambda oracle_tree, many: jax.vmap(oracle_tree.argmin)(many))(
        traced, costs
    ).chosen
    for chosen in in_lanes, mapped:
        assert (chosen * costs).sum(axis=1).tolist() == (costs @ points.T).min(axis=1).tolist()
