"""A user's own problem: costs, an easy set, and rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, Constraint, SparseRows, StandardModel
from lagjax._model.model import Repair
from lagjax._model.standard import Standard
from lagjax._model.trusted import ONE_AT_A_TIME, Separated
from lagjax._problems.easy_sets import EasySet
from lagjax._problems.problem import Problem, Statistics, value_range
from lagjax._problems.validation import (
    distinct_pairs,
    frozen,
    numbers,
    reject,
    sparse_entries,
    whole_numbers,
)
from lagjax._util.display import Record
from lagjax._util.errors import InputError, RowError
from lagjax._util.needs import Needs
from subproblems.support import sparse
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Pairs, PerPair, PerRow, PerVariable
from subproblems.tours import ShortTours

_MOST_FOR_PAIRS = 6000  # variables
_LEAST_ENTRY = 1e-100  # of a row's largest; its multiplier is a cost over that


class Model(Problem):
    """Minimise costs · x over an oracle's easy set, with lower ≤ rows @ x ≤ upper and x binary.

    A solution is a sequence of the indices where x = 1. It obeys a row only if the exact sum of
    its float64 entries does.

    Args:
        costs: one for each variable. For an assignment or for knapsacks, a matrix will do.
        oracle: from `lagjax.oracles`.
        rows: a SciPy sparse matrix or an array, with a column for each variable.
        lower, upper: one number, or one for each row.
        conflicts: pairs of variables of which a solution has at most one.
        pair_costs: m×m. A solution also pays `pair_costs[e, f]` for all its e and f.
        maximise: find the dearest solution. Your functions still get costs to minimise.
        name: for results and messages.
        separate: from a point between 0 and 1 to more rows that it breaks, as (rows, lower,
            upper), or to None. They are taken on trust, and a solution may break none of them.
        repair: from the Lagrangean costs and such a point to a solution's indices, or to None.
            Its answer is checked.

    >>> sets = [[1, 1, 0], [0, 1, 1], [1, 0, 1]]
    >>> cover = lagjax.Model([2, 3, 4], lagjax.oracles.subset(), rows=sets, lower=1)
    >>> lagjax.solve(cover).solution
    [0, 1]
    """

    kind = "model"
    _data = ("costs", "oracle")
    _items = "variables"
    _branches = True
    _mixes = True

    oracle: EasySet
    lower: PerRow
    upper: PerRow
    conflicts: Pairs
    pair_costs: PerPair | None
    maximise: bool
    separate: Callable[[PerVariable], Any] | None
    repair: Callable[[PerVariable, PerVariable], Any] | None
    _rows: sparse.csr_array
    _vertex_labels: Sequence[Hashable] = ()  # of its oracle's graph, if a file named them

    def __init__(
        self,
        costs: ArrayLike,
        oracle: EasySet,
        *,
        rows: ArrayLike | sparse.csr_array | None = None,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        conflicts: ArrayLike = (),
        pair_costs: ArrayLike | None = None,
        maximise: bool = False,
        name: str | None = None,
        separate: Callable[[np.ndarray], Any] | None = None,
        repair: Callable[[np.ndarray, np.ndarray], Any] | None = None,
    ) -> None:
        weights = _checked_costs(costs, oracle)
        size = len(weights)
        _check_oracle(oracle, size)
        if not isinstance(maximise, bool | np.bool_):
            raise InputError(f"maximise must be True or False, not {maximise!r}")
        for key, function in ("separate", separate), ("repair", repair):
            if not (function is None or callable(function)):
                raise InputError(f"{key} must be a function, not {type(function).__name__}")
        if pair_costs is not None and size > _MOST_FOR_PAIRS:
            raise InputError(f"pair costs take at most {_MOST_FOR_PAIRS:,} variables, not {size:,}")

        matrix, least, most = checked_rows(rows, lower, upper, size)
        self._assign(
            name="model" if name is None else str(name),
            labels=range(size),
            edges=frozen(np.empty((0, 2), np.int64)),
            weights=weights,
            oracle=oracle,
            _rows=matrix,
            lower=least,
            upper=most,
            conflicts=distinct_pairs(() if conflicts is None else conflicts, size, "variable", str),
            pair_costs=None
            if pair_costs is None
            else numbers("pair_costs", pair_costs, (size,) * 2),
            maximise=bool(maximise),
            _maximises=bool(maximise),
            separate=separate,
            repair=repair,
        )

    @property
    def costs(self) -> PerVariable:
        """One for each variable."""
        return self.weights

    @property
    def rows(self) -> sparse.csr_array:
        """A copy of the rows."""
        return self._rows.copy()

    @cached_property
    def _standard(self) -> Standard:
        size = len(self.weights)
        oracle = self.oracle._oracle(size)
        sides: list[Constraint] = []
        # With nothing but conflicts and pair costs, a tree gets all the methods for trees.
        if self.oracle.kind != "spanning_tree" or len(self.lower) or self.separate:
            sides.append(_block(self._rows, self.lower, self.upper))
        if len(self.conflicts):
            sides.append(Conflicts(size, self.conflicts))
        if self.separate:
            sides.append(Separated(size, partial(_separated, self.separate)))
        model = StandardModel(
            self.weights,
            oracle,
            tuple(sides),
            self.pair_costs,
            self.name,
            range(oracle.vertices),
            repair=_as_repair(self.repair),
        )
        return Standard.of(model, maximise=self.maximise)

    @property
    def _trusted(self) -> dict[str, object]:
        own = {"oracle": self.oracle.arguments.get("function"), "separate": self.separate}
        return {name: function for name, function in own.items() if function is not None}

    @property
    def _shares_model(self) -> bool:
        """A user's oracle keeps account of its own answers, for one instance."""
        return "oracle" not in self._trusted

    @property
    def _cost_table(self) -> tuple[int, ...] | None:
        return self.oracle._table_shape

    def _arrays(self) -> dict[str, np.ndarray]:
        given = {
            **{key: getattr(self, key) for key in ("costs", "lower", "upper", "conflicts")},
            **{key: getattr(self._rows, key) for key in ("indptr", "indices", "data")},
            "pair_costs": self.pair_costs,
            "maximise": self.maximise,
            "separate": self.separate is not None,
            self.oracle.kind: (),
            **(self.oracle.arguments if self.oracle.kind != "own" else {}),
        }
        return {key: np.asarray(value) for key, value in given.items() if value is not None}

    @property
    def _description(self) -> str:
        shape = {"own": "solution of your oracle", "knapsacks": "packing", "one_tree": "1-tree"}
        noun = shape.get(self.oracle.kind, self.oracle.kind.replace("_", " "))
        sides = {"rows": self.lower, "conflicts": self.conflicts, "pair costs": self.pair_costs}
        present = ", ".join(name for name, own in sides.items() if own is not None and len(own))
        best = f"{'dearest' if self.maximise else 'cheapest'} {noun}"
        return f"{best} with {present}" if present else best

    def _label(self, index: int) -> int:
        return index

    def _properties(self, chosen: Indices) -> list[Record]:
        """List each chosen variable's cost, and what it stands for, such as an edge's ends."""
        records = super()._properties(chosen)
        for column, values in self.oracle._meaning(np.sort(chosen)).items():
            for record, value in zip(records, values.tolist(), strict=True):
                record[column] = self._vertex_labels[value] if self._vertex_labels else value
        return records

    def _statistics(self) -> Statistics:
        return {
            "instance": self.name,
            "problem": self.kind,
            "oracle": self.oracle.kind,
            "variables": len(self.weights),
            "rows": len(self.lower),
            "entries": self._rows.nnz,
            "conflicts": len(self.conflicts),
            "pair_costs": self.pair_costs is not None,
            "maximise": self.maximise,
            "integer_costs": self._integral,
            **value_range("cost", self.weights),
        }

    def __repr__(self) -> str:
        size = f"{len(self.weights)} variables, {len(self.lower)} rows"
        return f"<Model {self.name!r}: {self.oracle.kind}, {size}>"


