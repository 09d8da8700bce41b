"""Define `Model`, a user's own problem of costs, an easy set and rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, Constraint, SparseRows, StandardModel
from lagjax._model.model import Repair
from lagjax._model.standard import Standard
from lagjax._model.trusted import ONE_AT_A_TIME, Separated
from lagjax._problems.decomposition import decomposed
from lagjax._problems.easy_sets import EasySet
from lagjax._problems.given_rows import GivenRows, checked_rows, sparse_rows
from lagjax._problems.problem import Problem, Statistics, value_range
from lagjax._problems.programs import IntegerProgram, Integers, binary_form, program_of_milp
from lagjax._problems.validation import (
    distinct_pairs,
    frozen,
    numbers,
    whole_numbers,
)
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from subproblems.support import sparse
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Mask, Pairs, PerPair, PerRow, PerVariable
from subproblems.tours import ShortTours

_MOST_FOR_PAIRS = 6000  # Pair costs take at most this many variables.


class Model(Problem):
    """Minimise costs · x over an oracle's easy set, with lower ≤ rows @ x ≤ upper and x binary.

    A solution is a sequence of the indices where x = 1. It obeys a row only if the exact sum of
    its float64 entries does. A row's multiplier is positive where it prices the upper limit, and
    negative where it prices the lower one, also in a maximisation.

    Args:
        costs: one for each variable. For an assignment or for knapsacks, a matrix will do.
        oracle: the easy set, from `lagjax.oracles`.
        rows: a SciPy sparse matrix or an array, with a column for each variable.
        lower, upper: one number, or one for each row.
        conflicts: pairs of variables of which a solution has at most one.
        pair_costs: m×m. A solution also pays `pair_costs[e, f]` for all its e and f.
        maximise: find the dearest solution. Your functions still get costs to minimise.
        name: for results and messages.
        separate: a function from a point between 0 and 1 to more rows that it breaks, as (rows,
            lower, upper), or to None. They are taken on trust, and a solution may break none of
            them.
        repair: a function from the Lagrangean costs and such a point to a solution's indices, or to
            None. Its answer is checked.
        constant: it is added to the cost of every solution, and to every bound.
        names: a different text for each variable. `Result.values` and `.sol` files use them.

    Attributes:
        rows, lower, upper: the rows that are dualised. After your own come those that were too
            many for the oracle's blocks.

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
    constant: float = 0.0
    names: Sequence[str] | None = None
    _rows: sparse.csr_array
    _integers: Integers | None = None  # It is set for a program whose variables are not all binary.
    # They are set for a program, whose oracle has all its rows.
    _block_row_names: Sequence[str] | None = None
    _choice: str | None = None  # It says how a program's blocks were chosen.
    # A file may have named the vertices of the oracle's graph.
    _vertex_labels: Sequence[Hashable] = ()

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
        constant: float = 0,
        names: Sequence[str] | None = None,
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

        self._assign(
            **_split_fields(checked_rows(rows, lower, upper, size), oracle, size),
            constant=_checked_constant(constant),
            names=_checked_names(names, size),
            name="model" if name is None else str(name),
            labels=range(size),
            edges=frozen(np.empty((0, 2), np.int64)),
            weights=weights,
            conflicts=distinct_pairs(() if conflicts is None else conflicts, size, "variable", str),
            pair_costs=None
            if pair_costs is None
            else numbers("pair_costs", pair_costs, (size,) * 2),
            maximise=bool(maximise),
            _maximises=bool(maximise),
            separate=separate,
            repair=repair,
        )

    @classmethod
    def from_milp(
        cls,
        c: ArrayLike,
        *,
        constraints: Any = None,
        integrality: ArrayLike | None = None,
        bounds: Any = None,
        blocks: str = "auto",
        names: Sequence[str] | None = None,
        name: str | None = None,
    ) -> Model:
        """Make a model from the arguments of `scipy.optimize.milp`, and find its blocks.

        Args:
            c: the costs, to minimise.
            constraints: a `LinearConstraint`, a tuple of its arguments, or a sequence of those.
            integrality: 1 for each variable, or one 1 for all. Only a fixed one may have 0.
            bounds: a `Bounds`, or a pair of lower and upper ones; by default 0 and infinity. An
                infinite bound will do if the rows imply a finite one.
            blocks: "auto" keeps rows in the oracle where that pays, and "none" dualises them all.
            names: those of the variables; by default, `Result.values` goes by their indices.
            name: for results and messages.

        Returns:
            The model. It has a variable for each binary digit of a general integer.

        >>> rows = ([[3, 5]], -np.inf, 14)
        >>> model = lagjax.Model.from_milp([-4, -7], constraints=rows, integrality=1)
        >>> lagjax.solve(model).values
        {0: 3, 1: 1}
        """
        if not (isinstance(blocks, str) and blocks in ("auto", "none")):
            raise InputError(f'blocks must be "auto" or "none", not {blocks!r}')
        program = program_of_milp(c, constraints, integrality, bounds)
        program = program._replace(names=_checked_names(names, len(program.costs)))
        kept = None if blocks == "auto" else np.zeros(len(program.rows.lower), bool)
        return cls._of_program(program, name, kept)

    @classmethod
    def _of_program(cls, program: IntegerProgram, name: str | None, kept: Mask | None) -> Model:
        """Make a model whose oracle keeps these of the program's rows, or those that pay."""
        binary = binary_form(program)
        oracle, choice = decomposed(program, binary, kept)
        model = cls(
            binary.costs,
            oracle,
            maximise=program.maximise,
            name=name,
            constant=binary.constant,
            names=binary.names,
        )
        model._assign(_integers=binary.integers, _block_row_names=binary.row_names, _choice=choice)
        return model

    @property
    def row_names(self) -> list[str] | None:
        """Return the name of each of `rows`, and its multiplier, if a file or SCIP gave names."""
        if self._block_row_names is None:
            return None
        return [
            self._block_row_names[row] for row in np.flatnonzero(self.oracle._dualised).tolist()
        ]

    @property
    def _own_rows(self) -> GivenRows:
        """Return the rows that were given beside the oracle."""
        count = len(self.lower) - int(self.oracle._dualised.sum())
        return GivenRows(self._rows, self.lower, self.upper).taken(slice(count))

    @property
    def _split(self) -> str | None:
        dualised = self.oracle._dualised
        return np.packbits(dualised).tobytes().hex() if len(dualised) else None

    def _split_as(self, split: object) -> Model:
        """Return the model with this choice of the rows that its blocks keep."""
        if split is None or split == self._split:
            return self
        fields = _split_fields(self._own_rows, self.oracle._split_as(split), len(self.weights))
        return self._copy(**fields, _choice=None)

    @property
    def _constant(self) -> float:  # type: ignore[override]
        return self.constant

    @property
    def _remark(self) -> str | None:
        """Say how many rows were dualised because their blocks were too wide, if any were."""
        if not (count := self.oracle._unfit_rows):
            return None
        rows = "1 row was" if count == 1 else f"{count:,} rows were"
        return f"{rows} dualised, since a block would have been too wide"

    @property
    def _variables(self) -> Integers:
        """Return the user's variables, in terms of the binary ones."""
        return self._integers or Integers.binary(self.names or range(len(self.weights)))

    @property
    def _is_recent(self) -> bool:
        has_data = "data" in self.oracle.arguments
        return bool(self.constant) or has_data or self.oracle.kind in ("blocks", "path", "product")

    def _values(self, chosen: Indices) -> dict[Any, float]:
        return self._variables.values(chosen)

    @property
    def costs(self) -> PerVariable:
        """Return the cost of each variable."""
        return self.weights

    @property
    def rows(self) -> sparse.csr_array:
        """Return a copy of the rows that are dualised."""
        return self._rows.copy()

    @cached_property
    def _standard(self) -> Standard:
        """Build the standard form from the oracle, the rows, the conflicts and `separate`."""
        size = len(self.weights)
        oracle = self.oracle._oracle(size)
        sides: list[Constraint] = []
        # With nothing but conflicts and pair costs, a tree gets all the methods for trees.
        if self.oracle.kind != "spanning_tree" or len(self.lower) or self.separate:
            sides.append(sparse_rows(self._rows, self.lower, self.upper))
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
        return Standard.of(model, maximise=self.maximise, constant=self.constant)

    @property
    def _trusted(self) -> dict[str, object]:
        functions = {"oracle": self.oracle._function, "separate": self.separate}
        return {name: function for name, function in functions.items() if function is not None}

    @property
    def _shares_model(self) -> bool:
        """Tell whether scenarios can share the model.

        A user's oracle tracks one instance's answers.
        """
        return "oracle" not in self._trusted

    @property
    def _cost_table(self) -> tuple[int, ...] | None:
        return self.oracle._table_shape

    def _arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that define the model, from which its digest is made."""
        rows = self._own_rows
        fields = {
            "costs": self.costs,
            "lower": rows.lower,
            "upper": rows.upper,
            "conflicts": self.conflicts,
            **{key: getattr(rows.matrix, key) for key in ("indptr", "indices", "data")},
            "pair_costs": self.pair_costs,
            "maximise": self.maximise,
            "separate": self.separate is not None,
            **self.oracle._arrays(),
            "constant": self.constant or None,
        }
        return {key: np.asarray(value) for key, value in fields.items() if value is not None}

    @property
    def _description(self) -> str:
        """Describe the model in a few words, such as "cheapest subset with rows"."""
        shape = {"own": "solution of your oracle", "knapsacks": "packing", "one_tree": "1-tree"}
        shape |= {"blocks": "solution of the blocks", "product": "solution of several oracles"}
        noun = shape.get(self.oracle.kind, self.oracle.kind.replace("_", " "))
        sides = {"rows": self.lower, "conflicts": self.conflicts, "pair costs": self.pair_costs}
        present = ", ".join(name for name, side in sides.items() if side is not None and len(side))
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
        if self.names:
            for record, variable in zip(records, np.sort(chosen).tolist(), strict=True):
                record["name"] = self.names[variable]
        return records

    def _statistics(self) -> Statistics:
        """Return the facts that `lagjax info` prints."""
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
            **({"constant": self.constant} if self.constant else {}),
            **({"general_integers": self._integers.general} if self._integers else {}),
            **self.oracle._statistics(len(self.weights)),
            **({"blocks_chosen": self._choice} if self._choice else {}),
            **({"blocks_remark": self._remark} if self._remark else {}),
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


def _checked_constant(constant: Any) -> float:
    """Return the objective's constant as a float, or raise if it is no finite number."""
    try:
        return 0.0 + numbers("constant", [constant], (1,)).item()
    except InputError:
        raise InputError(f"constant must be one finite number, not {constant!r}") from None


