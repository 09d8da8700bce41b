"""Do arithmetic on arrays with the lanes last, so that each step fills a vector unit.

XLA's own CPU code reduces such an array one lane at a time, and scatters entry by entry. Each
function here is one kernel on a CPU, which goes through the lines, and plain operations elsewhere.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from subproblems._xla.scalar import INDEX, by_platform, get, loop, put, take
from subproblems._xla.wrapping import Scalar, leaf
from subproblems.support.ragged import capacity, ranges

UNROLLED = 4  # A kernel takes this many lines in a step, so their number must be a multiple of it.
_LEAST_GROUPS = 256  # With this much room at least, all small matrices share one compiled program.

_REDUCTIONS: dict[str, Callable[..., Array]] = {
    "add": jnp.sum,
    "minimum": jnp.min,
    "maximum": jnp.max,
}


def _fold(name: str, term: Callable[..., Array], *arrays: Array) -> Array:
    """Combine the `term` of each line of the arrays. A vector has one number for all lanes."""
    combine = getattr(jnp, name)

    def folded(*arrays: Array, serial: bool) -> Array:
        """Reduce the terms over their first axis, in an unrolled loop if `serial` is set."""
        if not serial:
            terms = term(*(each if each.ndim > 1 else each[:, None] for each in arrays))
            return _REDUCTIONS[name](terms, axis=0).astype(terms.dtype)

        def line(place: Scalar) -> Array:
            return term(*(get(each, place) for each in arrays))

        def step(group: Scalar, so_far: Array) -> Array:
            lines = [line(UNROLLED * group + offset) for offset in range(UNROLLED)]
            return combine(so_far, reduce(combine, lines))

        first = line(INDEX(0))
        start = jnp.zeros_like(first) if name == "add" else first
        return loop(len(arrays[0]) // UNROLLED, step, start)

    assert len(arrays[0]) % UNROLLED == 0
    return by_platform(folded, *arrays)


sum_of = partial(_fold, "add")
least_of = partial(_fold, "minimum")
most_of = partial(_fold, "maximum")


class GroupedMatrix(NamedTuple):
    """A grouped matrix is sparse, and each group of its entries adds to one line of a product."""

    targets: Array  # Each group adds to this line of the product.
    sources: Array  # Each entry multiplies this line of the factor. They go group by group.
    values: Array  # A value of 0 pads a group.
    used: Scalar  # This many groups are real, and the rest are padding.

    @classmethod
    def of(
        cls, targets: np.ndarray, sources: np.ndarray, values: np.ndarray, least: int = 0
    ) -> "GroupedMatrix":
        """Lay out the entries, which may come in any order. It has room for `least` groups."""
        order = np.argsort(targets, kind="stable")
        lengths = np.bincount(targets, minlength=1)
        is_thin = not least and lengths.max() <= 2 and len(lengths) > _LEAST_GROUPS // 2
        width = 2 if is_thin else UNROLLED
        groups = -(-lengths // width)
        room = capacity(int(groups.sum()), max(_LEAST_GROUPS, least))
        places = ranges(width * (np.cumsum(groups) - groups), lengths)
        owners = np.zeros(room, np.uint32)
        owners[: groups.sum()] = np.arange(len(groups)).repeat(groups)
        factors = np.zeros(room * width, np.uint32)
        factors[places] = sources[order]
        entries = np.zeros(room * width, values.dtype)
        entries[places] = values[order]
        return cls(leaf(owners), leaf(factors), leaf(entries), leaf(np.uint32(groups.sum())))


def add_product(totals: Array, matrix: GroupedMatrix, lines: Array) -> Array:
    """Return `totals + matrix @ lines`, in the dtype of `totals`."""
    return by_platform(partial(_product, jnp.add, jnp.multiply), totals, matrix, lines)


def most_excess(floors: Array, matrix: GroupedMatrix, lines: Array) -> Array:
    """Return the most by which an entry exceeds its line of the factor, or `floors` if more."""
    return by_platform(partial(_product, jnp.maximum, jnp.subtract), floors, matrix, lines)


def _product(
    combine: Callable[..., Array],
    term: Callable[..., Array],
    totals: Array,
    matrix: GroupedMatrix,
    lines: Array,
    *,
    serial: bool,
) -> Array:
    """Combine the `term` of each entry and its line into the line of `totals` that it targets."""
    width = len(matrix.sources) // len(matrix.targets)
    dtype = totals.dtype
    if not serial:
        values = matrix.values.astype(dtype)[:, None]
        terms = term(values, take(lines, matrix.sources).astype(dtype))
        grouped = reduce(combine, [terms[offset::width] for offset in range(width)])
        is_real = jnp.arange(len(matrix.targets), dtype=INDEX) < matrix.used
        places = totals.at[jnp.where(is_real, matrix.targets, len(totals))]
        return (places.add if combine is jnp.add else places.max)(grouped, mode="drop")

    def entry(place: Scalar) -> Array:
        line = get(lines, get(matrix.sources, place))
        return term(get(matrix.values, place).astype(dtype), line.astype(dtype))

    def step(group: Scalar, totals: Array) -> Array:
        target = get(matrix.targets, group)
        terms = reduce(combine, [entry(width * group + offset) for offset in range(width)])
        return put(totals, target, combine(get(totals, target), terms))

    return loop(matrix.used, step, totals)
