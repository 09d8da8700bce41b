"""Build a network's layouts: from savings, from sectors, near another layout, or by shaking."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from lagjax._model.crossings import best_ranks
from lagjax._model.loads import LoadedTrees
from lagjax._model.network import Network
from lagjax._search.heuristics.rebuilding import rebuilt
from lagjax._search.heuristics.strings import annealed_strings
from lagjax._search.heuristics.subtrees import SUPPORT, Candidates, FinedForest
from lagjax._util.needs import Needs
from subproblems.host_trees import spanning_forest
from subproblems.support.clock import Deadline, OutOfTime
from subproblems.support.ragged import ranks_within
from subproblems.support.shapes import Indices, Mask, PerEdge


@dataclass(frozen=True)
class LayoutSearchSettings:
    """Hold the tuned numbers of the search for cable layouts."""

    # A layout gets this many rounds to become feasible.
    mending_rounds: int = 15
    # With no more edges for each vertex, all are candidates.
    edges_per_vertex: int = 12
    # A shaken layout may use this many of the cheapest edges at each vertex.
    shaken_edges: int = 16
    # One round of shaking makes this many sweeps.
    sweeps: int = 100
    # The heat falls by this factor after each layout that shaking finds.
    cooling: float = 0.5
    # The heat never falls below this.
    coldest: float = 0.05
    # The candidates hold each vertex's cheapest edge in each of this many directions.
    directions: int = 6
    # From nothing, ruin and recreate makes this many steps for each vertex, from this heat.
    cold_run: tuple[float, float] = (60, 0.3)
    # From a given layout, it makes this many, from this heat.
    warm_run: tuple[float, float] = (0.5, 0.003)
    # From the best layout of a search, it makes this many, from this heat.
    polishing_run: tuple[float, float] = (15, 0.03)
    # Where that finds no layout from nothing, one is shaken for at most this many rounds.
    quick_shakes: int = 30
    # A round of strings makes this many proposals for each vertex.
    first_proposals: int = 10_000


_SETTINGS = LayoutSearchSettings()
_known: WeakKeyDictionary[LoadedTrees, Candidates] = WeakKeyDictionary()


def layout_needs(oracle: LoadedTrees) -> Needs:
    """Estimate the lists of candidates, which are all the feeders and a few edges a vertex."""
    network = oracle.network
    feeders = int(network.is_root[oracle.arcs[:, 1]].sum())
    size = feeders + _SETTINGS.edges_per_vertex * oracle.vertices
    needs = Needs.measured(5e-6 * size, 0, 1500 * size)
    needs = needs.plus(Needs.measured(3e-7 * len(network.edges), 0, 100 * len(network.edges)))
    if network.crossings is None:
        return needs
    # A feeder's box meets those of many links, and it crosses about a side of the site's worth.
    near = feeders**2 / np.sum(network.is_root).item() + 150 * oracle.vertices
    return needs.plus(Needs.measured(4e-7 * near, 0, 400 * feeders * oracle.vertices**0.5))


def laid_out(oracle: LoadedTrees, point: PerEdge | None, deadline: Deadline) -> Indices | None:
    """Build a solution near the `point`, or else from sectors or savings. It may return None."""
    use = _use(oracle, point)
    layouts = []
    with suppress(OutOfTime):
        if point is not None:
            layouts.append(_built(_candidates(oracle, use, deadline), use, deadline))
        if not (any(layouts) or oracle.is_narrowed or deadline.is_overdue):
            if (sectors := swept(oracle.network)).any():
                layouts.append(_built(_candidates(oracle, sectors, deadline), sectors, deadline))
            if not deadline.is_overdue:
                graph = _candidates(oracle, 0 * use, deadline)
                layouts.append(_built(graph, use, deadline, by_savings=True))
    best = min(filter(None, layouts), key=FinedForest.cost, default=None)
    return None if best is None else oracle.variables_of(best.tree)


def _built(
    graph: Candidates, use: PerEdge, deadline: Deadline, *, by_savings: bool = False
) -> FinedForest | None:
    """Build, mend and improve a layout that favours the edges in `use`, or return None."""
    layout = FinedForest(graph, use)
    if not (
        layout.build(deadline, by_savings=by_savings)
        and layout.mend(deadline, _SETTINGS.mending_rounds)
    ):
        return None
    layout.descend(layout.every, deadline)
    return layout


# The next functions make layouts that need no relaxation.


def quick_layout(
    oracle: LoadedTrees, start: Indices | None, random: np.random.Generator, deadline: Deadline
) -> Indices | None:
    """Return a solution after a fixed effort, which is small with a `start` that is one already."""
    if start is not None:
        return _annealed(oracle, oracle.edge_of[start], _SETTINGS.warm_run, random, deadline)
    first = laid_out(oracle, None, deadline)
    edges = np.empty(0, int) if first is None else oracle.edge_of[first]
    layout = _annealed(oracle, edges, _SETTINGS.cold_run, random, deadline)
    if layout is not None or first is not None:
        return first if layout is None else layout
    with suppress(OutOfTime):
        rounds = _shaken(oracle, _use(oracle, None), random, deadline)
        for shaken in filter(None, islice(rounds, _SETTINGS.quick_shakes)):
            return polished(
                oracle, cast(Indices, oracle.variables_of(shaken.tree)), random, deadline
            )
    return None


def polished(
    oracle: LoadedTrees, solution: Indices, random: np.random.Generator, deadline: Deadline
) -> Indices | None:
    """Return a solution near this one, which is at least as good."""
    return _annealed(oracle, oracle.edge_of[solution], _SETTINGS.polishing_run, random, deadline)


def from_strings(
    oracle: LoadedTrees,
    point: PerEdge | None,
    proposals: int,
    random: np.random.Generator,
    deadline: Deadline,
) -> Indices | None:
    """Return a solution from strings that were annealed with so many proposals for each vertex."""
    edges = _candidate_edges(oracle, _use(oracle, point))
    try:
        tree = annealed_strings(oracle.network, edges, proposals * oracle.most, random, deadline)
    except OutOfTime:
        return None
    if tree is None or not oracle.network.admits(tree):
        return None if tree is None else mended(oracle, tree, deadline)
    return oracle.variables_of(tree)


def mended(oracle: LoadedTrees, edges: Indices, deadline: Deadline) -> Indices | None:
    """Return a solution with most of these edges, which need not be a layout, or else None."""
    use = _marks(oracle, edges)
    with suppress(OutOfTime):
        layout = _built(_candidates(oracle, use, deadline), use, deadline)
        if layout:
            return oracle.variables_of(layout.tree)
    return _annealed(oracle, edges, _SETTINGS.polishing_run, np.random.default_rng(0), deadline)


def _annealed(
    oracle: LoadedTrees,
    edges: Indices,
    run: tuple[float, float],
    random: np.random.Generator,
    deadline: Deadline,
) -> Indices | None:
    """Improve a forest of these edges, or else that of the savings, by ruin and recreate."""
    use = _marks(oracle, edges)
    try:
        graph = _candidates(oracle, use, deadline)
    except OutOfTime:
        return None
    layout = FinedForest(graph, use)
    is_forest = layout.hang(np.flatnonzero(use[graph.names]))
    if not (is_forest or layout.build(deadline, by_savings=not len(edges))):
        return None
    if not is_forest:
        layout.mend(deadline, _SETTINGS.mending_rounds)
    steps_per_vertex, heat = run
    steps = math.ceil(steps_per_vertex * oracle.most)
    if (tree := rebuilt(graph, layout.tree, steps, heat, random, deadline)) is None:
        return None
    layout.hang(np.searchsorted(graph.names, tree))
    layout.descend(layout.every, deadline)
    return oracle.variables_of(layout.tree)


def _marks(oracle: LoadedTrees, edges: Indices) -> PerEdge:
    """Return 1 for each of these edges, and 0 for the network's others."""
    return 1.0 * np.bincount(edges, minlength=len(oracle.network.edges))


