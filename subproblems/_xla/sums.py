"""Compute sums and large `vmap`s, which XLA's own CPU code does several times slower."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from subproblems._xla.lanes_last import Value, folded, lanes_last, with_lanes_last_form
from subproblems._xla.scalar import (
    by_platform,
    cpu_or_default,
    get,
    loop,
    on_one_cpu,
    one_kernel,
    put,
)
from subproblems._xla.wrapping import DualArray, PyTree, Scalar


@dataclass(frozen=True)
class SumSettings:
    """The tuned numbers here shape the sums for a CPU's vector units."""

    # A long product is summed in lines of this many numbers.
    width: int = 128
    # That pays from this many lines on.
    least_lines: int = 16
    # Members of a stack are summed in blocks of this many, with the members last.
    block_members: int = 96


_SETTINGS = SumSettings()

# These functions compute sums.


def _inner_of_lines(width: int, one: Value, other: Value) -> Array | None:
    return folded(lax.add, jnp.multiply, width, one, other) if one.array.size else None


@with_lanes_last_form(_inner_of_lines)
def inner(one: Array, other: Array) -> Array:
    """Return the inner product of two arrays of the same shape."""
    if one.size % _SETTINGS.width or one.size < _SETTINGS.least_lines * _SETTINGS.width:
        return jnp.sum(one * other)
    return _inner_by_lanes(one, other)


@jax.custom_jvp
def _inner_by_lanes(one: Array, other: Array) -> Scalar:
    """Compute an inner product as several partial sums, which a CPU can add side by side."""
    return jnp.sum(
        by_platform(
            _lane_products, one.reshape(-1, _SETTINGS.width), other.reshape(-1, _SETTINGS.width)
        )
    )


@_inner_by_lanes.defjvp
def _inner_slope(
    factors: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Scalar, Scalar]:
    """Give the inner product's derivative, since JAX cannot differentiate the kernel in reverse."""
    one, other = factors
    return _inner_by_lanes(one, other), jnp.sum(changes[0] * other + one * changes[1])


def _lane_products(one: Array, other: Array, *, serial: bool) -> Array:
    """Sum the products down each column, a line at a time if `serial` is set."""
    if not serial:
        return jnp.sum(one * other, axis=0)
    start = jnp.zeros(_SETTINGS.width, jnp.result_type(one, other))
    return loop(len(one), lambda line, sums: sums + get(one, line) * get(other, line), start)


def _lines_at_ends(
    width: int, totals: Value, tails: Value, heads: Value, values: Value, count: Value
) -> Array | None:
    """Add at the edges' ends for all lanes at once, or return None if their graphs differ."""
    if tails.has_lanes or heads.has_lanes or count.has_lanes or not len(values.array):
        return None
    arrays = totals.spread(width), tails.array, heads.array, values.spread(width), count.array
    return one_kernel(partial(_add_at_ends, serial=True))(*arrays)


@with_lanes_last_form(_lines_at_ends)
def add_at_ends(
    totals: Array, tails: DualArray, heads: DualArray, values: Array, count: Scalar
) -> Array:
    """Return `totals` with the first `count` of `values` added at both their ends."""
    if not len(values):
        return totals
    return by_platform(_add_at_ends, totals, tails, heads, values, count)


def _add_at_ends(
    totals: Array, tails: DualArray, heads: DualArray, values: Array, count: Scalar, *, serial: bool
) -> Array:
    """Add the values of the first `count` edges to the totals at both their ends."""
    if not serial:
        values = jnp.where(jnp.arange(len(values), dtype=count.dtype) < count, values, 0)
        return totals.at[tails].add(values).at[heads].add(values)

    def add(edge: Scalar, sums: Array) -> Array:
        for end in (get(tails, edge), get(heads, edge)):
            sums = put(sums, end, get(sums, end) + get(values, edge))
        return sums

    return loop(count, add, totals)


class Lists(NamedTuple):
    """A sparse matrix is held line by line. With no `values`, all its entries are 1."""

    starts: Array  # Each line's entries start here, and a last number ends them.
    targets: Array
    values: Array | None


def add_lines(
    totals: Array, lines: Lists, weights: Array, listed: tuple[Array, Scalar] | None = None
) -> Array:
    """Return `totals + weights @ lines`. A CPU skips each line whose weight is 0.

    Whole weights may also be `listed`, each line as often as its weight, with the list's length.
    """
    if not len(lines.targets) or not len(weights):
        return totals
    return by_platform(_add_lines, totals, lines, weights, listed)


