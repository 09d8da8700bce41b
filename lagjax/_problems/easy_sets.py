"""Hold the easy set of a `Model` as the user gave it, and build the oracle that it stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

import numpy as np

from lagjax._model import Oracle, SpanningTrees, Subsets
from lagjax._model.block_fitting import Fitted, fit_blocks, whole_rows
from lagjax._model.diagrams import Diagrams
from lagjax._model.easy_sets import Arborescences, Assignments, OneTrees
from lagjax._model.products import Products
from lagjax._model.trusted import OwnFunction, OwnOracle, shared_function
from lagjax._problems.given_rows import GivenRows, sparse_rows
from lagjax._problems.problem import Statistics
from lagjax._util.errors import InputError
from subproblems.support import sparse
from subproblems.support.shapes import Edges, Indices, Mask

_WITH_ROWS = "blocks", "path"


@dataclass(frozen=True, eq=False)
class EasySet:
    """An easy set is the name of the function that made it, with that function's arguments."""

    kind: str
    arguments: Mapping[str, Any] = field(repr=False)
    # An oracle with rows is to keep these in its blocks, if not all that fit.
    _wanted: Mask | None = field(default=None, repr=False)

    def _oracle(self, size: int) -> Oracle:
        """Build the oracle for a model with so many variables."""
        arguments = self.arguments
        match self.kind:
            case "subset":
                return Subsets(size, arguments.get("size"), "variables")
            case "spanning_tree":
                return SpanningTrees(vertex_count(arguments["edges"]), arguments["edges"])
            case "one_tree":
                return OneTrees(vertex_count(arguments["edges"]), arguments["edges"])
            case "arborescence":
                return Arborescences(
                    vertex_count(arguments["arcs"]), arguments["arcs"], arguments["root"]
                )
            case "assignment":
                return Assignments(arguments["n"])
            case "knapsacks":
                return Diagrams.of_knapsacks(*in_units(arguments["sizes"], arguments["capacities"]))
            case "blocks" | "path":
                return self._diagrams
            case "product":
                return Products([part._oracle(part_size) for part, part_size in self._parts(size)])
        data = (arguments["data"],) if "data" in arguments else ()
        is_shared = bool(data) and arguments["traced"]
        code = self._shared_code(size) if is_shared else self._code
        return OwnOracle(size, code, is_traced=arguments["traced"], data=data)

    @cached_property
    def _code(self) -> OwnFunction:
        """Return the user's function with its compiled programs, for all models of this oracle."""
        return OwnFunction(self.arguments["function"])

    def _shared_code(self, size: int) -> OwnFunction:
        """Return the user's function with programs that oracles with other data share too."""
        known = vars(self).setdefault("_codes", {})
        if size not in known:
            known[size] = shared_function(self.arguments["function"], size, self.arguments["data"])
        return cast(OwnFunction, known[size])

    def __getstate__(self) -> dict[str, object]:
        return {"kind": self.kind, "arguments": self.arguments, "_wanted": self._wanted}

    @property
    def _function(self) -> object | None:
        """Return a function of the user's on which the set rests, or None."""
        functions = (part._function for part in self.arguments.get("parts", ()))
        function = self.arguments.get("function")
        return next((each for each in functions if each is not None), function)

    def _arrays(self) -> dict[str, Any]:
        """Return all that defines it, for a model's digest."""
        arguments = self.arguments
        arrays: dict[str, Any] = {self.kind: ()}
        match self.kind:
            case "own":
                return arrays | (_data_arrays(arguments["data"]) if "data" in arguments else {})
            case "blocks":
                entries = {
                    key: getattr(arguments["rows"], key) for key in ("indptr", "indices", "data")
                }
                defining = entries | {"lower": arguments["lower"], "upper": arguments["upper"]}
                return arrays | {f"block {key}": values for key, values in defining.items()}
            case "product":
                for number, part in enumerate(arguments["parts"]):
                    arrays |= {
                        f"{number} {key}": defining for key, defining in part._arrays().items()
                    }
                return arrays | {"part sizes": arguments.get("sizes")}
        return arrays | dict(arguments)

    # These methods concern the parts of a product.

    @property
    def _size(self) -> int | None:
        """Return how many variables the set has, or None if it fits any number of them."""
        if self.kind != "product":
            return None if self.kind in ("subset", "own") else self._oracle(0).size
        sizes = self._part_sizes
        return None if None in sizes else sum(filter(None, sizes))

    @cached_property
    def _part_sizes(self) -> list[int | None]:
        """Return the number of variables in each part of a product, where it is known."""
        arguments = self.arguments
        return (
            arguments["sizes"].tolist()
            if "sizes" in arguments
            else [part._size for part in arguments["parts"]]
        )

    def _parts(self, size: int) -> list[tuple[EasySet, int]]:
        """Return each part with its number of variables. One that takes any gets the rest."""
        rest = max(size - sum(filter(None, self._part_sizes)), 1)
        each = zip(self.arguments["parts"], self._part_sizes, strict=True)
        return [(part, part_size or rest) for part, part_size in each]

    # These methods concern the rows of blocks.

    @cached_property
    def _rows(self) -> GivenRows:
        """Return the rows that define the set. Those of a path conserve its flow."""
        arguments = self.arguments
        if self.kind == "path":
            return _flow_rows(arguments["arcs"], arguments["source"], arguments["sink"])
        return GivenRows(arguments["rows"], arguments["lower"], arguments["upper"])

    @cached_property
    def _fitted(self) -> Fitted:
        """Fit the wanted rows into knapsacks and diagrams, as far as those can hold them."""
        wanted = np.ones(len(self._rows.lower), bool) if self._wanted is None else self._wanted
        if not wanted.any():
            return Fitted([], [], wanted)
        ranks = arc_ranks(self.arguments["arcs"]) if self.kind == "path" else None
        return fit_blocks(whole_rows(sparse_rows(*self._rows)), wanted, ranks)

    @cached_property
    def _diagrams(self) -> Oracle:
        """Build the oracle of the blocks that fit, or of free variables if none does."""
        knapsacks, diagrams, is_kept = self._fitted
        if not is_kept.any():
            return Subsets(self._rows.matrix.shape[1], None, "variables")
        return Diagrams(sparse_rows(*self._rows.taken(is_kept)), knapsacks, diagrams)

    @property
    def _dualised(self) -> Mask:
        """Mark each row of its blocks, and of its parts' blocks, that is left out."""
        if self.kind in _WITH_ROWS:
            return ~self._fitted.is_kept
        parts = self.arguments.get("parts", ())
        return np.concatenate([np.zeros(0, bool), *(part._dualised for part in parts)])

    @property
    def _unfit_rows(self) -> int:
        """Count the rows that the oracle was to keep but that did not fit, unless empty."""
        if self.kind not in _WITH_ROWS:
            return sum(part._unfit_rows for part in self.arguments.get("parts", ()))
        is_unfit = self._dualised & (np.diff(self._rows.matrix.indptr) > 0)
        return int(np.sum(is_unfit if self._wanted is None else is_unfit & self._wanted))

    @property
    def _row_count(self) -> int:
        """Count the rows that define this set, or its parts."""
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
        left_out = []
        first = 0
        for part, part_size in self._parts(size):
            left_out += [rows.moved(first, size) for rows in part._dualised_rows(part_size)]
            first += part_size
        return left_out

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

    # These methods say what the variables stand for.

    @property
    def _table_shape(self) -> tuple[int, ...] | None:
        """Return the shape of the table that the variables fill row by row, if there is one."""
        if "n" in self.arguments:
            return (self.arguments["n"],) * 2
        return self.arguments["sizes"].shape if self.kind == "knapsacks" else None

    def _meaning(self, variables: Indices) -> dict[str, Indices]:
        """Say what these variables stand for, as the columns of a table."""
        arguments = self.arguments
        if (ends := arguments.get("edges", arguments.get("arcs"))) is not None:
            return dict(zip(("from", "to"), ends[variables].T, strict=True))
        if self._table_shape is None:
            return {}
        titles = ("knapsack", "item") if "sizes" in arguments else ("from", "to")
        return dict(zip(titles, np.unravel_index(variables, self._table_shape), strict=True))