def swept(network: Network) -> PerEdge:
    """Mark a short tree in each of the sectors around a root that fill one feeder.

    No two of those trees cross.
    """
    use = np.zeros(len(network.edges))
    if network.crossings is None:
        return use
    roots = np.flatnonzero(network.is_root)
    offsets = network.crossings.points[:, None] - network.crossings.points[roots]
    nearest = np.linalg.norm(offsets, axis=2).argmin(axis=1)
    across, up = offsets[np.arange(len(nearest)), nearest].T
    angles = np.arctan2(up, across)
    sectors = np.full(len(nearest), -1)
    for place in range(len(roots)):
        members = np.flatnonzero((nearest == place) & ~network.is_root)
        members = members[np.argsort(angles[members], kind="stable")]
        gaps = np.diff(angles[members], prepend=angles[members[-1:]] - 2 * np.pi)
        room = 0
        for vertex in np.roll(members, -gaps.argmax() if len(members) else 0).tolist():
            if network.demands[vertex] > room:
                sector = vertex
                room = network.largest
            sectors[vertex] = sector
            room -= network.demands[vertex]

    ends = sectors[network.edges]
    usable = network.capacities > 0
    inner = np.flatnonzero(usable & (ends[:, 0] == ends[:, 1]) & (ends[:, 0] >= 0))
    use[inner[spanning_forest(len(sectors), network.edges[inner], network.weights[inner])]] = 1
    feeders = np.flatnonzero(usable & (ends.min(axis=1) < 0) & (ends.max(axis=1) >= 0))
    feeders = feeders[np.argsort(network.weights[feeders], kind="stable")]
    use[feeders[ranks_within(ends[feeders].max(axis=1)) == 0]] = 1
    return use


