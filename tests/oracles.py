"""Give slow, plain answers that share no code with lagjax."""

import math
from fractions import Fraction
from functools import cache, lru_cache
from itertools import combinations

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

import lagjax
from tests import mixes
from tests.conftest import ROOT

EXAMPLES = ROOT / "examples"


def spanning_trees(problem):
    return _spanning_trees(problem.num_vertices, tuple(map(tuple, problem.edges.tolist())))


@cache
def _spanning_trees(size, edges):
    def acyclic(tree):
        label = list(range(size))
        for edge in tree:
            one, other = (label[end] for end in edges[edge])
            if one == other:
                return False
            label = [one if each == other else each for each in label]
        return True

    return list(filter(acyclic, combinations(range(len(edges)), size - 1)))


def admits(problem, tree):
    if isinstance(problem, lagjax.SpanningTree):
        return mixes.obeys(problem, tree)
    if isinstance(problem, lagjax.ConflictTree):
        return not any(e in tree and f in tree for e, f in problem.conflicts.tolist())
    if isinstance(problem, lagjax.DegreeTree):
        ends = [end for edge in tree for end in problem.edges[edge]]
        return all(ends.count(vertex) <= limit for vertex, limit in enumerate(problem.limits))
    return True


def kstabs(size, edges, k):
    adjacent = {frozenset(edge) for edge in np.asarray(edges).tolist()}
    sets = [()]
    for _ in range(k):
        grown = ((*s, v) for s in sets for v in range(s[-1] + 1 if s else 0, size))
        sets = [s for s in grown if not any(frozenset((u, s[-1])) in adjacent for u in s)]
    return sets


def exact_cost(problem, tree):
    return mixes.exact_cost(problem.weights, getattr(problem, "pair_costs", None), tree)


def feasible_trees(problem):
    if isinstance(problem, lagjax.KStableSet):
        return kstabs(problem.num_vertices, problem.edges, problem.k)
    return [tree for tree in spanning_trees(problem) if admits(problem, tree)]


@lru_cache(8)
def optimum(problem):
    """Return the optimum as an exact fraction, or None if there is no feasible tree."""
    return min((exact_cost(problem, tree) for tree in feasible_trees(problem)), default=None)


def assert_sound(problem, result):
    """Assert that every claim in `result` agrees with brute force, in exact arithmetic."""
    best = optimum(problem)
    assert result.status != "error", result.message
    if result.status == "infeasible":
        assert best is None
        assert result.lower_bound is None and result.upper_bound is None
    elif best is None:
        assert result.upper_bound is None and result.status != "optimal"
    else:
        assert Fraction(result.lower_bound) <= best
        assert result.upper_bound is None or Fraction(result.upper_bound) >= best
        if result.status == "optimal":
            assert Fraction(result.upper_bound) - best <= abs(best) / 10**12


def networkx_tree_cost(size, edges, costs, forced=(), forbidden=()):
    """Return the cost of the cheapest tree with these edges fixed, or infinity."""
    if set(forced) & set(forbidden):
        return np.inf
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(size))
    for index, ((tail, head), cost) in enumerate(zip(edges, costs, strict=True)):
        if index not in forbidden:
            graph.add_edge(tail, head, index, weight=-np.inf if index in forced else cost)
    tree = [key for *_, key in nx.minimum_spanning_edges(graph, keys=True, data=False)]
    feasible = len(tree) == size - 1 and set(forced) <= set(tree)
    return sum(float(costs[edge]) for edge in tree) if feasible else np.inf


def incidence(trees, size):
    """Return a matrix with a column for each tree."""
    return np.array([np.isin(np.arange(size), tree) for tree in trees], float).reshape(-1, size).T


def side_rows(problem):
    """Return A and b of the side constraints Ax ≤ b."""
    if isinstance(problem, lagjax.DegreeTree):
        rows = [(problem.edges == vertex).any(axis=1) for vertex in range(problem.num_vertices)]
        return np.array(rows, float), problem.limits
    return incidence(problem.conflicts, problem.num_edges).T, np.ones(len(problem.conflicts))


def tree_lp(problem, rows=None):
    """Solve the LP over the hull of all spanning trees with the side rows. None is infeasible."""
    trees = incidence(spanning_trees(problem), problem.num_edges)
    matrix, limits = rows or side_rows(problem)
    convexity = np.ones((1, trees.shape[1]))
    return linprog(problem.weights @ trees, matrix @ trees, limits, convexity, [1]).fun


def rlt_lp(problem):
    """Solve the first-level RLT: y_e is x_e times a mix of trees through e, and y = yᵀ."""
    size = problem.num_edges
    trees = incidence(spanning_trees(problem), size)
    columns = [(edge, tree) for tree in trees.T for edge in np.flatnonzero(tree)]
    y = np.zeros((size, size, trees.shape[1] + len(columns)))
    for index, (edge, tree) in enumerate(columns, trees.shape[1]):
        y[edge, :, index] = tree
    x = np.pad(trees, ((0, 0), (0, len(columns))))
    convexity = np.arange(x.shape[1]) < trees.shape[1]
    symmetry = (y - y.transpose(1, 0, 2))[np.triu_indices(size, 1)]
    rows = np.vstack([convexity, x - np.einsum("eei->ei", y), symmetry])
    costs = np.einsum("ef,efi->i", problem.pair_costs + np.diag(problem.weights), y)
    return linprog(costs, A_eq=rows, b_eq=np.arange(len(rows)) == 0).fun


def degree_lp(problem):
    """Solve the LP of `tree_lp` by cutting planes, for a larger graph whose limits are all 2.

    Its solutions are Hamiltonian paths: with one more vertex, Held and Karp's tours.
    """
    size = problem.num_vertices
    edges = np.vstack([problem.edges, [(vertex, size) for vertex in range(size)]])
    costs = np.append(problem.weights, np.zeros(size))
    degrees = csr_array([(edges == vertex).any(axis=1) for vertex in range(size + 1)], dtype=float)
    inside = [np.zeros(len(edges))]
    limits = [0]
    while True:
        rows = csr_array(np.array(inside, float))
        lp = linprog(costs, rows, limits, degrees, np.full(size + 1, 2), (0, 1))
        support = nx.Graph()
        support.add_weighted_edges_from((*edges[e], lp.x[e]) for e in np.flatnonzero(lp.x > 1e-9))
        sides = list(nx.connected_components(support))
        if len(sides) == 1:
            value, sides = nx.stoer_wagner(support)
            if value > 2 - 1e-6:
                return lp.fun
        for side in sorted(sides, key=len)[:-1]:
            inside.append(np.isin(edges, list(side)).all(axis=1))
            limits.append(len(side) - 1)


def trivial_bound(problem):
    """Return the plain tree's bound, rounded down. Each pair counts at the least pair cost."""
    if isinstance(problem, lagjax.KStableSet):
        terms = sorted(problem.weights)[: problem.k]
    else:
        graph = nx.Graph()
        graph.add_weighted_edges_from(zip(*problem.edges.T, problem.weights, strict=True))
        terms = [weight for *_, weight in nx.minimum_spanning_tree(graph).edges(data="weight")]
    if isinstance(problem, lagjax.QuadraticTree):
        terms += [problem.pair_costs.min()] * len(terms) ** 2
        return math.fsum(terms) - 1e-12 * math.fsum(map(abs, terms))
    return math.nextafter(math.fsum(terms), -math.inf)
