"""Find cheap k-stabs by simulated annealing in one native kernel. It never certifies.

A move adds a vertex, removes one, or swaps one for its only chosen neighbour. The set's size is
free, and a price for each vertex drifts until that size is k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems._xla.ahead_of_time import compiled, host_device
from subproblems._xla.scalar import INDEX, cpu_or_default, get, one_kernel
from subproblems._xla.wrapping import Scalar, VertexArray, leaf
from subproblems.support.shapes import Mask, Matrix, PerEdge, PerPair


@dataclass(frozen=True)
class AnnealingSettings:
    """The annealing for stable sets has these tuned numbers."""

    # The sweeps times the square of the vertices stay below this.
    most_work: int = 2**30
    # A spring of this stiffness, in temperatures, holds the size near k.
    stiffness: float = 0.2
    # The price of a vertex drifts by this much in each move.
    drift: float = 0.01


_SETTINGS = AnnealingSettings()
_COUNT_BITS = 12
_DRAWS = 2**14


class Annealer:
    """An annealer searches one graph for cheap stable sets of k vertices."""

    def __init__(self, adjacency: PerPair, k: int) -> None:
        self.size = len(adjacency)
        self.k = k
        capacity = max(128, 1 << (self.size - 1).bit_length())
        self._adjacency = adjacency
        closed = np.zeros((capacity, capacity), np.uint8)
        closed[: self.size, : self.size] = adjacency
        np.fill_diagonal(closed[: self.size, : self.size], 1)
        self._closed = jax.device_put(closed, host_device())

    def affordable_sweeps(self, sweeps: int) -> int:
        """Return at most `sweeps`, and only as many as end in a fraction of a second.

        Each move that is taken rewrites a row, so large graphs get fewer.
        """
        return max(min(sweeps, _SETTINGS.most_work // len(self._closed) ** 2), 5)

    def run(
        self,
        costs: PerEdge,
        starts: Matrix,
        sweeps: int,
        heat: float | Sequence[float],
        seed: int | np.random.Generator,
    ) -> list[np.ndarray]:
        """Return the best k-stab, as a mask, that a run from each stable set in `starts` meets.

        `heat` is the first temperature, as a share of a typical gain from one more vertex.
        """
        cheap = np.sort(costs)[: 3 * self.k]
        price = cheap[-1]
        scale = cheap[-1] - cheap[: self.k].mean() or 1.0
        padding = len(self._closed) - self.size
        random = np.random.default_rng(seed)
        scaled = np.clip((costs - price) / scale, -1e4, 1e4).astype(np.float32)
        best_sets = _anneal_all(
            self._closed,
            np.pad(scaled, (0, padding)),
            np.pad(starts, ((0, 0), (0, padding))),
            np.pad([self._cover(start) for start in starts], ((0, 0), (0, padding))),
            np.broadcast_to(np.asarray(heat, np.float32), len(starts)),
            random.standard_exponential(_DRAWS, np.float32),
            np.array([self.size, self.k, sweeps * self.size], np.uint32),
        )
        return [chosen[: self.size] for chosen in best_sets if chosen.sum() == self.k]

    def _cover(self, chosen: Mask) -> np.ndarray:
        """Sum, at each vertex, the tags of the chosen vertices that are it or its neighbours."""
        vertices = np.flatnonzero(chosen)
        tags = _tags(leaf(vertices.astype(np.uint32)))
        cover = np.einsum("v,vw->w", tags, self._adjacency[vertices], dtype=np.uint32)
        cover[vertices] += tags
        return cover


class _Chain(NamedTuple):
    """A chain is the state of one run of the annealing."""

    cover: Array  # Each vertex has the sum of the tags of its chosen neighbours, itself included.
    best: Array
    best_cost: Array
    cost: Array
    excess: Array  # This is the set's size less k.
    price: Array
    time: Array
    vertex: Array


def _tags(vertices: Array) -> Array:
    """Return the vertices' tags.

    In a sum of tags the low bits count them and, if there is just one, the high bits name it.
    """
    return (vertices << _COUNT_BITS) + 1


def _real(count: Scalar) -> Array:
    return count.astype(jnp.float32)


@compiled
def _anneal_all(
    closed: Array,
    costs: VertexArray,
    starts: Array,
    covers: Array,
    heats: Array,
    draws: Array,
    sizes: Array,
) -> Array:
    """Run an annealing chain from each start, and mark the best set that each has met."""
    tags = _tags(jnp.arange(len(costs), dtype=INDEX))
    dearest = jnp.max(jnp.where(starts, costs[None], -1), axis=1)
    chosen = starts.astype(costs.dtype)
    excess = chosen.sum(axis=1) - sizes[1].astype(costs.dtype)
    totals = jnp.stack([chosen @ costs, excess, dearest, heats], 1)
    offsets = 7919 * jnp.arange(len(starts), dtype=INDEX)
    kernel = partial(cpu_or_default, cpu=one_kernel(_anneal), default=_anneal)
    run = jax.vmap(kernel, (None, None, None, None, 0, 0, 0))
    return run(closed, costs, draws, sizes, covers, totals, offsets) == tags[None]


def _anneal(
    closed: Array,
    costs: VertexArray,
    draws: Array,
    sizes: Array,
    cover: Array,
    totals: Array,
    seed: Array,
) -> Array:
    """Run one chain as it cools, and return the cover of the best k-stab that it meets."""
    size, _, proposals = sizes

    def move(chain: _Chain) -> _Chain:
        """Skip ahead to the next accepted move, make it, and keep the set if it is the best."""
        heat = totals[3] * (1.05 - _real(chain.time) / _real(proposals))
        rise = _SETTINGS.stiffness * heat * (2 * chain.excess + 1) - chain.price
        fall = _SETTINGS.stiffness * heat * (1 - 2 * chain.excess) + chain.price

        def rejected(at: tuple[Array, Array]) -> Array:
            """Tell whether the move at this vertex is impossible, or fails the Metropolis test."""
            time, vertex = at
            seen = get(chain.cover, vertex)
            vertex_cost = get(costs, vertex)
            count = seen & (2**_COUNT_BITS - 1)
            other = seen >> _COUNT_BITS
            swap = jnp.where(other == vertex, fall, vertex_cost) - get(
                costs, other & (len(costs) - 1)
            )
            change = jnp.where(count == 0, vertex_cost + rise, swap)
            draw = get(draws, (time + seed + (time >> 14) * 6007) & (_DRAWS - 1))
            return ((count > 1) | (change > heat * draw)) & (time < proposals)

        def following(at: tuple[Array, Array]) -> tuple[Array, Array]:
            return at[0] + 1, jnp.where(at[1] + 1 < size, at[1] + 1, 0)

        time, vertex = lax.while_loop(rejected, following, following((chain.time, chain.vertex)))
        seen = get(chain.cover, vertex)
        live = time < proposals
        other = (seen >> _COUNT_BITS) & (len(costs) - 1)
        adds = live & (seen != _tags(vertex))
        drops = live & (seen != 0)
        cover = chain.cover + get(closed, vertex).astype(INDEX) * jnp.where(adds, _tags(vertex), 0)
        cover -= get(closed, other).astype(INDEX) * jnp.where(drops, _tags(other), 0)
        cost = chain.cost + _real(adds) * get(costs, vertex) - _real(drops) * get(costs, other)
        excess = chain.excess + _real(adds) - _real(drops)
        better = (excess == 0) & (cost < chain.best_cost)
        best = jnp.where(better, cover, chain.best)
        best_cost = jnp.where(better, cost, chain.best_cost)
        waited = _real(time - chain.time) / _real(size)
        price = chain.price - _SETTINGS.drift * heat * chain.excess * (1 + waited)
        return _Chain(cover, best, best_cost, cost, excess, price, time, vertex)

    start = _Chain(
        cover,
        0 * cover,
        jnp.float32(jnp.inf),
        totals[0],
        totals[1],
        totals[2],
        INDEX(0),
        seed % size,
    )
    return lax.while_loop(lambda chain: chain.time < proposals, move, start).best
