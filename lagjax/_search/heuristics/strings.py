"""Lay out strings by compiled annealing. They also make good starts for layouts that branch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from lagjax._model.network import Network
from subproblems.compilation import host_device
from subproblems.string_annealing import NEIGHBOURS, StringGraph, Strings, anneal
from subproblems.support.clock import Deadline
from subproblems.support.ragged import capacity, padded, ranks_within
from subproblems.support.shapes import Indices


@dataclass(frozen=True)
class StringSettings:
    """Hold the tuned numbers of the annealing. Costs are in units of a typical edge's."""

    # The heat falls from the first of these to the second.
    heats: tuple[float, float] = (0.5, 0.02)
    # The kernel returns to the host after this many proposals, about a twentieth of a second.
    proposals_per_call: int = 200_000
    # A string has room for this many vertices more than can fit.
    spare_places: int = 2
    # A root has room for this many strings more than the whole demand needs.
    spare_strings: int = 3
    # Loads are counted in at most this many steps.
    load_steps: int = 256
    # The tables hold at most this many vertices, edges, strings, and vertices in a string.
    largest: tuple[int, int, int, int] = (1024, 16_384, 255, 64)


_SETTINGS = StringSettings()


def annealed_strings(
    network: Network,
    edges: Indices,
    proposals: int,
    random: np.random.Generator,
    deadline: Deadline,
) -> Indices | None:
    """Return the best strings on these `edges` that one cooling meets, if the tables hold them.

    It cools over so many `proposals`, or over the time left. Of the network's rows it knows only
    the limits on the feeders, so the caller must check the layout.
    """
    roots = _roots_of_strings(network)
    longest = int(np.sum(np.cumsum(np.sort(network.demands[~network.is_root])) <= network.largest))
    sizes = len(network.is_root), len(edges), len(roots), longest
    if any(size > most for size, most in zip(sizes, _SETTINGS.largest, strict=True)):
        return None
    width = capacity(longest + _SETTINGS.spare_places, 16)
    if (strings := _dealt(network, len(roots), width)) is None:
        return None
    graph = _graph(network, edges, roots, deadline)
    best = None
    least = math.inf
    for heat in _heats(proposals, deadline):
        seed = int(random.integers(2**32))
        strings, links = anneal(graph, strings, heat, _SETTINGS.proposals_per_call, seed)
        if links is not None:
            tree = np.sort(edges[links[: len(network.is_root)][~network.is_root]])
            if (cost := network.terms(tree).sum()) < least:
                best = tree
                least = cost
    return best


def _heats(proposals: int, deadline: Deadline) -> Iterator[float]:
    """Yield the heat of each call of the kernel, until the proposals or the time run out."""
    calls = math.ceil(proposals / _SETTINGS.proposals_per_call)
    seconds = deadline.left
    first, last = _SETTINGS.heats
    for call in range(1, calls + 1):
        if (left := deadline.left) <= 0:
            return
        progress = max(call / calls, 1 - left / seconds if seconds < math.inf else 0)
        yield first * (last / first) ** progress


def _roots_of_strings(network: Network) -> Indices:
    """List the root of each string that may be used, within the roots' degree limits."""
    enough = -(-int(network.demands.sum()) // network.largest) + _SETTINGS.spare_strings
    roots = np.flatnonzero(network.is_root)
    counts = enough if network.limits is None else np.minimum(network.limits[roots], enough)
    return roots.repeat(counts)


def _dealt(network: Network, count: int, width: int) -> Strings | None:
    """Deal the vertices out to the strings. The first heat is high enough to sort them out."""
    vertices = np.flatnonzero(~network.is_root)
    if len(vertices) > count * width:
        return None
    order = np.zeros((capacity(count + 1, 64), width), np.int32)
    places, strings = np.divmod(np.arange(len(vertices)), count)
    order[strings, places] = vertices
    lengths = np.bincount(strings, minlength=len(order)).astype(np.int32)
    return Strings(order, lengths, np.ones(2, np.float32))


def _graph(network: Network, edges: Indices, roots: Indices, deadline: Deadline) -> StringGraph:
    """Build the kernel's tables, padded so that networks of similar sizes share one program."""
    size = capacity(len(network.is_root), 256)
    room = capacity(len(edges) + 1, 2048)
    ends = network.edges[edges]
    between = np.full((size, size), room - 1)
    between[ends[:, 0], ends[:, 1]] = between[ends[:, 1], ends[:, 0]] = np.arange(len(edges))

    # Demands are rounded up and capacities down, so a layout that fits here does fit.
    step = max(int(np.gcd.reduce(network.demands)), -(-network.largest // _SETTINGS.load_steps))
    demands = -(-network.demands // step)
    capacities = np.minimum(network.capacities[edges], network.largest) // step
    prices = network.price_of(step * np.arange(2 * _SETTINGS.load_steps))
    weights = padded(network.weights[edges] / _typical_weight(network, edges), room)
    weights[-1] = np.abs(weights).max()

    rivals = np.zeros((room, room // 32), np.uint32)
    ones, others = network.clashes(edges, edges, deadline).T
    np.bitwise_or.at(rivals, (ones, others // 32), (1 << others % 32).astype(np.uint32))
    movable = np.flatnonzero(~network.is_root)
    tables = (
        between.ravel().astype(np.int32),
        weights.astype(np.float32),
        padded(capacities, room).astype(np.int32),
        rivals,
        padded(demands, size).astype(np.int32),
        (prices / (prices[: capacities.max() + 1].mean() or 1)).astype(np.float32),
        padded(_neighbours(network, edges), size, NEIGHBOURS).ravel().astype(np.int32),
        padded(movable, size).astype(np.int32),
        padded(roots, capacity(len(roots) + 1, 64)).astype(np.int32),
        np.array([len(movable), len(roots)], np.int32),
    )
    return StringGraph(*jax.device_put(tables, host_device()))


def _typical_weight(network: Network, edges: Indices) -> float:
    """Return the mean size of a vertex's cheapest edge."""
    least = np.full(len(network.is_root), np.inf)
    np.minimum.at(least, network.edges[edges].ravel(), network.weights[edges].repeat(2))
    return float(np.abs(least[~network.is_root & (least < np.inf)]).mean()) or 1.0


def _neighbours(network: Network, edges: Indices) -> np.ndarray:
    """List each vertex's nearest neighbours but the roots. A short list is repeated to fill up."""
    inner = edges[~network.is_root[network.edges[edges]].any(axis=1)]
    ends = network.edges[inner[np.argsort(network.weights[inner], kind="stable")]]
    vertices = ends.ravel()
    ranks = ranks_within(vertices)
    is_kept = ranks < NEIGHBOURS
    table = np.arange(len(network.is_root))[:, None].repeat(NEIGHBOURS, axis=1)
    table[vertices[is_kept], ranks[is_kept]] = ends[:, ::-1].ravel()[is_kept]
    counts = np.maximum(np.bincount(vertices, minlength=len(table)), 1)
    return np.take_along_axis(table, np.arange(NEIGHBOURS) % counts[:, None], axis=1)
