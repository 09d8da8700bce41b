"""Bound connected matchings by an LP with cutting planes (Samer's thesis, §2.3 and §3).

Everything here minimises the negated weight. The variables are x for each edge, followed by y_v =
x(δ(v)) for each vertex.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._model import ConnectedCover, SparseRows, StandardModel
from lagjax._util.needs import Needs
from subproblems.host_trees import component_labels
from subproblems.scip.lp import CuttingPlanes
from subproblems.scip.rows import VIOLATION, Row
from subproblems.support import pace, sparse
from subproblems.support.bitsets import neighbour_lists
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Edges, PerEdge, PerRow, PerVertex


@dataclass(frozen=True)
class MatchingBoundSettings:
    """Hold the tuned numbers of the bounds for connected matchings."""

    # The greedy algorithm starts from this many edges.
    greedy_starts: int = 8
    # It chooses this many edges even when the time is up.
    untimed_edges: int = 100
    # One round tries at most this many vertices for separator inequalities.
    most_separators: int = 30
    # Exact separation computes at most this many flows for each vertex.
    most_flows: int = 10
    # Blossoms are separated exactly in fractional components of this many vertices.
    largest_exact_blossom: int = 80
    # The greedy algorithm takes about this long for each edge.
    greedy_seconds: float = 3e-6


_SETTINGS = MatchingBoundSettings()


def greedy_matching(
    model: StandardModel, deadline: Deadline, guide: PerEdge | None = None
) -> np.ndarray:
    """Grow connected matchings greedily from a few good edges, and return the best."""
    cover = model.get(ConnectedCover)
    ranks = -model.weights if guide is None else guide
    stars: list[list[tuple[int, int]]] = [[] for _ in range(cover.vertices)]
    for edge, (tail, head) in enumerate(cover.edges.tolist()):
        stars[tail].append((edge, head))
        stars[head].append((edge, tail))
    starts = np.argsort(-ranks, kind="stable")[
        : _SETTINGS.greedy_starts if guide is None else 1
    ].tolist()
    keys = (-ranks).tolist()
    timely = (start for start in starts if start == starts[0] or deadline.left)
    grown = (_grown(model, stars, keys, start, deadline) for start in timely)
    return min(grown, key=lambda chosen: model.weights[chosen].sum(), default=np.empty(0, int))


def _grown(
    model: StandardModel,
    stars: list[list[tuple[int, int]]],
    keys: list[float],
    start: int,
    deadline: Deadline,
) -> np.ndarray:
    """Grow a matching from one edge by the best edge beside it, and return its best stage."""
    edges = model.get(ConnectedCover).edges
    heap = [(keys[start], start)]
    chosen: list[int] = []
    covered: set[int] = set()
    beside: set[int] = set()
    while heap and (len(chosen) < _SETTINGS.untimed_edges or deadline.left):
        edge = heapq.heappop(heap)[1]
        if covered.isdisjoint(pair := edges[edge].tolist()):
            chosen.append(edge)
            covered.update(pair)
            for near in {other for end in pair for _, other in stars[end]} - covered - beside:
                beside.add(near)
                for later, _ in stars[near]:
                    heapq.heappush(heap, (keys[later], later))
    totals = np.cumsum(np.append(0, model.weights[chosen]))
    return np.array(chosen[: totals.argmin()], int)


# The next part separates indegree, minimal-separator and blossom inequalities.

_UNIT = 10**6


def indegree(edges: Edges, covered: PerVertex, guide: PerVertex) -> list[Row]:
    """Return the most violated indegree inequality, if it is violated.

    Σ (1 − indegree(v)) · y_v ≤ 1 holds for any orientation. It is most violated when each edge
    points to its less covered end. `guide` breaks the ties.
    """
    rank = np.argsort(np.lexsort((guide, covered)))
    heads = np.where(rank[edges[:, 0]] < rank[edges[:, 1]], edges[:, 0], edges[:, 1])
    coefficients = 1 - np.bincount(heads, minlength=len(covered))
    used = np.flatnonzero(coefficients)
    row = Row(tuple((len(edges) + used).tolist()), 1, tuple(coefficients[used].tolist()))
    return [row] if coefficients @ covered > 1 + VIOLATION else []


def separators(edges: Edges, covered: PerVertex, merit: PerVertex, exact: bool) -> list[Row]:
    """Return violated rows y_a + y_b − y(S) ≤ 1, where S separates a from b.

    Vertex a is the best by cover and `merit`, and b is the best of another part of the support.
    With `exact`, minimum cuts find S where the support's parts alone do not.
    """
    order = np.lexsort((-merit, -np.round(covered, 6)))
    rows = []
    first = int(order[0])
    for threshold in (VIOLATION, 0.3, 0.6):
        labels = component_labels(len(covered), edges[(covered[edges] > threshold).all(axis=1)])
        leaders = order[np.sort(np.unique(labels[order], return_index=True)[1])][1:]
        leaders = leaders[covered[leaders] + covered[first] > 1 + VIOLATION][
            : _SETTINGS.most_separators
        ]
        for other in leaders.tolist():
            rows += _separator_row(
                edges, covered, first, other, _rim(edges, labels == labels[other])
            )
        if rows or np.all((covered < VIOLATION) | (covered > 1 - VIOLATION)):
            return rows
    for other in leaders[: _SETTINGS.most_flows * exact].tolist():
        rows += _separator_row(
            edges, covered, first, other, _minimum_cut(edges, covered, first, other)
        )
    return rows


def _rim(edges: Edges, inside: np.ndarray) -> np.ndarray:
    """Mark the vertices outside a set that are next to it."""
    near = np.zeros(len(inside), bool)
    near[edges[inside[edges[:, ::-1]]]] = True
    return near & ~inside


def _separator_row(
    edges: Edges, covered: PerVertex, one: int, other: int, cut: np.ndarray
) -> list[Row]:
    """Shrink a separator to a minimal one, and return its row if that is violated.

    Each vertex of a minimal separator has neighbours on both sides (Fischetti et al., 2017).
    """
    if cut[one] or cut[other]:
        return []
    labels = component_labels(len(covered), edges[~cut[edges].any(axis=1)])
    if labels[one] == labels[other]:
        return []
    cut = _rim(edges, labels == labels[one])
    labels = component_labels(len(covered), edges[~cut[edges].any(axis=1)])
    members = np.flatnonzero(_rim(edges, labels == labels[other]))
    indices = len(edges) + np.append([one, other], members)
    violated = covered[one] + covered[other] - covered[members].sum() > 1 + VIOLATION
    if not violated:
        return []
    signs = (1, 1) + (-1,) * len(members)
    return [Row(tuple(indices.tolist()), 1, signs)]


def _minimum_cut(edges: Edges, covered: PerVertex, one: int, other: int) -> np.ndarray:
    """Return the separator with the least cover, by a flow in which v is an arc to n + v."""
    size = len(covered)
    arcs = np.vstack([edges, edges[:, ::-1]])
    vertices = np.arange(size)
    capacities = np.append(np.rint(_UNIT * covered), np.full(len(arcs), 2 * _UNIT)).astype(np.int32)
    ends = np.append(vertices, arcs[:, 0] + size), np.append(vertices + size, arcs[:, 1])
    network = sparse.csr_array((capacities, np.array(ends, np.int32)), shape=(2 * size, 2 * size))
    residual = network - sparse.csgraph.maximum_flow(network, one + size, other).flow > 0
    reached = np.zeros(2 * size, bool)
    reached[sparse.csgraph.breadth_first_order(residual, one + size, True, False)] = True
    return reached[:size] & ~reached[size:] & (vertices != one)


def blossoms(edges: Edges, chosen: PerEdge, covered: PerVertex, deadline: Deadline) -> list[Row]:
    """Return violated rows x(E(H)) ≤ (|H| − 1) / 2 for odd sets H.

    Each fractional component is tried, and then its minimum odd cuts (Padberg and Rao, 1982).
    """
    fractional = np.flatnonzero((chosen > VIOLATION) & (chosen < 1 - VIOLATION))
    labels = component_labels(len(covered), edges[fractional])
    rows = []
    sizes = np.bincount(labels)
    edge_labels = labels[edges[fractional, 0]]
    for label in np.flatnonzero(
        np.bincount(edge_labels, minlength=len(sizes)) >= np.maximum(sizes, 3)
    ):
        if not deadline.left:
            break
        violated = _blossom_row(
            edges, chosen, np.flatnonzero(labels == label).tolist(), len(covered)
        )
        if not violated and sizes[label] <= _SETTINGS.largest_exact_blossom:
            for handle in _odd_sides(edges, chosen, covered, fractional[edge_labels == label]):
                violated += _blossom_row(edges, chosen, handle, len(covered))
        rows += violated
    return rows


def _odd_sides(
    edges: Edges, chosen: PerEdge, covered: PerVertex, part: np.ndarray
) -> list[list[int]]:
    """List the sets behind the cuts below 1 in a component's Gomory–Hu tree."""
    import networkx as nx

    graph = nx.Graph()
    capacities = np.rint(_UNIT * chosen[part]).astype(int).tolist()
    graph.add_weighted_edges_from(zip(*edges[part].T.tolist(), capacities, strict=True), "capacity")
    slacks = [(vertex, -1, max(round(_UNIT * (1 - covered[vertex])), 0)) for vertex in graph]
    graph.add_weighted_edges_from(slacks, "capacity")
    tree = nx.gomory_hu_tree(graph)
    below = nx.bfs_tree(tree, -1)
    return [[v, *nx.descendants(below, v)] for u, v in below.edges if tree[u][v]["weight"] < _UNIT]