def _add_lines(
    totals: Array,
    lines: Lists,
    weights: Array,
    listed: tuple[Array, Scalar] | None,
    *,
    serial: bool,
) -> Array:
    """Add each sparse line times its weight to the totals. A loop skips those of weight 0."""
    starts, targets, values = lines
    if not serial:
        sources = jnp.cumsum(jnp.zeros_like(targets).at[starts[1:]].add(1, mode="drop"))
        terms = weights.at[sources].get(mode="fill", fill_value=0)
        return totals.at[targets].add(
            terms if values is None else terms * values.astype(terms.dtype)
        )

    def add_line(line: Scalar, sums: Array) -> Array:
        """Add one line's entries, times its weight, to the sums."""
        weight = jnp.ones((), weights.dtype) if listed else get(weights, line)
        line = get(listed[0], line) if listed else line

        def add(entry: Scalar, sums: Array) -> Array:
            target = get(targets, entry)
            term = weight if values is None else weight * get(values, entry).astype(weight.dtype)
            return put(sums, target, get(sums, target) + term)

        first = get(starts, line)
        return lax.fori_loop(first, jnp.where(weight == 0, first, get(starts, line + 1)), add, sums)

    return loop(listed[1] if listed else len(weights), add_line, totals)


def add_scaled_lines(
    totals: Array, targets: Array, lines: Array, sources: Array, weights: Array, count: Scalar
) -> Array:
    """Add weights · lines[sources] to totals[targets], for the first `count` entries.

    That is the product of a sparse matrix and a dense one.
    """
    if not len(lines) or not len(totals):
        return totals
    return by_platform(_add_scaled_lines, totals, targets, lines, sources, weights, count)


def _add_scaled_lines(
    totals: Array,
    targets: Array,
    lines: Array,
    sources: Array,
    weights: Array,
    count: Scalar,
    *,
    serial: bool,
) -> Array:
    """Add `weights[k] * lines[sources[k]]` to `totals[targets[k]]`, for each k below `count`."""
    if not serial:
        real = jnp.arange(len(sources), dtype=count.dtype) < count
        return totals.at[targets].add(jnp.where(real, weights, 0)[:, None] * lines[sources])

    def add(entry: Scalar, sums: Array) -> Array:
        target = get(targets, entry)
        added = get(weights, entry) * get(lines, get(sources, entry))
        return put(sums, target, get(sums, target) + added)

    return loop(count, add, totals)


def least(values: Array) -> Array:
    """Return the index of a smallest float32 value, whose last bits are given up to hold it."""
    mask = (1 << (len(values) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(values, jnp.int32)
    keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits) & ~mask
    return (jnp.min(keys | jnp.arange(len(values), dtype=jnp.int32)) & mask).astype(jnp.uint32)


def in_blocks(
    function: Callable[..., PyTree], *, are_lanes_last: bool = False
) -> Callable[..., PyTree]:
    """Wrap a function so that `vmap` takes it through a stack in blocks that fit the cache.

    `are_lanes_last` keeps those members as the last axis. No gradient may reach its arguments.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def stacked(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        """Run the function under `vmap`, a block of members at a time if the stack is large."""
        leaves, structure = jax.tree.flatten(arguments)
        mapped = [at for at, flag in enumerate(jax.tree.leaves(batched)) if flag]

        def member(mapped_leaves: list[PyTree]) -> PyTree:
            all_leaves = dict(enumerate(leaves)) | dict(zip(mapped, mapped_leaves, strict=True))
            return function(*jax.tree.unflatten(structure, all_leaves.values()))

        def block(mapped_leaves: list[PyTree]) -> PyTree:
            """Apply the function to one block of members."""
            if not are_lanes_last:
                return jax.vmap(member)(mapped_leaves)
            results = lanes_last(
                member,
                _SETTINGS.block_members,
                [jnp.moveaxis(each, 0, -1) for each in mapped_leaves],
            )
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

        stacks = [leaves[at] for at in mapped]
        if size < 2 * _SETTINGS.block_members or not on_one_cpu():
            results = jax.vmap(member)(stacks)
        else:
            # A last block of another size would be compiled apart.
            members = (
                jnp.arange(-(-size // _SETTINGS.block_members) * _SETTINGS.block_members).reshape(
                    -1, _SETTINGS.block_members
                )
                % size
            )
            filled = lax.map(block, [stack[members] for stack in stacks])
            results = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], filled)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def for_each_of(count: Scalar, function: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """Map a function over the first `count` members of stacks. The results of the rest are junk.

    A CPU takes one member at a time, which stays in its cache, and an accelerator all at once.
    """

    def in_turn(count: Scalar, *stacks: PyTree) -> PyTree:
        """Apply the function to the first `count` members in turn, and leave zeros for the rest."""

        def step(place: Scalar, results: PyTree) -> PyTree:
            result = function(*jax.tree.map(lambda array: get(array, place), stacks))
            return jax.tree.map(lambda array, part: put(array, place, part), results, result)

        size = len(jax.tree.leaves(stacks)[0])
        shapes = jax.eval_shape(function, *jax.tree.map(lambda array: array[0], stacks))
        blank = jax.tree.map(lambda part: jnp.zeros((size, *part.shape), part.dtype), shapes)
        return loop(count, step, blank)

    function = jax.jit(function)  # With `jit`, it is traced only once.
    return cpu_or_default(
        count, *stacks, cpu=in_turn, default=lambda _, *part: jax.vmap(function)(*part)
    )
