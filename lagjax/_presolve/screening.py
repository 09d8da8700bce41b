"""Leave out the edges that a linear bound shows to be in no tree better than the best one known.

That tree stays, so the optimum does. The certificate keeps the multipliers that show it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagjax._bounds.linear import row_table
from lagjax._bounds.so_far import Bounds
from lagjax._presolve.reduction import Reduction, Screen
from lagjax._problems import Problem
from lagjax._util.rounding import sum_up
from subproblems.support.shapes import Indices, Mask

_MOST_EDGES = 6000  # the referee finds a tree for each edge that goes
_LEAST_SHARE = 0.15  # of the edges; fewer are not worth another compiled program


class Screened(NamedTuple):
    reduction: Reduction
    kept: Mask  # of the edges that the earlier reduction had left


def screened(reduction: Reduction, bounds: Bounds) -> Screened | None:
    """None unless `bounds` hold a table of rows and a tree, and many edges can go."""
    problem = reduction.problem
    table = bounds.multipliers
    if problem is None or table is None or bounds.solution is None or reduction._screen:
        return None
    if bounds.method not in ("cuts", "linear") or problem.num_edges > _MOST_EDGES:
        return None
    useless = useless_edges(problem, table, bounds.solution)
    if useless.mean() < _LEAST_SHARE:
        return None
    return Screened(without(reduction, Screen(table, np.flatnonzero(useless))), ~useless)


def useless_edges(problem: Problem, table: row_table.RowTable, tree: Indices) -> Mask:
    """Those through which no tree is cheaper than this feasible one."""
    prices = row_table.prices(problem, table)
    _, cheapest = prices.cheapest(problem, None)
    through = prices.through(problem, None, cheapest)
    cost = problem.cost(tree)
    useless = (through >= cost) | (through > sum_up(np.array([cost, -problem._grain])))
    useless[cheapest] = False
    useless[tree] = False
    return useless


def without(reduction: Reduction, screen: Screen) -> Reduction:
    assert reduction.problem
    kept = ~np.isin(np.arange(len(reduction.kept)), screen.edges)
    smaller = reduction.problem._restricted(kept)
    return replace(reduction, problem=smaller, kept=reduction.kept[kept], _screen=screen)


def narrow(bounds: Bounds, found: Screened) -> None:
    """Make `bounds` those of the smaller problem. The screen keeps proving their lower one."""
    kept = found.kept
    places = np.cumsum(kept) - 1
    assert bounds.solution is not None and bounds.multipliers is not None
    bounds.problem = found.reduction.problem
    bounds.solution = places[bounds.solution]
    bounds.multipliers = row_table.restricted(bounds.multipliers, kept)
    if bounds.primal is not None:
        bounds.primal = bounds.primal[kept]
    if bounds.prices:
        bounds.prices = bounds.prices._replace(prices=bounds.prices.prices[kept])
