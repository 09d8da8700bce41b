"""The easy sets that a `Model` minimises over. `lagjax.oracles` exports them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Oracle, SpanningTrees, Subsets
from lagjax._model.block_fitting import Fitted, fit_blocks, whole_rows
from lagjax._model.diagrams import Diagrams
from lagjax._model.easy_sets import Arborescences, Assignments, OneTrees
from lagjax._model.products import Products
from lagjax._model.trusted import OwnFunction, OwnOracle, shared_function
from lagjax._problems.given_rows import GivenRows, checked_rows, sparse_rows
from lagjax._problems.labels import check_vertex_count
from lagjax._problems.problem import Statistics
from lagjax._problems.validation import frozen, reject, repeats, whole_numbers
from lagjax._util.errors import InputError, check_count
from subproblems.support import sparse
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges, Indices, Mask

_MOST_VERTICES = 8192  # of an arborescence, whose oracle holds three tables of all pairs
_WITH_ROWS = "blocks", "path"


@dataclass(frozen=True, eq=False)
class EasySet:
    """The name of the function that made it, and that function's checked arguments."""

    kind: str
    arguments: Mapping[str, Any] = field(repr=False)
    # Of an oracle with rows: those that it is to keep in its blocks, if not all that fit.
    _wanted: Mask | None = field(default=None, repr=False)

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
                return Diagrams.of_knapsacks(*_in_units(given["sizes"], given["capacities"]))
            case "blocks" | "path":
                return self._diagrams
            case "product":
                return Products([part._oracle(own) for part, own in self._parts(size)])
        data = (given["data"],) if "data" in given else ()
        is_shared = bool(data) and given["traced"]
        code = self._shared_code(size) if is_shared else self._code
        return OwnOracle(size, code, is_traced=given["traced"], data=data)

    @cached_property
    def _code(self) -> OwnFunction:
        """The user's function with its compiled programs, which all models of this oracle share."""
        return OwnFunction(self.arguments["function"])

    def _shared_code(self, size: int) -> OwnFunction:
        """Return the same, shared also with the oracles that differ only in their data."""
        known = vars(self).setdefault("_codes", {})
        if size not in known:
            known[size] = shared_function(self.arguments["function"], size, self.arguments["data"])
        return cast(OwnFunction, known[size])

    def __getstate__(self) -> dict[str, object]:
        return {"kind": self.kind, "arguments": self.arguments, "_wanted": self._wanted}

    @property
    def _function(self) -> object | None:
        """A function of the user's on which it rests, if there is one."""
        functions = (part._function for part in self.arguments.get("parts", ()))
        own = self.arguments.get("function")
        return next((each for each in functions if each is not None), own)

    def _arrays(self) -> dict[str, Any]:
        """Return all that defines it, for a model's digest."""
        given = self.arguments
        arrays: dict[str, Any] = {self.kind: ()}
        match self.kind:
            case "own":
                return arrays | (_data_arrays(given["data"]) if "data" in given else {})
            case "blocks":
                entries = {
                    key: getattr(given["rows"], key) for key in ("indptr", "indices", "data")
                }
                own = entries | {"lower": given["lower"], "upper": given["upper"]}
                return arrays | {f"block {key}": values for key, values in own.items()}
            case "product":
                for number, part in enumerate(given["parts"]):
                    arrays |= {f"{number} {key}": own for key, own in part._arrays().items()}
                return arrays | {"part sizes": given.get("sizes")}
        return arrays | dict(given)

    # The parts of a product.

    @property
    def _size(self) -> int | None:
        """Its number of variables, unless it takes any."""
        if self.kind != "product":
            return None if self.kind in ("subset", "own") else self._oracle(0).size
        sizes = self._part_sizes
        return None if None in sizes else sum(filter(None, sizes))

    @cached_property
    def _part_sizes(self) -> list[int | None]:
        given = self.arguments
        return (
            given["sizes"].tolist() if "sizes" in given else [own._size for own in given["parts"]]
        )

    def _parts(self, size: int) -> list[tuple[EasySet, int]]:
        """Return each part with its number of variables. One that takes any gets the rest."""
        rest = max(size - sum(filter(None, self._part_sizes)), 1)
        each = zip(self.arguments["parts"], self._part_sizes, strict=True)
        return [(part, own or rest) for part, own in each]

    # The rows of blocks.

    @cached_property
    def _rows(self) -> GivenRows:
        given = self.arguments
        if self.kind == "path":
            return _flow_rows(given["arcs"], given["source"], given["sink"])
        return GivenRows(given["rows"], given["lower"], given["upper"])

    @cached_property
    def _fitted(self) -> Fitted:
        wanted = np.ones(len(self._rows.lower), bool) if self._wanted is None else self._wanted
        if not wanted.any():
            return Fitted([], [], wanted)
        ranks = _arc_ranks(self.arguments["arcs"]) if self.kind == "path" else None
        return fit_blocks(whole_rows(sparse_rows(*self._rows)), wanted, ranks)

    @cached_property
    def _diagrams(self) -> Oracle:
        knapsacks, diagrams, is_kept = self._fitted
        if not is_kept.any():
            return Subsets(self._rows.matrix.shape[1], None, "variables")
        return Diagrams(sparse_rows(*self._rows.taken(is_kept)), knapsacks, diagrams)

    @property
    def _dualised(self) -> Mask:
        """Tells, for each row of its blocks and of its parts' blocks, whether it is left out."""
        if self.kind in _WITH_ROWS:
            return ~self._fitted.is_kept
        parts = self.arguments.get("parts", ())
        return np.concatenate([np.zeros(0, bool), *(part._dualised for part in parts)])

    @property
    def _unfit_rows(self) -> int:
        """How many rows it was to keep, and could not. Empty ones do not count."""
        if self.kind not in _WITH_ROWS:
            return sum(part._unfit_rows for part in self.arguments.get("parts", ()))
        is_unfit = self._dualised & (np.diff(self._rows.matrix.indptr) > 0)
        return int(np.sum(is_unfit if self._wanted is None else is_unfit & self._wanted))

    @property
    def _row_count(self) -> int:
        if self.kind in _WITH_ROWS:
            return len(self._rows.lower)
        return sum(part._row_count for part in self.arguments.get("parts", ()))

    def _split_as(self, split: Any) -> EasySet:
        """Return the oracle that leaves out the rows of a file's mask, which is hexadecimal."""
        try:
            bits = np.frombuffer(bytes.fromhex(split), np.uint8)
        except (TypeError, ValueError):
            bits = np.zeros(0, np.uint8)
        if not len(bits) or len(bits) != -(-self._row_count // 8):
            raise InputError("dualised_rows does not fit the rows of this model's blocks")
        return self._dualising(np.unpackbits(bits, count=self._row_count).view(bool))

    def _dualising(self, dualised: Mask) -> EasySet:
        """Return the oracle that leaves out these of its rows."""
        if self.kind in _WITH_ROWS:
            return EasySet(self.kind, self.arguments, ~dualised)
        if not len(dualised):
            return self
        parts = self.arguments["parts"]
        shares = np.split(dualised, np.cumsum([part._row_count for part in parts])[:-1])
        return EasySet(
            self.kind, {**self.arguments, "parts": tuple(map(EasySet._dualising, parts, shares))}
        )

    def _dualised_rows(self, size: int) -> list[GivenRows]:
        """Return the rows that it leaves to a model of so many variables, in a few parts."""
        if not self._dualised.any():
            return []
        if self.kind in _WITH_ROWS:
            return [self._rows.taken(self._dualised)]
        found = []
        first = 0
        for part, own in self._parts(size):
            found += [rows.moved(first, size) for rows in part._dualised_rows(own)]
            first += own
        return found

    def _statistics(self, size: int) -> Statistics:
        """Describe its blocks, if it has rows for any."""
        if self.kind not in _WITH_ROWS:
            return {}
        if not isinstance(oracle := self._oracle(size), Diagrams):
            return {"blocks": 0}
        sizes = np.bincount(oracle.block_labels + 1)
        return {
            "blocks": len(sizes) - 1,
            "different_blocks": oracle.distinct_blocks,
            "rows_in_blocks": int(self._fitted.is_kept.sum()),
            "variables_in_blocks": int(sizes[1:].sum()),
            "largest_block": int(sizes[1:].max()),
            "widest_diagram": oracle.widest,
        }

    # What its variables stand for.

    @property
    def _table_shape(self) -> tuple[int, ...] | None:
        """The shape of the table that its variables fill row by row, if they fill one."""
        if "n" in self.arguments:
            return (self.arguments["n"],) * 2
        return self.arguments["sizes"].shape if self.kind == "knapsacks" else None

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


def blocks(
    rows: ArrayLike | sparse.csr_array, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
) -> EasySet:
    """All the 0–1 points with lower ≤ rows @ x ≤ upper, as a decision diagram for each block.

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


def of_rows(rows: GivenRows, wanted: Mask | None = None) -> EasySet:
    """Return the oracle of checked rows, which keeps the `wanted` ones or all that fit."""
    return EasySet(
        "blocks", {"rows": rows.matrix, "lower": rows.lower, "upper": rows.upper}, wanted
    )


def path(arcs: ArrayLike, source: int, sink: int) -> EasySet:
    """The paths from one vertex to another in a graph with no cycles. Each arc is a variable.

    Args:
        arcs: m×2, as (tail, head), with vertices counted from 0.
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
        if vertex >= (size := _vertices(ends)):
            raise InputError(f"the {name} {vertex} is not one of the vertices, 0 to {size - 1}")
    if source == sink:
        raise InputError(f"the source and the sink must differ, and both are {source}")
    _arc_ranks(ends)
    return EasySet("path", {"arcs": ends, "source": int(source), "sink": int(sink)})


def product(*parts: EasySet, sizes: ArrayLike | None = None) -> EasySet:
    """One solution of each of several oracles, with their variables side by side.

    Args:
        parts: the oracles.
        sizes: the number of variables of each. It is needed only if several are from `subset` or
            `own`, which take any number; a single such part gets those that the others leave.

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
    given = whole_numbers("sizes", sizes, (len(parts),))
    for number, (own, size) in enumerate(zip(known, given.tolist(), strict=True)):
        if own not in (None, size) or not size:
            raise InputError(f"part {number} has {own or 'one or more'} variables, not {size}")
    return EasySet("product", {"parts": parts, "sizes": given})


def own(function: Callable[..., Any], traced: bool = True, *, data: Any = None) -> EasySet:
    """Your own easy set. Every bound then rests on your function, and results say so.

    Args:
        function: from a cost for each variable to the cheapest solution, as zeros and ones. It
            must be exact for costs of either sign: a search fixes variables by very large ones.
        traced: whether it runs under `jax.jit` and `jax.vmap`. If not, it gets NumPy arrays. A
            trace freezes the globals that the function reads, so call `own` again when they
            change. Models that share one oracle share its compiled programs.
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


def _flow_rows(arcs: Edges, source: int, sink: int) -> GivenRows:
    """Return the rows of one unit of flow. With no cycles, such a flow is a path."""
    vertices, ends = np.unique(np.append(arcs.ravel(), [source, sink]), return_inverse=True)
    places = ends[:-2].astype(np.int32), np.arange(len(arcs), dtype=np.int32).repeat(2)
    matrix = sparse.csr_array((np.tile([1.0, -1.0], len(arcs)), places), (len(vertices), len(arcs)))
    supplies = 1.0 * (vertices == source) - (vertices == sink)
    return GivenRows(matrix, supplies, supplies)


def _arc_ranks(arcs: Edges) -> Indices:
    """Rank the arcs so that all those into a vertex come before those out of it.

    A state of the diagram then only has to say which vertex the path is heading for.
    """
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for tail, head in arcs.tolist():
        sorter.add(head, tail)
    try:
        order = list(sorter.static_order())
    except CycleError as error:
        cycle = " → ".join(map(str, error.args[1][:12]))
        raise InputError(f"arcs must form no cycle, and they have {cycle}") from None
    places = np.zeros(_vertices(arcs), int)
    places[order] = np.arange(len(order))
    return np.argsort(np.lexsort(places[arcs].T[::-1]))


def _copied(data: Any) -> Any:
    """Return a pytree with a copy of each array that nobody can change."""
    import jax

    def copy(leaf: Any) -> np.ndarray:
        array = np.array(leaf)
        if array.dtype.kind not in "biuf":
            raise InputError(f"data must hold arrays of real numbers, not {type(leaf).__name__}")
        return frozen(array)

    return jax.tree.map(copy, data)


def _data_arrays(data: Any) -> dict[str, np.ndarray]:
    import jax

    leaves = enumerate(jax.tree.leaves(data))
    return {f"data {number} {leaf.shape}": leaf for number, leaf in leaves}