def of_rows(rows: GivenRows, wanted: Mask | None = None) -> EasySet:
    """Return the oracle of checked rows, which keeps the `wanted` ones or all that fit."""
    return EasySet(
        "blocks", {"rows": rows.matrix, "lower": rows.lower, "upper": rows.upper}, wanted
    )


def vertex_count(ends: Edges) -> int:
    return int(ends.max()) + 1


def in_units(sizes: np.ndarray, capacities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert knapsacks to whole units, and report a failure as bad input."""
    from subproblems import knapsacks

    try:
        return knapsacks.in_units(sizes, capacities)
    except ValueError as error:
        raise InputError(f"knapsacks: {error}") from None


def _flow_rows(arcs: Edges, source: int, sink: int) -> GivenRows:
    """Return the rows of one unit of flow. With no cycles, such a flow is a path."""
    vertices, ends = np.unique(np.append(arcs.ravel(), [source, sink]), return_inverse=True)
    places = ends[:-2].astype(np.int32), np.arange(len(arcs), dtype=np.int32).repeat(2)
    matrix = sparse.csr_array((np.tile([1.0, -1.0], len(arcs)), places), (len(vertices), len(arcs)))
    supplies = 1.0 * (vertices == source) - (vertices == sink)
    return GivenRows(matrix, supplies, supplies)


def arc_ranks(arcs: Edges) -> Indices:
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
    places = np.zeros(vertex_count(arcs), int)
    places[order] = np.arange(len(order))
    return np.argsort(np.lexsort(places[arcs].T[::-1]))


def _data_arrays(data: Any) -> dict[str, np.ndarray]:
    """Name each array in an oracle's data, so that the model's digest covers it."""
    import jax

    leaves = enumerate(jax.tree.leaves(data))
    return {f"data {number} {leaf.shape}": leaf for number, leaf in leaves}
