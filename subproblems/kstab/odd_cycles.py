"""Odd-cycle inequalities, separated exactly (Gerards and Schrijver, 1986).

With lengths 1 − x_u − x_v, a cycle is violated if it is shorter than 1. The shortest odd walk from
v is a path between v's two copies in the bipartite double cover.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems._xla.ahead_of_time import compiled
from subproblems._xla.scalar import INDEX, as_kernel, get, loop, put
from subproblems._xla.wrapping import Scalar
from subproblems.scip.rows import VIOLATION, Row, RowArrays
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

_ONE = 2**28  # lengths are whole numbers
_EDGE_LENGTH = 32  # prefers short cycles, and makes each step back along a path a strict one
_LANES = 96  # starts whose paths grow together


def violated_odd_cycles(
    adjacency: PerPair, point: PerEdge, sources: int | None = None, seed: int = 0
) -> list[Row]:
    """The most violated cycle through each fractional vertex, or through a sample of `sources`.

    Rows are in cycle order, and the most violated comes first.
    """
    return odd_cycle_arrays(adjacency, point, sources, seed).listed()


def odd_cycle_arrays(
    adjacency: PerPair, point: PerEdge, sources: int | None = None, seed: int = 0
) -> RowArrays:
    """The same, as arrays."""
    support = np.flatnonzero((point > VIOLATION) & (point < 1 - VIOLATION))
    values = point[support]
    size = len(support)
    tails, heads = np.nonzero(adjacency[support][:, support])
    if not len(tails):
        return RowArrays.of([])
    lengths = np.full((size, size), 2 * _ONE, np.int32)
    lengths[tails, heads] = _ONE * np.maximum(1 - values[tails] - values[heads], 0) + _EDGE_LENGTH
    arcs = np.array([tails, heads, lengths[tails, heads]], np.uint32)
    starts = np.argsort(-values * np.random.default_rng(seed).uniform(0.5, 1, size))[:sources]
    blocks = (starts[first : first + _LANES] for first in range(0, len(starts), _LANES))
    found = RowArrays.joined(_cycles(lengths, _distances(size, arcs, own), own) for own in blocks)
    found = found._replace(indices=support[found.indices]).taken(found.distinct())
    violations = found.violations(point)
    return found.taken(np.argsort(-violations, kind="stable")[: np.sum(violations > VIOLATION)])


def _distances(size: int, arcs: Matrix, starts: Indices) -> np.ndarray:
    """By start, side and vertex. None is more than 1."""
    table = np.full((capacity(size, 256), 2, _LANES), _ONE, np.uint32)
    table[starts, 0, np.arange(len(starts))] = 0
    count = arcs.shape[1]
    held = padded(arcs, 3, capacity(count, 64 * len(table)))
    return _bellman_ford(table, held, np.uint32(count))[:size].T.astype(np.int32, order="C")


@compiled
def _bellman_ford(table: Array, arcs: Array, count: Scalar) -> Array:
    return as_kernel(_settled, table.reshape(-1, _LANES), *arcs, count).reshape(table.shape)


def _settled(table: Array, tails: Array, heads: Array, lengths: Array, count: Scalar) -> Array:
    def relax(step: Scalar, table: Array) -> Array:
        arc, side = divmod(step, INDEX(2))
        head = 2 * get(heads, arc) + side
        offers = get(table, 2 * get(tails, arc) + 1 - side) + get(lengths, arc)
        return put(table, head, jnp.minimum(get(table, head), offers))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table = loop(2 * count, relax, carry[0])
        return table, table.sum(dtype=INDEX), carry[1]

    return lax.while_loop(lambda carry: carry[1] != carry[2], sweep, (table, INDEX(0), INDEX(1)))[0]


def _cycles(lengths: Matrix, distances: np.ndarray, starts: Indices) -> RowArrays:
    """A walk back from a start's other copy repeats a vertex only after an odd number of steps."""
    lanes = np.flatnonzero(distances[np.arange(len(starts)), 1, starts] < _ONE)
    vertices = starts[lanes]
    steps = np.full((len(starts), len(lengths)), -1)  # at which each walk came to each vertex
    walks = np.full(steps.shape, -1)
    firsts = np.zeros((len(starts), 1), int)
    step = 0
    while len(lanes):
        firsts[lanes, 0] = first = steps[lanes, vertices]
        lanes = lanes[first < 0]
        vertices = vertices[first < 0]
        walks[lanes, min(step, len(lengths) - 1)] = vertices
        steps[lanes, vertices] = step
        vertices = np.argmin(distances[lanes, step % 2] + lengths[vertices], axis=1)
        step += 1
    members = np.where(np.arange(len(lengths))[:step] < firsts, -1, walks[:, :step])
    return RowArrays.of_members(members, np.count_nonzero(members >= 0, axis=1) // 2)
