"""Test that the public oracles are right for each type that they accept, and refuse the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from subproblems.gilmore_lawler import gilmore_lawler
from subproblems.kstab import Oracle
from subproblems.matching import cheapest_matching, heaviest_matching
from subproblems.spanning_tree import build_graph, minimum_spanning_tree, replacement_costs

TRIANGLE = [(0, 1), (1, 2), (0, 2)]
GRAPH = build_graph(3, TRIANGLE)


def chosen(tree):
    return np.flatnonzero(tree.edges).tolist()


@pytest.mark.parametrize("dtype", ["i1", "u2", "i4", "u4", "i8", "u8"])
def test_the_largest_integers_keep_their_order(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    assert chosen(minimum_spanning_tree(GRAPH, np.array([high, 5, high - 1], dtype))) == [1, 2]
    assert chosen(minimum_spanning_tree(GRAPH, np.array([low + 2, low, low + 1], dtype))) == [1, 2]


def test_nothing_is_narrowed_in_silence():
    tree = minimum_spanning_tree(GRAPH, np.array([3_000_000_000, 5, 7]))
    assert (chosen(tree), float(tree.cost)) == ([1, 2], 12)
    assert chosen(minimum_spanning_tree(GRAPH, np.array([1 + 1e-12, 0.5, 1]))) == [1, 2]
    close = np.array([2**24 + 1, 5, 2**24], np.int32)
    assert chosen(jax.jit(minimum_spanning_tree)(GRAPH, close)) == [1, 2]
    with pytest.raises(ValueError, match="does not fit in int32"):
        jax.jit(lambda mask: minimum_spanning_tree(GRAPH, np.array([2**32, 5, 7]), mask))(
            np.zeros(3, bool)
        )
    costs = np.diag(close)
    assert float(gilmore_lawler(GRAPH, costs).outer.cost) == 2**24 + 5
    assert np.isnan(jax.jit(gilmore_lawler)(GRAPH, costs).outer.cost)


@pytest.mark.parametrize("dtype", [bool, jnp.bfloat16, np.float16])
def test_narrow_types_are_widened(dtype):
    tree = minimum_spanning_tree(GRAPH, np.array([1, 0, 0]).astype(dtype))
    assert (chosen(tree), float(tree.cost)) == ([1, 2], 0)


@pytest.mark.parametrize("kernel", ["dense", "sparse"])
@pytest.mark.parametrize("nan", [np.nan, -np.nan, np.uint32(2**31 - 1).view(np.float32)])
def test_nan_of_any_sign_comes_last(kernel, nan):
    graph = build_graph(3, TRIANGLE, kernel=kernel)
    tree = minimum_spanning_tree(graph, np.array([nan, 1, 2], np.float32))
    assert (chosen(tree), float(tree.cost)) == ([1, 2], 3)
    assert np.isnan(minimum_spanning_tree(graph, np.array([nan, 1, nan], np.float32)).cost)


def test_a_dear_bridge_does_not_drown_the_replacement_costs():
    graph = build_graph(4, [*TRIANGLE, (2, 3)])
    costs, tree = np.array([1, 2, 5, 1e12], np.float32), np.array([1, 1, 0, 1], bool)
    assert replacement_costs(graph, costs, tree, np.arange(4)).tolist() == [4, 3, 3, np.inf]


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimum_spanning_tree(GRAPH, np.array([1j, 1, 2])),
        lambda: minimum_spanning_tree(GRAPH, np.array([2**70, 1, 2])),
        lambda: minimum_spanning_tree(GRAPH, np.array([1, 2, 3], "m8[s]")),
        lambda: minimum_spanning_tree(GRAPH, np.ma.masked_equal([0, 1, 2], 0)),
        lambda: minimum_spanning_tree(GRAPH, np.ones(3), forced=np.array([0, 1, 2])),
        lambda: minimum_spanning_tree(GRAPH, np.ones(3), forbidden=np.array([1])),
        lambda: build_graph(3, [(0, 1.5)]),
        lambda: Oracle(3, [(0, -1)], 1),
        lambda: Oracle(3, [(0, 1)], 1).solve([1, 2, 2**53 + 1]),
        lambda: Oracle(3, [(0, 1)], 1).solve([1, 2, np.nan]),
        lambda: Oracle(3, [(0, 1)], 1).solve([1, 2, 3], forced=np.array([False, False, True])),
        lambda: heaviest_matching(TRIANGLE, [0.9, 0.5, 0.2]),
    ],
)
def test_the_rest_is_refused(call):
    with pytest.raises((TypeError, ValueError)):
        call()


def test_matchings_do_not_overflow_numpys_integers():
    path = np.array([(0, 1), (1, 2), (2, 3)])
    assert cheapest_matching(path, np.array([120, 100, 110], np.int8), 1) == [1]
    assert heaviest_matching([(0, 1), (1, 0)], np.array([2**62, 2**62 - 1])) == [0]
