"""Make small problems with capacities or crossings, and list their solutions."""

from fractions import Fraction
from itertools import combinations

import networkx as nx
import numpy as np

import lagjax


def cross(points, one, other):
    """Tell whether two links cross, by the parameters of the point where their lines meet."""
    a, b, c, d = (np.array(list(map(Fraction, points[end]))) for end in (*one, *other))

    def det(u, v):
        return u[0] * v[1] - u[1] * v[0]

    if turn := det(b - a, d - c):
        s, t = det(c - a, d - c) / turn, det(c - a, b - a) / turn
        return 0 <= s <= 1 and 0 <= t <= 1 and not {*one} & {*other}
    if det(b - a, c - a):
        return False
    low, high = sorted((each - a) @ (b - a) / ((b - a) @ (b - a)) for each in (c, d))
    return max(low, 0) < min(high, 1)


def loads_of(problem, tree):
    """Return the edges' loads, or None unless each vertex reaches just one root."""
    graph = nx.empty_graph(problem.num_vertices)
    graph.add_edges_from(problem.edges[list(tree)].tolist())
    roots = problem.roots.tolist() or [0]
    graph.add_edges_from(("ground", root) for root in roots)
    if not nx.is_tree(graph):
        return None
    hung = nx.bfs_tree(graph, "ground")
    demands = np.ones(problem.num_vertices, int) if problem.demands is None else problem.demands
    tails = (u if hung.has_edge(v, u) else v for u, v in problem.edges[list(tree)].tolist())
    return [int(demands[[tail, *nx.descendants(hung, tail)]].sum()) for tail in tails]


def cost_of(problem, tree):
    """Return a tree's cost, or None if it is not feasible."""
    tree = list(tree)
    held = set(tree)
    degrees = np.bincount(problem.edges[tree].ravel(), minlength=problem.num_vertices)
    if (
        not degrees[np.setdiff1d(range(problem.num_vertices), problem.roots)].all()
        or held & set(problem.forbidden)
        or not held >= set(problem.required)
        or any(held.issuperset(pair) for pair in problem.conflicts.tolist())
        or (problem.limits is not None and np.any(degrees > problem.limits))
        or any(usage[tree].sum() > limit for usage, limit in problem.budgets)
        or (loads := loads_of(problem, tree)) is None
    ):
        return None
    prices = [1] * len(tree)
    if problem.cables is not None:
        fitting = ([price for most, price in problem.cables if most >= load] for load in loads)
        prices = [min(each, default=None) for each in fitting]
    if problem.capacity is not None:
        prices += [None] * any(loads > np.broadcast_to(problem.capacity, problem.num_edges)[tree])
    pairs = combinations(problem.edges[tree].tolist(), 2)
    if None in prices or (
        problem.no_crossings is not None
        and any(cross(problem.no_crossings, *pair) for pair in pairs)
    ):
        return None
    return sum(map(Fraction, problem.weights[tree] * prices))


def values_of(problem):
    """List the values of all the solutions, the best first."""
    size = problem.num_vertices - max(len(problem.roots), 1)
    costs = (cost_of(problem, tree) for tree in combinations(range(problem.num_edges), size))
    return sorted((cost for cost in costs if cost is not None), reverse=problem.maximise)


def small_network(seed, *features):
    """Draw a network whose greatest load is 4 unless it is `merged`, so little compiles."""
    random = np.random.default_rng(seed)
    size = 7
    edges = random.permutation(list(combinations(range(size), 2)))[:14]
    weights = random.integers(-8 if "negative" in features else 1, 20, len(edges)) * 1.0
    if "fractions" in features:
        weights *= 10 ** random.uniform(-3, 3, len(edges))
    options = {"roots": random.permutation(size)[: 1 + ("roots" in features)], "capacity": 3}
    if "uneven" in features:
        options |= {"demands": random.choice([1, 1, 2, 3], size), "capacity": 4}
    if "each" in features:
        options["capacity"] = random.integers(1, 5, len(edges))
    if "cables" in features:
        options |= {"capacity": None, "cables": [(4, 3.5), (1, 1), (2, 2.25), (3, 4)]}
    if "merged" in features:
        options["demands"] = random.choice([1, 7, 290, 333, 334, 500, 667], size)
        options |= {"capacity": None, "cables": [(1000, 3), (334, 1), (667, 2)]}
    if "free" in features:
        options["capacity"] = None
    if "points" in features:  # They lie on a grid, so that many are in line.
        options["no_crossings"] = np.column_stack(divmod(random.permutation(12)[:size], 4))
    if "mixed" in features:
        options |= {
            "conflicts": [random.permutation(len(edges))[:2] for _ in range(4)],
            "limits": random.integers(2, 5, size),
            "budgets": [(random.integers(-2, 9, len(edges)), 20)],
            "required": [0],
            "forbidden": [1],
        }
    if "strings" in features:
        options["limits"] = np.where(np.isin(range(size), options["roots"]), size, 2)
    maximise = "maximise" in features
    return lagjax.SpanningTree(edges, weights, vertices=size, maximise=maximise, **options)


def walks(problem, variables):
    """List, for each feeder, all lists of `variables` (tail, head, load) that may hang from it."""

    def below(at):
        tail, head, load = variables[at]
        others = sorted({one for one, other, _ in variables if other == tail and one != head})
        return [[at, *carried] for carried in filling(tail, others, load - problem.demands[tail])]

    def filling(vertex, children, load):
        if not children:
            return [[]] * int(load == 0)
        fillings = filling(vertex, children[1:], load)
        has_strings = problem.limits is not None and problem.limits[vertex] == 2
        for at, (tail, head, carried) in enumerate(variables):
            if (tail, head) == (children[0], vertex) and (
                carried == load if has_strings else carried <= load
            ):
                rest = filling(vertex, children[1:], load - carried)
                fillings += [first + later for first in below(at) for later in rest]
        return fillings

    feeders = {(tail, head) for tail, head, _ in variables if head in problem.roots}
    return [
        [carried for at, each in enumerate(variables) if each[:2] == arc for carried in below(at)]
        for arc in feeders
    ]