def _blossom_row(edges: Edges, chosen: PerEdge, handle: list[int], size: int) -> list[Row]:
    """Return the blossom row of this set of vertices in a list, if it is violated."""
    inside = np.zeros(size, bool)
    inside[handle] = True
    row = Row(tuple(np.flatnonzero(inside[edges].all(axis=1)).tolist()), len(handle) // 2)
    return [row] if row.violation(chosen) > VIOLATION else []


# The last part computes the bound.


def stars(model: StandardModel) -> list[list[int]]:
    """List the edges at each vertex."""
    cover = model.get(ConnectedCover)
    size = cover.vertices
    edges = np.arange(model.num_variables).repeat(2)
    pairs = np.column_stack([cover.edges.ravel(), size + edges])
    return [
        (each - size).tolist() for each in neighbour_lists(size + model.num_variables, pairs)[:size]
    ]


def root_lp(model: StandardModel, deadline: Deadline) -> Bounds:
    """Bound the model by cutting planes, and find a matching greedily.

    The LP only supplies multipliers. The bound is their Lagrangean value over the unit cube.
    """
    first = greedy_matching(model, deadline.share(0.2))
    unit = max(float(-model.weights.min()), 0) or 1.0
    degrees = [Row(tuple(star), 1) for star in stars(model) if len(star) > 1]
    levels = np.maximum(-model.weights, -1e9 * unit) / unit
    lp = CuttingPlanes(-levels, None, 1e3 * model.num_variables)
    lp.add(degrees)
    bounds = Bounds(model, model.floor)
    finished = False
    while not finished:
        chosen, multipliers = lp.solve(deadline)
        bounds.iterations += 1
        bounds.primal = chosen
        bounds.offer_proof(Proof(_lagrangean(model, lp.rows, unit * multipliers)))
        finished = deadline.left > 0 and not lp.add(_violated(model, degrees, chosen, deadline))
        finished = finished and deadline.left > 0
        if not deadline.left or bounds.iterations >= deadline.steps:
            break
    bounds.offer_solution(first)
    if deadline.affords(pace.here(_SETTINGS.greedy_seconds * model.num_variables)):
        bounds.offer_solution(greedy_matching(model, deadline, chosen + 1e-6 * levels))
    return bounds.end_within(deadline, finished=finished)


def _violated(
    model: StandardModel, degrees: list[Row], chosen: PerEdge, deadline: Deadline
) -> list[Row]:
    """Return all the rows that the separations find violated, in terms of the edges."""
    cover = model.get(ConnectedCover)
    edges = cover.edges
    merit = cover.merits(model.weights)
    covered = np.bincount(edges.ravel(), chosen.repeat(2), cover.vertices)
    cuts = separators(edges, covered, merit, True) + indegree(edges, covered, merit)
    violated = [_on_edges(cover, row) for row in cuts] + blossoms(edges, chosen, covered, deadline)
    return violated + [row for row in degrees if row.violation(chosen) > VIOLATION]


def _on_edges(cover: ConnectedCover, row: Row) -> Row:
    """Restate a row on y in terms of the edges, by putting x(δ(v)) for each y_v."""
    by_vertex = np.zeros(cover.vertices, int)
    by_vertex[np.array(row.indices) - len(cover.edges)] = row.coefficients
    by_variable = by_vertex[cover.edges].sum(axis=1)
    return Row(
        tuple(np.flatnonzero(by_variable).tolist()),
        row.limit,
        tuple(by_variable[by_variable != 0].tolist()),
    )


def _lagrangean(model: StandardModel, rows: list[Row], multipliers: PerRow) -> float:
    """Return the Lagrangean bound of these rows and multipliers, rounded down."""
    active = np.flatnonzero(multipliers > 0)
    used = SparseRows.of(model.num_variables, [rows[index] for index in active.tolist()])
    prices = Prices(np.empty(0), model.weights).dualising(used, multipliers[active])
    return prices.cheapest(model, None)[0]


def _needs(model: StandardModel) -> Needs:
    """Estimate the time and the memory of the connected matching's LP."""
    size = model.num_variables + model.get(ConnectedCover).vertices
    return Needs.measured(1e-5 * size, 0, 6e7 + 5000 * size)


MATCHING_LP = Method(
    name="lp",
    applies=lambda model: model.has_only(ConnectedCover),
    host=root_lp,
    needs=_needs,
    most=200_000,
)
