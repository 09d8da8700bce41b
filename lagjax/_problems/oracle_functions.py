"""Define the functions of `lagjax.oracles`, which check their arguments and return an `EasySet`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.easy_sets import EasySet, arc_ranks, in_units, of_rows, vertex_count
from lagjax._problems.given_rows import checked_rows
from lagjax._problems.labels import check_vertex_count
from lagjax._problems.validation import frozen, reject, repeats, whole_numbers
from lagjax._util.errors import InputError, check_count
from subproblems.support import sparse
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges

# An arborescence is limited because its oracle holds three tables of all pairs.
_MOST_VERTICES = 8192


def subset(size: int | None = None) -> EasySet:
    """Make the oracle that chooses any set of the variables.

    Args:
        size: how many a solution has; by default, any number.

    Returns:
        The oracle.

    >>> lagjax.solve(lagjax.Model([3, 1, 2], lagjax.oracles.subset(2))).solution
    [1, 2]
    """
    check_count("size", size, 0)
    return EasySet("subset", {} if size is None else {"size": int(size)})


def spanning_tree(edges: ArrayLike) -> EasySet:
    """Make the oracle of a graph's spanning trees, with a variable for each edge.

    Args:
        edges: m×2, with vertices counted from 0. None is a loop, and none comes twice.

    Returns:
        The oracle.

    >>> lagjax.oracles.spanning_tree([(0, 1), (1, 2), (0, 2)])
    EasySet(kind='spanning_tree')
    """
    return EasySet("spanning_tree", {"edges": _simple(edges)})


def one_tree(edges: ArrayLike) -> EasySet:
    """Make the oracle of 1-trees: a spanning tree of all vertices but 0, and two edges at 0.

    Args:
        edges: as for `spanning_tree`.

    Returns:
        The oracle.

    >>> lagjax.oracles.one_tree([(0, 1), (1, 2), (0, 2)])
    EasySet(kind='one_tree')
    """
    return EasySet("one_tree", {"edges": _simple(edges)})


def arborescence(arcs: ArrayLike, root: int = 0) -> EasySet:
    """Make the oracle of the trees that lead from a root to every vertex, over its arcs.

    Args:
        arcs: m×2, as (tail, head), with vertices counted from 0.
        root: a vertex.

    Returns:
        The oracle.

    >>> lagjax.oracles.arborescence([(1, 0), (1, 2), (0, 2)], root=1)
    EasySet(kind='arborescence')
    """
    ends = _ends("arcs", arcs)
    check_count("root", -1 if root is None else root, 0)
    if root >= (size := vertex_count(ends)):
        raise InputError(f"the root {root} is not one of the vertices, 0 to {size - 1}")
    if size > _MOST_VERTICES:
        raise InputError(f"an arborescence has at most {_MOST_VERTICES:,} vertices, not {size:,}")
    return EasySet("arborescence", {"arcs": ends, "root": int(root)})


def assignment(n: int) -> EasySet:
    """Make the oracle of the permutations, in which x[i·n + j] = 1 if i goes to j.

    Args:
        n: the number of rows, and of columns.

    Returns:
        The oracle.

    >>> lagjax.oracles.assignment(3)
    EasySet(kind='assignment')
    """
    check_count("n", 0 if n is None else n)
    return EasySet("assignment", {"n": int(n)})


def knapsacks(sizes: ArrayLike, capacities: ArrayLike) -> EasySet:
    """Make the oracle of independent knapsacks: x[k·items + i] = 1 if knapsack k holds item i.

    Args:
        sizes: knapsacks × items, in whole numbers.
        capacities: a whole number for each knapsack, or one for all.

    Returns:
        The oracle.

    >>> lagjax.oracles.knapsacks([[2, 3, 4], [1, 5, 2]], [5, 6])
    EasySet(kind='knapsacks')
    """
    item_sizes = whole_numbers("sizes", sizes, (None, None))
    if not item_sizes.size:
        raise InputError("sizes must have at least one knapsack and one item")
    each = (
        np.repeat(np.asanyarray(capacities), len(item_sizes))
        if np.isscalar(capacities)
        else capacities
    )
    room = whole_numbers("capacities", each, item_sizes.shape[:1])
    in_units(item_sizes, room)
    return EasySet("knapsacks", {"sizes": item_sizes, "capacities": room})


def blocks(
    rows: ArrayLike | sparse.csr_array, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
) -> EasySet:
    """Make the oracle of the 0–1 points with lower ≤ rows @ x ≤ upper, by decision diagrams.

    Rows that share no variable fall into separate blocks. A block that would be too wide has rows
    dualised until it fits. Those then follow the model's own rows, and each result says so.

    Args:
        rows: a SciPy sparse matrix or an array, with a column for each variable.
        lower, upper: one number, or one for each row.

    Returns:
        The oracle.

    >>> two_knapsacks = lagjax.oracles.blocks([[2, 3, 0, 0], [0, 0, 4, 5]], upper=[4, 9])
    >>> lagjax.solve(lagjax.Model([3, 4, 1, 2], two_knapsacks, maximise=True)).solution
    [1, 2, 3]
    """
    if rows is None:
        raise InputError("rows must be a matrix, with a column for each variable")
    return of_rows(checked_rows(rows, lower, upper, None))


def path(arcs: ArrayLike, source: int, sink: int) -> EasySet:
    """Make the oracle of the paths between two vertices in a graph with no cycles.

    Args:
        arcs: m×2, as (tail, head), with vertices counted from 0. Each arc is a variable.
        source, sink: where each path begins, and where it ends.

    Returns:
        The oracle.

    >>> routes = lagjax.oracles.path([(0, 1), (1, 2), (0, 2)], source=0, sink=2)
    >>> lagjax.solve(lagjax.Model([1, 1, 3], routes)).solution
    [0, 1]
    """
    ends = _ends("arcs", arcs)
    for name, vertex in ("source", source), ("sink", sink):
        check_count(name, -1 if vertex is None else vertex, 0)
        if vertex >= (size := vertex_count(ends)):
            raise InputError(f"the {name} {vertex} is not one of the vertices, 0 to {size - 1}")
    if source == sink:
        raise InputError(f"the source and the sink must differ, and both are {source}")
    arc_ranks(ends)
    return EasySet("path", {"arcs": ends, "source": int(source), "sink": int(sink)})


def product(*parts: EasySet, sizes: ArrayLike | None = None) -> EasySet:
    """Make the oracle that takes one solution of each of several oracles, side by side.

    Args:
        parts: the oracles.
        sizes: the number of variables of each. It is needed only if several are from `subset` or
            `fixed_size`, which take any number; a single such part gets what the others leave.

    Returns:
        The oracle.

    >>> both = lagjax.oracles.product(lagjax.oracles.assignment(2), lagjax.oracles.subset(1))
    >>> lagjax.solve(lagjax.Model([1, 5, 5, 1, 3, 2], both)).solution
    [0, 3, 5]
    """
    if not parts or not all(isinstance(part, EasySet) for part in parts):
        raise InputError("product takes one or more oracles from lagjax.oracles, one by one")
    known = [part._size for part in parts]
    if sizes is None:
        if known.count(None) > 1:
            cause = "several parts of the product take any number of variables"
            raise InputError(f"{cause}; say how many each part has with sizes=[…]")
        return EasySet("product", {"parts": parts})
    part_sizes = whole_numbers("sizes", sizes, (len(parts),))
    for number, (fixed_size, size) in enumerate(zip(known, part_sizes.tolist(), strict=True)):
        if fixed_size not in (None, size) or not size:
            raise InputError(
                f"part {number} has {fixed_size or 'one or more'} variables, not {size}"
            )
    return EasySet("product", {"parts": parts, "sizes": part_sizes})


def own(function: Callable[..., Any], traced: bool = True, *, data: Any = None) -> EasySet:
    """Make an oracle of your own function. Every bound then rests on it, and results say so.

    Args:
        function: it maps a cost for each variable to the cheapest solution, as zeros and ones. It
            must be exact for costs of either sign: a search fixes variables by very large ones.
        traced: whether it runs under `jax.jit` and `jax.vmap`. If not, it gets NumPy arrays. A
            trace freezes the globals that the function reads, so call `own` again when they change.
            Models that share one oracle share its compiled programs.
        data: an array, or a pytree of arrays, for `function(costs, data)`. Models that have one
            function, and data of the same shapes, share their compiled programs and a `dual`.

    Returns:
        The oracle.

    >>> just_one = lagjax.oracles.own(lambda costs: np.arange(3) == costs.argmin(), traced=False)
    >>> result = lagjax.solve(lagjax.Model([3, 1, 2], just_one))
    >>> result.solution, result.trusted
    ([1], ['oracle'])
    """
    if not callable(function):
        raise InputError(f"an oracle of your own must be a function, not {type(function).__name__}")
    arguments = {"function": function, "traced": bool(traced)}
    return EasySet("own", arguments if data is None else arguments | {"data": _copied(data)})


STORABLE: dict[str, Callable[..., EasySet]] = {
    each.__name__: each
    for each in (
        subset,
        spanning_tree,
        one_tree,
        arborescence,
        assignment,
        knapsacks,
        blocks,
        path,
        product,
    )
}


def _ends(name: str, pairs: ArrayLike) -> Edges:
    """Check a list of edges or arcs, and return their ends."""
    ends = whole_numbers(name, pairs, (None, 2))
    if not len(ends):
        raise InputError(f"{name} is empty")
    check_vertex_count(vertex_count(ends))
    return ends


def _simple(edges: ArrayLike) -> Edges:
    """Check that edges have no loops and no repeats, and return their ends."""
    ends = _ends("edges", edges)

    def named(at: tuple[int, ...]) -> str:
        return f"edge {tuple(ends[at[0]].tolist())}"

    reject("edges", ends[:, 0] == ends[:, 1], lambda at: f"{named(at)} is a loop; remove it")
    twice = repeats(pair_keys(ends, vertex_count(ends)))
    reject("edges", twice, lambda at: f"{named(at)} is listed twice; keep one")
    return ends


def _copied(data: Any) -> Any:
    """Return a pytree with a copy of each array that nobody can change, with floats in float64."""
    import jax

    def copy(leaf: Any) -> np.ndarray:
        array = np.array(leaf)
        if array.dtype.kind not in "biuf":
            raise InputError(f"data must hold arrays of real numbers, not {type(leaf).__name__}")
        return frozen(array.astype(np.float64) if array.dtype.kind == "f" else array)

    return jax.tree.map(copy, data)
