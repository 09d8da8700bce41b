"""Make small easy sets of every kind, with all their members listed by brute force."""

from itertools import combinations, permutations, product

import networkx
import numpy as np

from lagjax import oracles

KINDS = "subset", "k-subset", "spanning_tree", "one_tree", "arborescence", "assignment", "knapsacks"
# These are built from rows or from other oracles, so only a model has them.
COMPOSED = "blocks", "path", "product"


def easy_set(kind, seed):
    """Return the oracle's name, its arguments, and a row of zeros and ones for each member."""
    random = np.random.default_rng(seed)
    if kind == "assignment":
        size = 3 + seed % 2
        points = [
            np.eye(size, dtype=int)[list(member)].ravel() for member in permutations(range(size))
        ]
        return kind, (size,), np.array(points)
    points = np.array(list(product((0, 1), repeat=10)))
    if kind == "subset":
        return kind, (), points
    if kind == "k-subset":
        return "subset", (4,), points[points.sum(axis=1) == 4]
    if kind == "knapsacks":
        sizes = random.integers(0, 8, (2, 5)) * [[1], [3]]
        capacities = np.array([random.integers(5, 14), 17])
        loads = (points.reshape(-1, 2, 5) * sizes).sum(axis=2)
        return kind, (sizes, capacities), points[np.all(loads <= capacities, axis=1)]
    if kind == "blocks":
        # An equation beside a range, a knapsack with both signs, and a variable in no row.
        rows = np.zeros((3, 10), int)
        rows[:2, [0, 2, 4, 6, 8]] = random.integers(-2, 4, (2, 5))
        rows[2, [1, 3, 5, 7]] = random.choice([-4, -1, 2, 3, 5], 4)
        loads = rows @ points[random.integers(len(points))]
        lower, upper = loads - [0, 2, np.inf], loads + [0, 1, 2]  # noqa: RUF005
        fits = np.all((lower <= points @ rows.T) & (points @ rows.T <= upper), axis=1)
        return kind, (rows, lower, upper), points[fits]
    if kind == "path":
        arcs = random.permutation(list(combinations(random.permutation(5), 2)))
        graph = networkx.DiGraph(arcs.tolist())
        first, *_, last = networkx.topological_sort(graph)
        paths = networkx.all_simple_edge_paths(graph, first, last)
        marks = [[tuple(arc) in member for arc in arcs.tolist()] for member in paths]
        return kind, (arcs, first, last), np.array(marks, int)
    if kind == "product":
        triangle = oracles.spanning_tree([(0, 1), (1, 2), (0, 2)])
        parts = triangle, oracles.blocks([[2, 3, -1, 2]], 1, 4), oracles.subset(1)
        loads = points[:, 3:7] @ [2, 3, -1, 2]
        counts = (points[:, :3].sum(axis=1) == 2) & (points[:, 7:].sum(axis=1) == 1)
        return kind, parts, points[counts & (loads >= 1) & (loads <= 4)]
    if kind == "arborescence":
        # A loop, arcs into the root and parallel arcs turn up among the random ones.
        arcs = np.vstack([[(2, 0), (0, 1), (1, 3)], random.integers(4, size=(7, 2))])
        return kind, (arcs, 2), points[[is_arborescence(arcs[member > 0], 2) for member in points]]
    edges = random.permutation(list(combinations(range(5), 2)))
    holds = is_one_tree if kind == "one_tree" else is_tree
    return kind, (edges,), points[[holds(edges[member > 0], range(5)) for member in points]]


def is_tree(edges, vertices):
    if len(edges) != len(vertices) - 1:
        return False
    graph = networkx.empty_graph(vertices)
    graph.add_edges_from(edges.tolist())
    return networkx.is_tree(graph)


def is_one_tree(edges, vertices):
    star = (edges == 0).any(axis=1)
    return star.sum() == 2 and is_tree(edges[~star], vertices[1:])


def is_arborescence(arcs, root):
    if len(arcs) != 3:
        return False
    graph = networkx.empty_graph(4, networkx.MultiDiGraph)
    graph.add_edges_from(arcs.tolist())
    return networkx.is_arborescence(graph) and graph.in_degree(root) == 0


def random_nodes(size, count, seed):
    """Draw costs with ties and both signs, and masks that are at times in contradiction."""
    random = np.random.default_rng(seed)
    costs = random.integers(-9, 7, (count, size)).astype(float)
    shares = random.random((count, 1)) * 0.25
    return costs, random.random(costs.shape) < shares, random.random(costs.shape) < shares


def within(points, forced, forbidden):
    return points[points[:, forced].all(axis=1) & ~points[:, forbidden].any(axis=1)]
