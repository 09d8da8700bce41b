"""Choose the forests that a tree splits into (Pereira, Gendreau and da Cunha, 2015, §3)."""

import math
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np

from subproblems.matching import heaviest_matching
from subproblems.support.clock import Deadline, as_deadline
from subproblems.support.exact import as_integers, float_down
from subproblems.support.host_arguments import exact_floats, indices
from subproblems.support.shapes import Edges, Mask, Pairs, PerVertex, Vector

__all__ = ["cheapest_pairs", "cheapest_partition", "forests"]

_MOST_SOLVES = 60


class _Line(NamedTuple):
    """A matching gives the line cost − threshold · size, as a function of the threshold."""

    chosen: np.ndarray
    cost: Fraction


def cheapest_pairs(
    pairs: Pairs, prices: Vector, size: int, needed: Mask, guess: float | None
) -> tuple[float, np.ndarray, float | None]:
    """Find `size` disjoint pairs that cover the `needed` items at the least price: problem (30).

    Algorithm 3 fixes the size with hundreds of extra vertices. Here it is dualised instead: for any
    threshold t, size · t less the heaviest matching under t − price is a bound, and only the few
    pairs below t matter. The cost of a matching is convex in its size, so the best t gives the
    optimum.

    Args:
        pairs: p×2 indices of items.
        prices: one for each pair.
        needed: a mask over the items.
        guess: of the threshold, or None.

    Returns:
        A lower bound, the indices of the pairs, and a `guess` for the next call.

    >>> pairs, prices = np.array([(0, 1), (1, 2)]), np.array([3.0, 1.0])
    >>> cheapest_pairs(pairs, prices, 1, np.zeros(3, bool), None)[1].tolist()
    [1]
    """
    prices = exact_floats("prices", prices, len(pairs))
    pairs = indices("pairs", pairs, len(needed))
    needed = np.asarray(needed, bool)
    usable = np.flatnonzero(prices < np.inf)
    if not len(usable):
        return math.inf, usable, None
    pairs = pairs[usable]
    prices = prices[usable]
    reach = float(np.ptp(prices)) or abs(float(prices[0])) or 1.0
    # A bonus for each needed item, paid back in the bound, makes the matching cover them.
    bonus = 2 * size * reach * bool(needed.any())
    covered = needed[pairs].sum(axis=1)
    ranked = np.partition(prices, min(size, len(prices) - 1))
    threshold = ranked[min(size, len(prices) - 1)] if guess is None else guess
    low: _Line | None = None
    high: _Line | None = None
    best = None
    stride = reach / 256
    for _ in range(_MOST_SOLVES):
        line = _matching(pairs, prices, covered, bonus, threshold)
        value = line.cost + Fraction(threshold) * (size - len(line.chosen))
        best = value if best is None else max(best, value)
        tied = low and high and len(line.chosen) in (len(low.chosen), len(high.chosen))
        if len(line.chosen) == size or tied:
            high = line if len(line.chosen) == size else high
            break
        low, high = (line, high) if len(line.chosen) < size else (low, line)
        if low and high:
            threshold = float((high.cost - low.cost) / (len(high.chosen) - len(low.chosen)))
        else:
            threshold = threshold + (stride if low else -stride)
            stride = 4 * stride
            if stride > 1e3 * size**2 * reach:
                break
    assert best is not None
    if high is None:
        return math.inf, usable[:0], None
    chosen = high.chosen[np.argsort((prices - bonus * covered)[high.chosen])[:size]]
    return float_down(best + Fraction(bonus) * int(needed.sum())), usable[chosen], threshold


def _matching(
    pairs: Pairs, prices: Vector, covered: PerVertex, bonus: float, threshold: float
) -> _Line:
    """Return the heaviest matching under threshold − price, with its exact cost."""
    slack = 1e-9 * (abs(threshold) + bonus)
    near = np.flatnonzero(prices - bonus * covered < threshold + slack)
    (limit, extra, *exact), denominator = as_integers(np.append([threshold, bonus], prices[near]))
    costs = [
        price - extra * count for price, count in zip(exact, covered[near].tolist(), strict=True)
    ]
    chosen = heaviest_matching(pairs[near].tolist(), [limit - cost for cost in costs])
    return _Line(near[chosen], Fraction(sum(costs[at] for at in chosen), denominator))


def forests(
    edges: Edges, size: int, *, time_limit: float | Deadline = math.inf
) -> list[tuple[int, ...]]:
    """List the sets of edges with no cycle.

    Args:
        edges: m×2.
        size: the number of edges in each.
        time_limit: seconds. Past it, `TimeoutError` is raised.

    Returns:
        Each forest, as its sorted edge indices.

    >>> forests(np.array([(0, 1), (1, 2), (0, 2)]), 2)
    [(0, 1), (0, 2), (1, 2)]
    """
    deadline = as_deadline(time_limit)
    edges = indices("vertices", edges, math.inf)
    partial_forests: list[tuple[tuple[int, ...], list[int]]] = [((), list(range(edges.max() + 1)))]
    for _ in range(size):
        partial_forests = [
            ((*forest, edge), [labels[u] if label == labels[v] else label for label in labels])
            for forest, labels in deadline.timely(partial_forests)
            for edge, (u, v) in enumerate(edges.tolist())
            if labels[u] != labels[v] and (not forest or edge > forest[-1])
        ]
    return [forest for forest, _ in partial_forests]


def cheapest_partition(
    edges: Edges,
    count: int,
    size: int,
    prices: dict[tuple[int, ...], float],
    *,
    time_limit: float | Deadline = math.inf,
) -> tuple[float, tuple[int, ...]]:
    """Find the tree of `count` edges that splits into the cheapest forests: problem (29).

    It is solved by dynamic programming.

    All have `size` edges but one, which has the remainder.

    Args:
        edges: m×2.
        prices: of each forest, by its sorted edge indices.
        time_limit: seconds. Past it, `TimeoutError` is raised.

    Returns:
        A lower bound, and the tree.

    >>> prices = {(0,): 1.0, (1,): 2.0, (2,): 4.0}
    >>> cheapest_partition(np.array([(0, 1), (1, 2), (0, 2)]), 2, 1, prices)[1]
    (0, 1)
    """
    first = count % size or size
    deadline = as_deadline(time_limit)
    exact = {forest: _exact(price) for forest, price in deadline.timely(prices.items())}
    best = {forest: exact[forest] for forest in forests(edges, first, time_limit=deadline)}
    for total in range(first + size, count + 1, size):
        best = {
            forest: min(
                exact[part] + best[tuple(e for e in forest if e not in part)]
                for part in combinations(forest, size)
            )
            for forest in deadline.timely(forests(edges, total, time_limit=deadline))
        }
    tree = min(best, key=best.__getitem__)
    return float_down(best[tree]), tree


def _exact(price: float) -> Fraction:
    """Return a price as a fraction of Python's integers, since NumPy's would overflow there."""
    if isinstance(price, np.integer):
        return Fraction(int(price))
    return Fraction(*price.as_integer_ratio())
