"""Separate odd-cycle inequalities exactly (Gerards and Schrijver, 1986).

With lengths 1 − x_u − x_v, a cycle is violated if it is shorter than 1. The shortest odd walk from
v is a path between v's two copies in the bipartite double cover.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems._xla.ahead_of_time import compiled
from subproblems._xla.scalar import INDEX, as_kernel, get, loop, put
from subproblems._xla.wrapping import Scalar
from subproblems.scip.rows import VIOLATION, Row, RowArrays
from subproblems.support.ragged import capacity, padded, padded_lines
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

_ONE = 2**28  # Lengths are whole numbers, and this stands for 1.
_EDGE_LENGTH = 32  # This prefers short cycles, and makes each step back along a path a strict one.
_LANES = 96  # The paths from this many starts grow together.
# Matrices with more entries in all would leave the cache as their walks go back.
_MOST_ENTRIES = 2**17


def violated_odd_cycles(adjacency: PerPair, point: PerEdge) -> list[Row]:
    """Return the most violated cycle through each fractional vertex.

    Rows are in cycle order, and the most violated comes first.
    """
    blocks = _blocks(adjacency, point)
    step = _MOST_ENTRIES // max((len(each.names) ** 2 for each in blocks), default=1) + 1
    cycles = RowArrays.joined(_cycles(blocks[at : at + step]) for at in range(0, len(blocks), step))
    cycles = cycles.taken(cycles.distinct())
    violations = cycles.violations(point)
    worst = np.argsort(-violations, kind="stable")[: np.sum(violations > VIOLATION)]
    return cycles.taken(worst).listed()


class _Block(NamedTuple):
    """A block holds a graph's fractional vertices, and some starts among them."""

    names: Indices
    lengths: Matrix
    arcs: Matrix  # Its three lines are the tails, the heads and the lengths.
    starts: Indices


def _blocks(adjacency: PerPair, point: PerEdge) -> list[_Block]:
    """Give the fractional vertices' edges their lengths, and divide the starts into blocks."""
    support = np.flatnonzero((point > VIOLATION) & (point < 1 - VIOLATION))
    values = point[support]
    size = len(support)
    tails, heads = np.divmod(np.flatnonzero(adjacency[support].take(support, axis=1)), size or 1)
    if not len(tails):
        return []
    lengths = np.full((size, size), 2 * _ONE, np.int32)
    lengths[tails, heads] = _ONE * np.maximum(1 - values[tails] - values[heads], 0) + _EDGE_LENGTH
    arcs = np.array([tails, heads, lengths[tails, heads]], np.uint32)
    starts = np.argsort(-values * np.random.default_rng(0).uniform(0.5, 1, size))
    firsts = range(0, len(starts), _LANES)
    return [_Block(support, lengths, arcs, starts[at : at + _LANES]) for at in firsts]


def _distances(block: _Block) -> np.ndarray:
    """Return the distances in the double cover, by start, side and vertex, capped at 1."""
    size = len(block.names)
    table = np.full((capacity(size, 256), 2, _LANES), _ONE, np.uint32)
    table[block.starts, 0, np.arange(len(block.starts))] = 0
    count = block.arcs.shape[1]
    padded_arcs = padded(block.arcs, 3, capacity(count, 64 * len(table)))
    return _bellman_ford(table, padded_arcs, np.uint32(count))[:size, :, : len(block.starts)].T


@compiled
def _bellman_ford(table: Array, arcs: Array, count: Scalar) -> Array:
    return as_kernel(_settled, table.reshape(-1, _LANES), *arcs, count).reshape(table.shape)


def _settled(table: Array, tails: Array, heads: Array, lengths: Array, count: Scalar) -> Array:
    """Find the shortest walks of odd and of even length, by Bellman–Ford sweeps."""

    def relax(step: Scalar, table: Array) -> Array:
        arc, side = divmod(step, INDEX(2))
        head = 2 * get(heads, arc) + side
        offers = get(table, 2 * get(tails, arc) + 1 - side) + get(lengths, arc)
        return put(table, head, jnp.minimum(get(table, head), offers))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table = loop(2 * count, relax, carry[0])
        return table, table.sum(dtype=INDEX), carry[1]

    return lax.while_loop(lambda carry: carry[1] != carry[2], sweep, (table, INDEX(0), INDEX(1)))[0]


def _cycles(blocks: Sequence[_Block]) -> RowArrays:
    """Walk back from each start's other copy, and return the cycles that the walks close.

    Such a walk repeats a vertex only after an odd number of steps.
    """
    names = padded_lines([each.names for each in blocks], -1)
    width = names.shape[1]
    lengths = _stacked([each.lengths for each in blocks], (width, width), 2 * _ONE)
    distances = _stacked(list(map(_distances, blocks)), (_LANES, 2, width), _ONE)
    starts = padded_lines([each.starts for each in blocks], 0, _LANES)
    to_copies = np.take_along_axis(distances[:, :, 1], starts[..., None], axis=2)[..., 0]
    owners, lanes = np.nonzero(to_copies < _ONE)

    vertices = starts[owners, lanes]
    going = np.arange(len(lanes))
    # Each walk came to each vertex at this step.
    steps = np.full((len(lanes), width), -1, np.int32)
    firsts = np.zeros(len(lanes), int)
    walks: list[Indices] = []
    while len(going):
        firsts[going] = first = steps[going, vertices]
        going = going[first < 0]
        vertices = vertices[first < 0]
        walk_blocks = owners[going]
        side = len(walks) % 2
        steps[going, vertices] = len(walks)
        walks.append(np.full(len(lanes), -1))
        walks[-1][going] = names[walk_blocks, vertices]
        vertices = np.argmin(
            distances[walk_blocks, lanes[going], side] + lengths[walk_blocks, vertices], axis=1
        )
    members = np.array(walks, int).reshape(len(walks), len(lanes)).T
    members = np.where(np.arange(len(walks)) < firsts[:, None], -1, members)
    return RowArrays.of_members(members, np.count_nonzero(members >= 0, axis=1) // 2)


def _stacked(arrays: Sequence[np.ndarray], shape: tuple[int, ...], fill: int) -> np.ndarray:
    """Pad the arrays to one shape and stack them. A large one comes alone, and is not copied."""
    if len(arrays) == 1 and arrays[0].shape == shape and arrays[0].flags.c_contiguous:
        return arrays[0][None]
    stack = np.full((len(arrays), *shape), fill, np.int32)
    for layer, array in zip(stack, arrays, strict=True):
        layer[tuple(map(slice, array.shape))] = array
    return stack
