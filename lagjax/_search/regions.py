"""Improve a layout by solving a few neighbouring feeders at a time as their own network.

This is POPMUSIC (Taillard and Voß, 2002). It only offers solutions.
"""

from dataclasses import dataclass, replace

import numpy as np

from lagjax._bounds.capacities import CAPACITY
from lagjax._bounds.so_far import Bounds
from lagjax._model import StandardModel
from lagjax._model.loads import LoadedTrees, Loads
from lagjax._model.network import Network
from lagjax._search.dives import dive_in_core
from lagjax._search.heuristics.layouts import from_strings
from lagjax._search.roots import bound_root
from lagjax._search.state import Search
from subproblems.host_trees import component_labels
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Mask, PerEdge


@dataclass(frozen=True)
class RegionSettings:
    """Hold the tuned numbers of the search that solves regions of a layout anew."""

    # Small and large regions lie between these numbers of vertices, with a program for each.
    sizes: tuple[int, ...] = (25, 60, 130)
    # Up to this size, large regions use the whole network's program.
    shared_vertices: int = 256
    # A region holds at most this share of the vertices.
    largest_share: float = 0.7
    # A region's root gets this many iterations.
    iterations: int = 1200
    # This share of the regions of strings is annealed instead.
    annealed_share: float = 0.5
    # Annealing a region makes this many proposals for each vertex.
    proposals: int = 20_000
    # Its search ends at this relative gap.
    gap: float = 1e-4
    # Large regions begin once each vertex was in this many that gained nothing.
    small_tries: int = 3
    # The search ends once each vertex was in this many.
    tries: int = 7


_SETTINGS = RegionSettings()


def improve_regions(
    search: Search, root: Bounds, deadline: Deadline, tries: float = _SETTINGS.tries
) -> None:
    """Solve regions where the best layout is far from the root's average, while that gains."""
    oracle = search.model.loads
    if not (root.prices and root.primal is not None) or oracle.most < _SETTINGS.sizes[0]:
        return
    network = oracle.network
    use = np.bincount(oracle.edge_of, root.primal, len(network.edges))
    through = np.full(len(use), np.inf)
    best = root.prices.cheapest(search.model, None)
    np.minimum.at(through, oracle.edge_of, root.prices.through(search.model, None, best))
    visits = np.where(network.is_root, np.inf, 0)
    while search.solution is not None and not search.closed and deadline.left:
        if (tried := np.quantile(visits[~network.is_root], 0.1)) >= tries:
            return
        tree = oracle.edge_of[search.solution]
        inside = _region(
            search,
            network,
            tree,
            use,
            visits,
            _SETTINGS.sizes[1:] if tried >= _SETTINGS.small_tries else _SETTINGS.sizes[:2],
        )
        visits[inside] += 1
        usable = through <= search.cutoff
        usable[tree] = True
        better = _solved(search, network, tree, inside, usable, deadline)
        before = search.upper_bound
        if better is not None and search.offer_solution(oracle.variables_of(better)):
            changed = network.edges[np.setdiff1d(better, tree)]
            if before - search.upper_bound > 1e-9 * abs(before):
                visits[changed[~network.is_root[changed]]] = 0


def _region(
    search: Search,
    network: Network,
    tree: Indices,
    use: PerEdge,
    visits: Indices,
    span: tuple[int, ...],
) -> Mask:
    """Mark a region of whole feeders, grown along the edges that the relaxation would prefer."""
    random = search.random
    is_inner = ~network.is_root[network.edges].any(axis=1)
    feeders = component_labels(len(visits), network.edges[tree[is_inner[tree]]])
    sizes = np.bincount(feeders)
    doubts = np.bincount(network.edges[tree].ravel(), (1 - use[tree]).repeat(2), len(visits))
    odds = (np.maximum(doubts, 0) + 0.1) * 0.2 ** (visits - visits.min())
    taken = np.zeros(len(sizes), bool)
    taken[feeders[random.choice(len(odds), p=odds / odds.sum())]] = True

    near = np.flatnonzero(is_inner & (network.is_near | (use > 0.01)))
    ends = feeders[network.edges[near]]
    ties = use[near] + 0.1
    shaken = random.lognormal(0, 0.7, len(sizes))
    room = min(random.integers(span[0], span[1]), _SETTINGS.largest_share * len(tree))
    while True:
        is_leaving = taken[ends[:, 0]] != taken[ends[:, 1]]
        pull = np.bincount(ends[is_leaving].ravel(), ties[is_leaving].repeat(2), len(sizes))
        fits = ~taken & ((sizes <= room - sizes[taken].sum()) | (taken.sum() == 1))
        if not np.any(pull := pull * fits * shaken):
            return taken[feeders]
        taken[pull.argmax()] = True


def _solved(
    search: Search, network: Network, tree: Indices, inside: Mask, usable: Mask, deadline: Deadline
) -> Indices | None:
    """Return the whole layout, with the best that a short search finds for the region `inside`."""
    fixed = tree[~inside[network.edges[tree]].any(axis=1)]
    part, names = network.beside(fixed, inside | network.is_root, usable)
    if len(part.is_root) > part.padding:
        whole = len(network.is_root)
        part = replace(
            part, padding=whole if whole <= _SETTINGS.shared_vertices else _SETTINGS.sizes[-1] + 14
        )
    oracle = LoadedTrees.of(part)
    model = StandardModel(
        oracle.least_costs(), oracle, (oracle.rows(), Loads(part, oracle.edge_of))
    )
    inner = Search(
        model=model,
        deadline=replace(deadline, steps=np.inf),
        machine=search.machine,
        random=search.random,
        gap=_SETTINGS.gap,
    )
    inner.offer_solution(oracle.variables_of(np.flatnonzero(np.isin(names, tree))))
    if part.has_strings and search.random.random() < _SETTINGS.annealed_share:
        inner.offer_solution(
            from_strings(oracle, None, _SETTINGS.proposals, search.random, deadline)
        )
    else:
        root = bound_root(inner, CAPACITY, CAPACITY.formulation(model), _SETTINGS.iterations, 1)
        dive_in_core(inner, root, deadline, 0)
    if inner.solution is None:
        return None
    return np.union1d(fixed, names[oracle.edge_of[inner.solution]])
