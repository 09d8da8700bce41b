"""Test the pool of cuts that compiled code renews, against networkx."""

import re
from itertools import combinations, pairwise

import jax
import networkx as nx
import numpy as np
import pytest

import lagjax
from lagjax._bounds import cut_pools, row_table
from subproblems.kernels import Lists, for_each_of, stacked
from subproblems.kstab.pool import Pool, Wish, renewed
from tests import oracles
from tests.instances import model_of, small

SIZE = 40
SLOTS = 64
PAIRS = 1024
GRAPHS = {
    "sparse": nx.gnp_random_graph(SIZE, 0.08, seed=0),
    "dense": nx.gnp_random_graph(SIZE, 0.6, seed=1),
    "hubs": nx.barabasi_albert_graph(SIZE, 3, seed=2),
    "rings": nx.disjoint_union_all([nx.cycle_graph(size) for size in (5, 7, 9, 11, 8)]),
    "complete": nx.complete_graph(SIZE),
}
renew = jax.jit(renewed)


def empty_pool(entries=6 * SLOTS):
    def lists(lines):
        return Lists(np.zeros(lines + 1, np.uint32), np.zeros(entries, np.uint32), None)

    return Pool(np.ones(SLOTS, np.float32), lists(SLOTS), lists(SIZE))


def wish(graph, point, is_idle=True, incumbent=(), seed=0):
    conflicts = np.zeros((2, PAIRS), np.uint32)
    conflicts[:, : len(graph.edges)] = np.transpose(graph.edges)
    return Wish(
        conflicts=conflicts,
        point=np.broadcast_to(point, SIZE).astype(np.float32),
        incumbent=np.isin(np.arange(SIZE), incumbent),
        is_idle=np.broadcast_to(is_idle, SLOTS),
        most_cliques=np.uint32(SLOTS // 4),
        least_violation=np.float32(0.01),
        wants_cycles=np.True_,
        seed=np.uint32(seed),
    )


def lines_of(lists):
    targets = np.asarray(lists.targets).tolist()
    return [targets[start:end] for start, end in pairwise(lists.starts.tolist())]


def is_valid(graph, members, limit):
    if len(set(members)) < len(members):
        return False
    if limit == 1:
        return all(graph.has_edge(*pair) for pair in combinations(members, 2))
    return len(members) == 2 * limit + 1 and nx.is_path(graph, [*members, members[0]])


@pytest.mark.parametrize("name", GRAPHS)
def test_new_rows_are_valid_violated_and_distinct_and_busy_slots_stay(name):
    graph, random = GRAPHS[name], np.random.default_rng(0)
    pool, total = empty_pool(), 0
    for seed in range(6):
        point, is_idle = random.uniform(0.35, 0.6, SIZE), random.random(SLOTS) < 0.5
        before = lines_of(pool.by_row)
        pool, new_rows, admitted = renew(pool, wish(graph, point, is_idle, seed=seed))
        rows = lines_of(pool.by_row)
        changed = [slot for slot in range(SLOTS) if rows[slot] != before[slot]]
        assert len(changed) == admitted <= new_rows and is_idle[changed].all()
        for slot in changed:
            limit = int(pool.limits[slot])
            assert is_valid(graph, rows[slot], limit) and point[rows[slot]].sum() > limit
        assert len({frozenset(row) for row in rows if row}) == sum(map(bool, rows))
        by_variable = [
            [at for at, row in enumerate(rows) if variable in row] for variable in range(SIZE)
        ]
        assert lines_of(pool.by_variable) == by_variable
        total += int(admitted)
    assert total


def test_it_finds_each_odd_ring_and_no_even_one():
    pool = renew(empty_pool(), wish(GRAPHS["rings"], 0.5)).pool
    assert sorted(len(row) for row in lines_of(pool.by_row) if row) == [5, 7, 9, 11]


def test_a_conflict_that_the_incumbent_breaks_gets_a_row():
    first, second = next(iter(GRAPHS["sparse"].edges))
    pool = renew(empty_pool(), wish(GRAPHS["sparse"], 0.1, incumbent=[first, second])).pool
    (row,) = filter(None, lines_of(pool.by_row))
    assert {first, second} <= set(row)


def test_rows_that_do_not_fit_are_turned_away():
    pool, new_rows, admitted = renew(empty_pool(20), wish(GRAPHS["dense"], 0.5))
    assert 0 < admitted < new_rows and pool.by_row.starts[-1] <= 20


def test_a_stack_is_renewed_as_its_members_are_and_exports_for_cuda():
    wishes = [wish(graph, 0.5) for graph in GRAPHS.values()]
    arguments = np.uint32(len(wishes)), stacked([empty_pool()] * len(wishes)), stacked(wishes)
    function = jax.jit(lambda count, *stacks: for_each_of(count, renewed, *stacks))
    together = function(*arguments)
    alone = stacked([renew(empty_pool(), each) for each in wishes])
    jax.tree.map(np.testing.assert_array_equal, together, alone)
    module = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search("callback|infeed|outfeed|xla_cpu", module.partition("#loc")[2])


def test_exactly_the_false_lines_of_a_table_are_dropped():
    problem, random = small("mstcc", 0, vertices=7, edges=13), np.random.default_rng(0)
    graph = nx.gnp_random_graph(13, 0.7, seed=0)
    problem = lagjax.ConflictTree(problem.edges, problem.weights, list(graph.edges))
    table = np.full((3000, 9), -1.0)
    wanted = []
    for number, line in enumerate(table):
        members = random.integers(14, size=random.integers(2, 8)).tolist()
        limit = int(random.integers(1, 4))
        line[: 2 + len(members)] = number + 1, limit, *members
        wanted.append(is_valid(graph, members, limit))
    assert set(table[wanted, 1]) >= {1, 2}
    assert np.array_equal(row_table.without_false(model_of(problem), table), table[wanted])


@pytest.mark.parametrize("seed", range(3))
def test_a_separation_that_errs_gives_no_wrong_bound(seed, monkeypatch):
    def with_false_conflicts(pools, wishes):
        pairs = np.array(list(combinations(range(13), 2)), np.uint32).T
        return renewals(pools, [each._replace(conflicts=pairs[:, seed::3]) for each in wishes])

    renewals = cut_pools._renewals
    monkeypatch.setattr(cut_pools, "_renewals", with_false_conflicts)
    problem = small("mstcc", seed, vertices=7, edges=13)
    result = lagjax.bound(problem, "cuts", iterations=400, preprocess=False)
    oracles.assert_sound(problem, result)
