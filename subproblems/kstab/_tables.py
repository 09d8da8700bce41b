"""For the dynamic programs: entry j of a table is the cheapest stable set of j vertices."""

from collections.abc import Iterable
from itertools import zip_longest

from subproblems.support.clock import Budget

Table = list[tuple[int, int]]  # (cost, the set as bits)
EMPTY: Table = [(0, 0)]


def single(vertex: int, cost: int | None) -> Table:
    """A vertex with no cost is forbidden."""
    return EMPTY if cost is None else [(0, 0), (cost, 1 << vertex)]


def either(tables: Iterable[Table]) -> Table:
    return [min(filter(None, entries)) for entries in zip_longest(*tables)]


def together(tables: Iterable[Table], k: int, budget: Budget) -> Table:
    """For parts with no edge between them: the (min, +) convolution, up to k vertices."""
    total = EMPTY
    for table in budget.timely(tables):
        short, long = sorted((total, table), key=len)
        total = list(long) if len(short) > 1 else long
        for count, (cost, bits) in budget.timely(enumerate(short[1:], 1)):
            for at, (other, more) in zip(range(count, k + 1), long, strict=False):
                if at == len(total):
                    total.append((cost + other, bits | more))
                elif cost + other < total[at][0]:
                    total[at] = cost + other, bits | more
    return total