def _checked_costs(costs: Any, oracle: object) -> PerVariable:
    """Return the costs as a vector. They may be a table, if the oracle's variables make one."""
    table = oracle._table_shape if isinstance(oracle, EasySet) else None
    try:
        shape = np.shape(costs)
    except ValueError:
        shape = ()
    if table and len(shape) == 2 and (shape == table or 1 not in shape):
        return numbers("costs", costs, table).ravel()
    if len(shape) == 2 and not (sparse.issparse(costs) and 1 in shape):
        cause = f"costs must have one number for each variable, not the shape {shape}"
        raise InputError(f"{cause}; flatten it in the order of the oracle's variables")
    return numbers("costs", costs, (None,))


def _check_oracle(oracle: object, size: int) -> None:
    if not isinstance(oracle, EasySet):
        remedy = "call one of lagjax.oracles, such as subset() or own(function)"
        raise InputError(f"oracle cannot be a {type(oracle).__name__}; {remedy}")
    if not size:
        raise InputError("costs is empty; a model needs at least one variable")
    if (wanted := oracle._oracle(size).size) != size:
        raise InputError(f"the oracle {oracle.kind} has {wanted} variables, and costs has {size}")


def checked_rows(
    rows: object, lower: ArrayLike, upper: ArrayLike, size: int
) -> tuple[sparse.csr_array, PerRow, PerRow]:
    """With sorted entries, none of them 0, and both limits of each row."""
    matrix = _matrix(np.empty((0, size)) if rows is None else rows, size)
    least = _limits("lower", lower, matrix.shape[0], -math.inf)
    most = _limits("upper", upper, matrix.shape[0], math.inf)
    if rows is None and (np.any(np.isfinite(lower)) or np.any(np.isfinite(upper))):
        raise InputError("lower and upper are limits on rows, and there are no rows")
    crossed = "its lower limit, {:g}, is above its upper limit, {:g}"
    reject("rows", least > most, lambda at: crossed.format(least[at], most[at]))
    return matrix, least, most