def _checked_names(names: Any, size: int) -> tuple[str, ...] | None:
    """Check that each variable has a name of its own, and return the names."""
    if names is None:
        return None
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
    if listed is None or not all(isinstance(each, str) and each for each in listed):
        raise InputError("names must be a list of texts, none of which is empty")
    if len(listed) != size:
        raise InputError(f"there are {len(listed)} names for {size} variables")
    if len(set(listed)) < size:
        raise InputError(f"two variables have the name {Counter(listed).most_common(1)[0][0]!r}")
    return tuple(map(str, listed))


def _split_fields(user_rows: GivenRows, oracle: EasySet, size: int) -> Record:
    """Return a model's oracle, and its own rows followed by those that the oracle cannot keep."""
    spilled = oracle._dualised_rows(size)
    rows = GivenRows.stacked([user_rows, *spilled]) if spilled else user_rows
    return {"oracle": oracle, "_rows": rows.matrix, "lower": rows.lower, "upper": rows.upper}


def _check_oracle(oracle: object, size: int) -> None:
    """Raise unless this is one of lagjax's oracles, with as many variables as the costs."""
    if not isinstance(oracle, EasySet):
        remedy = "call one of lagjax.oracles, such as subset() or own(function)"
        raise InputError(f"oracle cannot be a {type(oracle).__name__}; {remedy}")
    if not size:
        raise InputError("costs is empty; a model needs at least one variable")
    if (oracle_size := oracle._oracle(size).size) != size:
        raise InputError(
            f"the oracle {oracle.kind} has {oracle_size} variables, and costs has {size}"
        )


