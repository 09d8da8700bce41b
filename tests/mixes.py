"""Make small seeded problems with any mix of constraints, and list their feasible trees."""

from fractions import Fraction
from itertools import combinations

import networkx as nx
import numpy as np

import lagjax
from tests.instances import COSTS

PARTS = "conflicts", "limits", "pair_costs", "required", "forbidden", "budgets", "roots", "maximise"
PAIRS = list(combinations(PARTS, 2))


def mixed(parts, seed, vertices=6, edges=11):
    """Draw a problem that may be infeasible. A budget is often exactly what some tree uses."""
    random = np.random.default_rng([seed, *map(PARTS.index, parts)])
    draws = list(COSTS.values())
    costs, amounts = (draws[at] for at in random.integers(len(draws), size=2))
    ends = random.permutation(list(combinations(range(vertices), 2)))[:edges]

    def budget():
        usage = amounts(random, edges)
        return usage, float(usage[random.permutation(edges)[: vertices - 1]].sum())

    options = {
        "conflicts": [pair for pair in combinations(range(edges), 2) if random.random() < 0.1],
        "limits": random.choice([1, 2, 2, 2, 3, 3], vertices),
        "pair_costs": costs(random, (edges, edges)),
        "required": random.permutation(edges)[: random.integers(1, 4)],
        "forbidden": random.permutation(edges)[: random.integers(1, 3)],
        "budgets": [budget() for _ in range(random.integers(1, 3))],
        "roots": random.permutation(vertices)[: random.integers(1, 4)],
        "maximise": True,
    }
    keywords = {part: options[part] for part in parts}
    return lagjax.SpanningTree(ends, costs(random, edges), **keywords, vertices=vertices)


def any_mix(seed):
    random = np.random.default_rng(seed)
    return mixed([part for part in PARTS if random.random() < 0.55], seed)


def obeys(problem, chosen):
    held = set(chosen)
    ends = problem.edges[list(chosen)]
    if not held.issuperset(problem.required) or held.intersection(problem.forbidden):
        return False
    if any(held.issuperset(pair) for pair in problem.conflicts.tolist()):
        return False
    degrees = np.bincount(ends.ravel(), minlength=problem.num_vertices)
    if problem.limits is not None and np.any(degrees > problem.limits):
        return False
    if any(sum(Fraction(usage[e]) for e in chosen) > limit for usage, limit in problem.budgets):
        return False
    parts = nx.utils.UnionFind(range(problem.num_vertices))
    parts.union(*problem.roots.tolist())
    for pair in ends.tolist():
        parts.union(*pair)
    return len(list(parts.to_sets())) == 1


def exact_cost(weights, pair_costs, chosen):
    """Add up a solution's cost exactly, since every float is a whole number over a power of two."""
    chosen = list(chosen)
    terms = weights[chosen].tolist()
    if pair_costs is not None:
        terms += pair_costs[chosen][:, chosen].ravel().tolist()
    ratios = [term.as_integer_ratio() for term in terms]
    common = max((below for _, below in ratios), default=1)
    return Fraction(sum(above * (common // below) for above, below in ratios), common)


def value(problem, chosen):
    """Return a solution's exact cost, negated for a maximisation."""
    total = exact_cost(problem.weights, problem.pair_costs, chosen)
    return -total if problem.maximise else total


def values(problem):
    """List the values of all the feasible solutions, best first."""
    size = problem.num_vertices - max(len(problem.roots), 1)
    subsets = combinations(range(problem.num_edges), size)
    return sorted(value(problem, each) for each in subsets if obeys(problem, each))


def indices(problem, solution):
    edges = problem.edges.tolist()
    return [edges.index(edge) for edge in solution]


def assert_sound(problem, result, every):
    assert result.status != "error", result.message
    bound, cost = result.lower_bound, result.upper_bound
    if problem.maximise:
        bound, cost = (None if each is None else -each for each in (cost, bound))
    if result.status == "infeasible" or not every:
        assert not every and cost is None and result.status != "optimal"
        return
    assert Fraction(bound) <= every[0]
    assert cost is None or Fraction(cost) >= every[0]
    if result.status == "optimal":
        assert Fraction(cost) - every[0] <= abs(every[0]) / 10**12