def _matrix(rows: Any, size: int) -> sparse.csr_array:
    if not sparse.issparse(rows):
        is_one = isinstance(rows, np.ndarray | list | tuple) and len(rows) and np.isscalar(rows[0])
        dense = numbers("rows", [rows] if is_one else rows, (None, size))
        return _moderate(sparse.csr_array(dense))
    shape = (1, *rows.shape) if rows.ndim == 1 else rows.shape
    if shape[1:] != (size,):
        raise InputError(f"rows must have shape k×{size}, not {shape}")
    owners, columns, stored = sparse_entries(rows)
    try:
        values = numbers("rows", stored, (None,))
    except RowError as error:
        raise RowError("rows", int(owners[error.row]), error.cause) from None
    matrix = sparse.csr_array((values, (owners, columns)), shape)
    matrix.eliminate_zeros()
    return _moderate(matrix)


def _moderate(matrix: sparse.csr_array) -> sparse.csr_array:
    if np.abs(matrix.data).min(initial=1) < _LEAST_ENTRY:
        largest = abs(matrix).max(axis=1).toarray().ravel()
        cause = f"all its entries are below {_LEAST_ENTRY:g} in size; scale the row up"
        reject("rows", (largest > 0) & (largest < _LEAST_ENTRY), lambda _: cause)
    return matrix


def _limits(name: str, given: ArrayLike, count: int, none: float) -> PerRow:
    if sparse.issparse(given):
        given = cast(Any, given).toarray().ravel()
    try:
        listed = np.asanyarray(given)
    except ValueError as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    each = np.repeat(listed, count) if listed.ndim == 0 else listed
    is_open = np.asarray(each == none) if each.dtype.kind in "fO" else np.zeros(each.shape, bool)
    finite = numbers(name, np.where(is_open, 0, each) if is_open.any() else each, (count,))
    return frozen(np.where(is_open.reshape(count), none, finite))


def _block(matrix: sparse.csr_array, lower: PerRow, upper: PerRow) -> SparseRows:
    owners = np.arange(len(lower), dtype=matrix.indices.dtype).repeat(np.diff(matrix.indptr))
    values = None if np.all(matrix.data == 1) else matrix.data
    return SparseRows(matrix.shape[1], owners, matrix.indices, values, upper, lower)


def separated_rows(
    separate: Callable[[PerVariable], Any], point: PerVariable
) -> tuple[sparse.csr_array, PerRow, PerRow]:
    """A user's answer, checked as the model's own rows are."""
    with ONE_AT_A_TIME:
        found = separate(point.copy())
    if found is None:
        found = None, -math.inf, math.inf
    if not isinstance(found, tuple | list) or len(found) != 3:
        raise InputError("separate must return (rows, lower, upper), or None")
    try:
        return checked_rows(found[0], found[1], found[2], len(point))
    except InputError as error:
        raise InputError(f"separate gave bad rows: {error}") from None


def _separated(separate: Callable[[PerVariable], Any], point: PerVariable) -> SparseRows:
    return _block(*separated_rows(separate, point))


def _as_repair(function: Callable[[PerVariable, PerVariable], Any] | None) -> Repair | None:
    """Our own heuristic for tours heeds a deadline, and states what it needs."""
    if isinstance(function, ShortTours):
        pairs = function.cities**2
        return Repair(function, Needs.measured(4e-8 * pairs, 0, 32 * pairs))
    return None if function is None else Repair(partial(_repaired, function))


def _repaired(
    repair: Callable[[PerVariable, PerVariable], Any],
    costs: PerVariable,
    point: PerVariable,
    _: Deadline,
) -> Indices | None:
    with ONE_AT_A_TIME:
        found = repair(costs.copy(), point.copy())
    if found is None:
        return None
    wanted = "repair must return the indices where x = 1, or None"
    if hasattr(found, "dtype") and found.dtype.kind == "b":
        raise InputError(f"{wanted}, not a mask; use np.flatnonzero")
    try:
        indices = whole_numbers(
            "its answer", list(found) if isinstance(found, set) else found, (None,)
        )
    except InputError as error:
        raise InputError(f"{wanted}: {error}") from None
    if indices.max(initial=0) >= len(costs):
        raise InputError(f"{wanted}, and there is no variable {indices.max()}")
    return indices
