"""The easy sets that a `Model` minimises over. `lagjax.oracles` exports them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Oracle, SpanningTrees, Subsets
from lagjax._model.easy_sets import Arborescences, Assignments, OneTrees, Packings
from lagjax._model.trusted import OwnFunction, OwnOracle
from lagjax._problems.labels import check_vertex_count
from lagjax._problems.validation import reject, repeats, whole_numbers
from lagjax._util.errors import InputError, check_count
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges, Indices

_MOST_VERTICES = 8192  # of an arborescence, whose oracle holds three tables of all pairs


@dataclass(frozen=True, eq=False)
class EasySet:
    """The name of the function that made it, and that function's checked arguments."""

    kind: str
    arguments: Mapping[str, Any] = field(repr=False)

    def _oracle(self, size: int) -> Oracle:
        """For a model with so many variables."""
        given = self.arguments
        match self.kind:
            case "subset":
                return Subsets(size, given.get("size"), "variables")
            case "spanning_tree":
                return SpanningTrees(_vertices(given["edges"]), given["edges"])
            case "one_tree":
                return OneTrees(_vertices(given["edges"]), given["edges"])
            case "arborescence":
                return Arborescences(_vertices(given["arcs"]), given["arcs"], given["root"])
            case "assignment":
                return Assignments(given["n"])
            case "knapsacks":
                return Packings(*_in_units(given["sizes"], given["capacities"]))
        return OwnOracle(size, self._code, is_traced=given["traced"])

    @cached_property
    def _code(self) -> OwnFunction:
        """The user's function with its compiled programs, which all models of this oracle share."""
        return OwnFunction(self.arguments["function"])

    def __getstate__(self) -> dict[str, object]:
        return {"kind": self.kind, "arguments": self.arguments}

    @property
    def _table_shape(self) -> tuple[int, ...] | None:
        """The shape of the table that its variables fill row by row, if they fill one."""
        if "n" in self.arguments:
            return (self.arguments["n"],) * 2
        return self.arguments["sizes"].shape if "sizes" in self.arguments else None

    def _meaning(self, variables: Indices) -> dict[str, Indices]:
        """Say what these variables stand for, as the columns of a table."""
        given = self.arguments
        if (ends := given.get("edges", given.get("arcs"))) is not None:
            return dict(zip(("from", "to"), ends[variables].T, strict=True))
        if self._table_shape is None:
            return {}
        titles = ("knapsack", "item") if "sizes" in given else ("from", "to")
        return dict(zip(titles, np.unravel_index(variables, self._table_shape), strict=True))


def subset(size: int | None = None) -> EasySet:
    """Any set of the variables.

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
    """The spanning trees of a graph, with a variable for each edge.

    Args:
        edges: m×2, with vertices counted from 0. None is a loop, and none comes twice.

    Returns:
        The oracle.

    >>> lagjax.oracles.spanning_tree([(0, 1), (1, 2), (0, 2)])
    EasySet(kind='spanning_tree')
    """
    return EasySet("spanning_tree", {"edges": _simple(edges)})


def one_tree(edges: ArrayLike) -> EasySet:
    """A spanning tree of all the vertices but 0, and two edges at vertex 0.

    Args:
        edges: as for `spanning_tree`.

    Returns:
        The oracle.

    >>> lagjax.oracles.one_tree([(0, 1), (1, 2), (0, 2)])
    EasySet(kind='one_tree')
    """
    return EasySet("one_tree", {"edges": _simple(edges)})


def arborescence(arcs: ArrayLike, root: int = 0) -> EasySet:
    """The trees whose arcs lead from a root to every other vertex, with a variable for each arc.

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
    if root >= (size := _vertices(ends)):
        raise InputError(f"the root {root} is not one of the vertices, 0 to {size - 1}")
    if size > _MOST_VERTICES:
        raise InputError(f"an arborescence has at most {_MOST_VERTICES:,} vertices, not {size:,}")
    return EasySet("arborescence", {"arcs": ends, "root": int(root)})


def assignment(n: int) -> EasySet:
    """The permutations: x[i·n + j] = 1 if i goes to j.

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
    """Independent knapsacks: x[k·items + i] = 1 if knapsack k holds item i.

    Args:
        sizes: knapsacks × items, in whole numbers.
        capacities: a whole number for each knapsack, or one for all.

    Returns:
        The oracle.

    >>> lagjax.oracles.knapsacks([[2, 3, 4], [1, 5, 2]], [5, 6])
    EasySet(kind='knapsacks')
    """
    own = whole_numbers("sizes", sizes, (None, None))
    if not own.size:
        raise InputError("sizes must have at least one knapsack and one item")
    each = np.repeat(np.asanyarray(capacities), len(own)) if np.isscalar(capacities) else capacities
    room = whole_numbers("capacities", each, own.shape[:1])
    _in_units(own, room)
    return EasySet("knapsacks", {"sizes": own, "capacities": room})


def own(function: Callable[[Any], Any], traced: bool = True) -> EasySet:
    """Your own easy set. Every bound then rests on your function, and results say so.

    Args:
        function: from a cost for each variable to the cheapest solution, as zeros and ones. It
            must be exact for costs of either sign: a search fixes variables by very large ones.
        traced: whether it runs under `jax.jit` and `jax.vmap`. If not, it gets NumPy arrays. A
            trace freezes the globals that the function reads, so call `own` again when they
            change. Models that share one oracle share its compiled programs.

    Returns:
        The oracle.

    >>> just_one = lagjax.oracles.own(lambda costs: np.arange(3) == costs.argmin(), traced=False)
    >>> result = lagjax.solve(lagjax.Model([3, 1, 2], just_one))
    >>> result.solution, result.trusted
    ([1], ['oracle'])
    """
    if not callable(function):
        raise InputError(f"an oracle of your own must be a function, not {type(function).__name__}")
    return EasySet("own", {"function": function, "traced": bool(traced)})


STORABLE: dict[str, Callable[..., EasySet]] = {
    each.__name__: each
    for each in (subset, spanning_tree, one_tree, arborescence, assignment, knapsacks)
}


def _vertices(ends: Edges) -> int:
    return int(ends.max()) + 1


def _ends(name: str, given: ArrayLike) -> Edges:
    ends = whole_numbers(name, given, (None, 2))
    if not len(ends):
        raise InputError(f"{name} is empty")
    check_vertex_count(_vertices(ends))
    return ends


def _simple(edges: ArrayLike) -> Edges:
    ends = _ends("edges", edges)

    def named(at: tuple[int, ...]) -> str:
        return f"edge {tuple(ends[at[0]].tolist())}"

    reject("edges", ends[:, 0] == ends[:, 1], lambda at: f"{named(at)} is a loop; remove it")
    twice = repeats(pair_keys(ends, _vertices(ends)))
    reject("edges", twice, lambda at: f"{named(at)} is listed twice; keep one")
    return ends


def _in_units(sizes: np.ndarray, capacities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from subproblems.knapsacks import in_units

    try:
        return in_units(sizes, capacities)
    except ValueError as error:
        raise InputError(f"knapsacks: {error}") from None