def separated_rows(
    separate: Callable[[PerVariable], Any], point: PerVariable
) -> tuple[sparse.csr_array, PerRow, PerRow]:
    """Call a user's `separate`, and check its rows as the model's own are checked."""
    with ONE_AT_A_TIME:
        answer = separate(point.copy())
    if answer is None:
        answer = None, -math.inf, math.inf
    if not isinstance(answer, tuple | list) or len(answer) != 3:
        raise InputError("separate must return (rows, lower, upper), or None")
    try:
        return checked_rows(answer[0], answer[1], answer[2], len(point))
    except InputError as error:
        raise InputError(f"separate gave bad rows: {error}") from None


def _separated(separate: Callable[[PerVariable], Any], point: PerVariable) -> SparseRows:
    """Call the user's `separate` on a point, and return its checked rows."""
    return sparse_rows(*separated_rows(separate, point))


def _as_repair(function: Callable[[PerVariable, PerVariable], Any] | None) -> Repair | None:
    """Wrap a repair function. Our own for tours heeds a deadline, and states what it needs."""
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
    """Call a user's `repair`, and check that it returns indices or None."""
    with ONE_AT_A_TIME:
        answer = repair(costs.copy(), point.copy())
    if answer is None:
        return None
    demand = "repair must return the indices where x = 1, or None"
    if hasattr(answer, "dtype") and answer.dtype.kind == "b":
        raise InputError(f"{demand}, not a mask; use np.flatnonzero")
    try:
        indices = whole_numbers(
            "its answer", list(answer) if isinstance(answer, set) else answer, (None,)
        )
    except InputError as error:
        raise InputError(f"{demand}: {error}") from None
    if indices.max(initial=0) >= len(costs):
        raise InputError(f"{demand}, and there is no variable {indices.max()}")
    return indices