def layout_rounds(
    oracle: LoadedTrees,
    point: PerEdge | None,
    random: np.random.Generator,
    deadline: Deadline,
) -> Iterator[list[Indices]]:
    """Repair ever other points near this one, and shake a layout in each round where that fails.

    It may raise `OutOfTime`.
    """
    use = _use(oracle, point)
    graph = None if point is None else _candidates(oracle, use, deadline)
    shaken = _shaken(oracle, use, random, deadline)
    # Exchanges of edges seldom mend strings.
    while (
        oracle.network.has_strings
        and (strings := from_strings(oracle, point, _SETTINGS.first_proposals, random, deadline))
        is not None
    ):
        yield [strings]
    while True:
        noise = random.lognormal(0, random.uniform(0.1, 0.6), len(use))
        layout = (graph and _built(graph, use * noise, deadline)) or next(shaken, None)
        solution = None if layout is None else oracle.variables_of(layout.tree)
        yield [] if solution is None else [solution]


def _shaken(
    oracle: LoadedTrees, use: PerEdge, random: np.random.Generator, deadline: Deadline
) -> Iterator[FinedForest | None]:
    """Yield what each round of shaking finds, if anything. It cools after each find.

    Where obstacles leave few feeders, descents alone cannot share the vertices out among those.
    """
    network = oracle.network
    edges = np.unique(oracle.edges)
    is_kept = best_ranks(network.edges[edges], network.weights[edges]) < _SETTINGS.shaken_edges
    is_kept |= _is_needed(oracle, edges, use)
    layout = FinedForest(Candidates(network, edges[is_kept], deadline), use)
    if not layout.build(deadline, by_savings=not use.any()):
        return
    heat = 1.0
    while True:
        if not layout.shake(_SETTINGS.sweeps, heat, random, deadline):
            heat = min(heat / _SETTINGS.cooling, 1)
            yield None
            continue
        heat = max(_SETTINGS.cooling * heat, _SETTINGS.coldest)
        layout_found = layout.copy()
        layout_found.descend(layout_found.every, deadline)
        yield layout_found


def _use(oracle: LoadedTrees, point: PerEdge | None) -> PerEdge:
    """Return how much of each edge a point on the arcs and loads uses."""
    size = len(oracle.network.edges)
    return np.zeros(size) if point is None else np.bincount(oracle.edge_of, point, size)


def _candidates(oracle: LoadedTrees, use: PerEdge, deadline: Deadline) -> Candidates:
    """Return the candidate edges as a graph, which is cached if it holds all the edges."""
    edges = _candidate_edges(oracle, use)
    if len(edges) < len(np.unique(oracle.edges)):
        return Candidates(oracle.network, edges, deadline)
    if oracle not in _known:
        _known[oracle] = Candidates(oracle.network, edges, deadline)
    return _known[oracle]


def _candidate_edges(oracle: LoadedTrees, use: PerEdge) -> Indices:
    """Return each vertex's cheapest edges with those that are needed, or all if they are few."""
    network = oracle.network
    edges = np.unique(oracle.edges)
    if len(edges) <= _SETTINGS.edges_per_vertex * oracle.vertices:
        return edges
    is_kept = network.is_near[edges] | _is_needed(oracle, edges, use) | _leads_away(network, edges)
    return edges[is_kept]


def _leads_away(network: Network, edges: Indices) -> Mask:
    """Mark each vertex's cheapest edge in each direction. Those bridge the gaps between groups."""
    is_first = np.zeros(len(edges), bool)
    if network.crossings is None:
        return is_first
    order = np.argsort(network.weights[edges], kind="stable")
    ends = network.edges[edges[order]]
    points = network.crossings.points
    across, up = (points[ends[:, ::-1]] - points[ends]).transpose(2, 0, 1)
    sectors = np.floor(np.arctan2(up, across) / (2 * np.pi) * _SETTINGS.directions).astype(int)
    keys = ends * _SETTINGS.directions + sectors % _SETTINGS.directions
    is_first[order[np.unique(keys, return_index=True)[1] // 2]] = True
    return is_first


def _is_needed(oracle: LoadedTrees, edges: Indices, use: PerEdge) -> Mask:
    """Mark the feeders, the edges in `use`, those that a row asks for, and enough for a forest."""
    network = oracle.network
    rows = network.rows
    ends = network.edges[edges]
    is_needed: Mask = network.is_root[ends].any(axis=1) | (use[edges] > SUPPORT)
    is_needed |= np.isin(edges, rows.variables[rows.lower_limits[rows.owners] > 0])
    is_needed[spanning_forest(oracle.vertices, ends, network.weights[edges])] = True
    return is_needed
