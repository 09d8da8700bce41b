"""What each problem can say of its own weights and graph, worked out for many at once."""

from collections.abc import Iterable, Sequence

import numpy as np

from lagjax._problems.constraints import Spanning
from lagjax._problems.problem import CHEAP_PER_PLACE, Problem, useful_grain
from lagjax._util.rounding import grain, sum_up
from subproblems.stacked_trees import MOST_VERTICES, own_tree_weights
from subproblems.support.ragged import by_group, padded_rows, spreads
from subproblems.support.shapes import PerEdge, Vector

LEAST_STACK = 4  # fewer are faster one by one


def is_small_tree(problem: Problem) -> bool:
    """With no required edges."""
    return 1 < problem.num_vertices <= MOST_VERTICES and type(problem._constraints[0]) is Spanning


def cheapest_tree_weights(problems: Sequence[Problem], costs: Sequence[PerEdge]) -> list[Vector]:
    """For problems that pass `is_small_tree`."""
    sizes = [problem.num_vertices for problem in problems]
    return own_tree_weights(sizes, [problem.edges for problem in problems], costs)


def survey(problems: Iterable[Problem]) -> None:
    """Fill the problems' caches, with the very values that each would find by itself."""
    distinct = {id(problem): problem for problem in problems}.values()
    small = [each for each in distinct if is_small_tree(each) and each.num_edges]
    by_group(_survey_alike, small, lambda problem: problem.num_vertices.bit_length())


def _survey_alike(problems: list[Problem]) -> list[Problem]:
    if len(problems) < LEAST_STACK:
        return problems
    weights = [problem.weights for problem in problems]
    trees = cheapest_tree_weights(problems, weights)
    ordered = np.sort(padded_rows(weights, np.inf), axis=1)
    sizes = np.array([len(each) for each in weights])
    cheap = np.minimum([CHEAP_PER_PLACE * len(tree) for tree in trees], sizes)
    facts = zip(
        problems,
        trees,
        ordered,
        spreads(ordered[:, : cheap.max()], cheap).tolist(),
        (ordered[np.arange(len(sizes)), sizes - 1] - ordered[:, 0]).tolist(),
        grain(padded_rows(weights, 0)).tolist(),
        strict=True,
    )
    for problem, tree, row, cheap_spread, extent, finest in facts:
        if tree[-1] == np.inf:
            continue
        problem._get(Spanning).is_connected = True
        problem._assign(_plain_weights=tree, _cheap_spread=cheap_spread, _extent=extent)
        if problem._pair_costs is None:
            dearest = row[problem.num_edges - len(tree) : problem.num_edges]
            problem._assign(_integral=finest >= 1, _ceiling=sum_up(dearest))
            problem._assign(_grain=useful_grain(finest, max(-row[0], dearest[-1])))
    return problems
