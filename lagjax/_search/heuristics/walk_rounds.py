"""Rounds of the local search for any mix of constraints."""

import itertools
from collections.abc import Iterator

import numpy as np

from lagjax._bounds.so_far import Bounds
from lagjax._search.heuristics.greedy import greedy
from lagjax._search.heuristics.rotations import is_tight, rotated
from lagjax._search.heuristics.walk import Walk
from lagjax._search.state import Search
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, PerEdge

_SETTLING_ROUNDS = 60
_KICKS = 30, 2000  # the fewest and the most in a round
_DOUBTFUL_SHARE = 0.4


def walk_rounds(
    search: Search, root: Bounds | None, guide: PerEdge, budget: Budget
) -> Iterator[list[Indices]]:
    """From the best tree if there is one, and else from ever noisier greedy ones."""
    problem = search.problem
    random = search.random
    prices = root.prices if root else None
    ranks = np.argsort(np.argsort(guide)) + problem._count
    for attempt in itertools.count():
        start = search.solution
        if start is None:
            costs = ranks * random.lognormal(0, min(0.05 * attempt, 0.5), len(ranks))
            start = rotated(problem, costs, budget, 1 + attempt) if is_tight(problem) else None
            start = greedy(problem, costs) if start is None else start
        walk = Walk(problem, start, guide, prices, random)
        if walk.settle(_SETTLING_ROUNDS, budget):
            break
        yield []
    while doubtful := walk.doubtful():
        likely = doubtful[: max(int(_DOUBTFUL_SHARE * len(doubtful)), _KICKS[0])]
        count = int(np.clip(len(doubtful) // 2, *_KICKS))
        drawn = [likely[at] for at in random.integers(len(likely), size=count).tolist()]
        walk.descend(drawn, budget)
        for edge in drawn:
            if budget.left:
                walk.kick(edge, likely)
        yield [walk.tree]
