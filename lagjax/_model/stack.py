"""Define the stack of instances, the unit that is scaled, run, certified and repaired.

One instance is a stack of one. Scenarios, the runs of a sweep and the nodes of a search are stacks
whose members share their oracle and their rows, which are then held once.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from lagjax._model.model import StandardModel, extents, useful_grains
from lagjax._model.oracles import Oracle, Subsets, ceilings, cheap_spreads
from lagjax._model.rows import Fixings, Penalties, Rows
from lagjax._util.rounding import sums_down, sums_up
from subproblems.support.ragged import padded_lines
from subproblems.support.shapes import Indices, Mask, Matrix, Vector

# A `StandardModel` knows these facts of its costs, and a `Stack` knows them of each member's.
_FACTS = "plain_cost", "cheap_spread", "extent", "floor", "ceiling", "grain"
_LEAST_MEMBERS = 4  # Fewer members find their facts faster one by one.


class StackedRows:
    """Stacked rows are one block of rows from each member, with a line for each in the arrays."""

    def __init__(self, members: Sequence[Rows], width: int) -> None:
        """Join blocks of one class, each of which has at most `width` variables."""
        self.kind = type(members[0])
        self.heights = np.array([len(each.limits) for each in members])
        self._members = members
        self._width = width
        self._is_real = np.arange(self.heights.max()) < self.heights[:, None]
        self._is_ragged = not self._is_real.all()
        self._all = members[0] if len(members) == 1 else self.kind.side_by_side(members, width)

    def penalties(self, multipliers: Matrix) -> Penalties:
        """Return Aᵀλ for each member, with what it takes to round that."""
        values, sizes, roundings = self._all.penalties(self._flat(multipliers))
        shape = len(multipliers), self._width
        counts = roundings if isinstance(roundings, int) else roundings.reshape(shape)
        return Penalties(values.reshape(shape), sizes.reshape(shape), counts)

    def priced_limits(self, multipliers: Matrix) -> Matrix:
        """Return the limit that each multiplier prices."""
        return self._lines(self._all.priced_limits(self._flat(multipliers)))

    def admitted(self, multipliers: Matrix) -> Matrix:
        """Return the nearest multipliers that price no infinite limit."""
        return self._lines(self._all.admitted(self._flat(multipliers)))

    def excesses(self, points: Matrix) -> Matrix:
        """Return how far each member's point breaks each of its rows, or 0."""
        rows = self._all
        loads = rows.loads(points.ravel())
        excess = np.maximum(loads - rows.limits, 0)
        return self._lines(excess if rows.lower is None else np.maximum(excess, rows.lower - loads))

    def violations(self, excesses: Matrix) -> Vector:
        """Return each member's largest excess, in units of its row's ordinary entries."""
        if not self.kind.has_exact_loads:  # Otherwise all the entries are 1.
            excesses = excesses / padded_lines([each.ordinary_entries for each in self._members], 1)
        return excesses.max(axis=1, initial=0)

    def _flat(self, lines: Matrix) -> Vector:
        """Join the members' lines of values into one vector, without the padding."""
        lines = lines[:, : self._is_real.shape[1]]
        return lines[self._is_real] if self._is_ragged else lines.ravel()

    def _lines(self, flat: Vector) -> Matrix:
        """Split a vector over all the rows into a padded line for each member."""
        if not self._is_ragged:
            return flat.reshape(self._is_real.shape)
        lines = np.zeros(self._is_real.shape, flat.dtype)
        lines[self._is_real] = flat
        return lines


class Stack:
    """A stack holds models with oracles of one class, with a line for each in its arrays."""

    def __init__(self, models: Sequence[StandardModel], scenarios: Matrix | None = None) -> None:
        """Stack the models. With `scenarios`, each member's line of costs replaces its model's."""
        self.models = list(models)
        self._scenarios = scenarios

    @classmethod
    def under(cls, model: StandardModel, scenarios: Matrix) -> Self:
        """Return a stack with a member for each line of costs, all on the one model."""
        return cls([model] * len(scenarios), scenarios)

    @classmethod
    def of_unknown(cls, count: int) -> Self:
        """Return a stack for a user's own relaxations, of whose problems nothing is known."""
        return cls([_UNKNOWN] * count)

    def __len__(self) -> int:
        return len(self.models)

    def __getitem__(self, place: int) -> StandardModel:
        """Return one member as a model, which knows all that the stack has found out about it."""
        model = self.models[place]
        if self._scenarios is not None:
            model = model.under(self._scenarios[place, : model.num_variables])
        vars(model).update((name, float(fact[place])) for name, fact in self._known.items())
        return model

    def take(self, places: Indices) -> Self:
        """Return the stack of these members."""
        if len(places) == len(self) and np.all(places[1:] > places[:-1]):
            return self
        scenarios = None if self._scenarios is None else self._scenarios[places]
        other = type(self)([self.models[at] for at in places.tolist()], scenarios)
        vars(other).update((name, fact[places]) for name, fact in self._known.items())
        return other

    def joined(self, later: Self) -> Self:
        """Return the stack of both stacks' members."""
        scenarios = None
        if self._scenarios is not None:
            scenarios = np.concatenate([self._scenarios, later.costs])
        both = type(self)(self.models + later.models, scenarios)
        for name in self._known.keys() | later._known.keys():
            vars(both)[name] = np.append(getattr(self, name), getattr(later, name))
        return both

    # These methods give the stack's parts.

    @property
    def is_known(self) -> bool:
        """Tell whether the members are models, and not a user's own relaxations."""
        return self.models[0] is not _UNKNOWN

    @property
    def has_scenarios(self) -> bool:
        """Tell whether the members' costs replace those of their models."""
        return self._scenarios is not None

    @cached_property
    def distinct(self) -> list[StandardModel]:
        """List the one model whose constraints all the members share, or else each member's."""
        first = self.models[0]
        if self.models.count(first) == len(self):
            return [first]
        shares = (each.oracle is first.oracle and each.sides is first.sides for each in self.models)
        return [first] if all(shares) else self.models

    @cached_property
    def oracles(self) -> list[Oracle]:
        """List the one oracle that all the members share, or else each member's."""
        return [each.oracle for each in self.distinct]

    def gathered(self, value_of: Callable[[StandardModel], float]) -> Vector:
        """Return a number for each member, from a function of its constraints alone."""
        values = np.array([value_of(each) for each in self.distinct])
        return values if len(values) == len(self) else values.repeat(len(self))

    @cached_property
    def sizes(self) -> Indices:
        """Count each member's variables."""
        return self.gathered(lambda model: len(model.weights))

    @cached_property
    def costs(self) -> Matrix:
        """Return the weights of the variables, padded with zeros."""
        if self._scenarios is not None:
            return self._scenarios
        if len(self) == 1:
            return self.models[0].weights[None]
        return padded_lines([each.weights for each in self.models], 0)

    def padded_with(self, fill: float, values: Matrix) -> Matrix:
        """Return a line of values for each member, with `fill` past its own variables."""
        if self.sizes.min() == values.shape[1]:
            return values
        return np.where(np.arange(values.shape[1]) < self.sizes[:, None], values, fill)

    # These methods judge solutions.

    def least(self, costs: Matrix, fixings: Sequence[Fixings | None] = ()) -> Matrix:
        """Return, for each member, numbers whose exact sum none of its solutions undercuts."""
        if not any(fixings):
            return self.oracles[0].least_terms(self.oracles, self.padded_with(np.inf, costs))
        each = zip(self.models, costs, fixings, strict=True)
        terms = [
            model.oracle.least_alone(line[: model.num_variables], node)
            for model, line, node in each
        ]
        return padded_lines(terms, 0)

    def costs_of(self, chosen: Mask) -> Vector:
        """Return the cost of each member's `chosen` variables, rounded up."""
        if not self._works_at_once:
            return np.array([self[at].cost(line.nonzero()[0]) for at, line in enumerate(chosen)])
        counts = chosen.sum(axis=1)
        terms = np.zeros((len(self), counts.max()))
        terms[np.arange(terms.shape[1]) < counts[:, None]] = self.costs[chosen]
        return sums_up(terms)

    def admits(self, chosen: Mask) -> Mask:
        """Tell which members' `chosen` variables make a feasible solution."""
        kinds = {tuple(map(type, each.sides)) for each in self.distinct}
        are_exact = all(getattr(each, "has_exact_loads", False) for each in self.models[0].sides)
        if not (self._works_at_once and are_exact and len(kinds) == 1):
            each = zip(self.models, chosen, strict=True)
            return np.array([model.is_feasible(line.nonzero()[0]) for model, line in each])
        # Under these costs only the chosen set itself can cost minus its size.
        is_feasible = self.least(np.where(chosen, -1.0, 1.0)).sum(axis=1) == -chosen.sum(axis=1)
        for members in zip(*(each.rows for each in self.models), strict=True):
            is_feasible &= ~StackedRows(members, chosen.shape[1]).excesses(1.0 * chosen).any(axis=1)
        return is_feasible

    # These facts follow from the costs. `StandardModel` says what each of them is.

    @cached_property
    def plain_cost(self) -> Vector:
        """Return each member's cheapest cost with no side constraint, rounded down."""
        return self._fact("plain_cost", lambda: sums_down(self.least(self.costs)))

    @cached_property
    def cheap_spread(self) -> Vector:
        """Return each member's `cheap_spread`, computed for the whole stack at once."""

        def of_all() -> Vector:
            competing = self.gathered(lambda model: model.oracle.competing)
            return cheap_spreads(self.padded_with(np.inf, self.costs), competing)

        return self._fact("cheap_spread", of_all, asks_oracle=False)

    @cached_property
    def extent(self) -> Vector:
        """Return each member's `extent`, computed for the whole stack at once."""

        def of_all() -> Vector:
            least = self.padded_with(np.inf, self.costs).min(axis=1)
            most = self.padded_with(-np.inf, self.costs).max(axis=1)
            return extents(self.oracles[0], least, most)

        return self._fact("extent", of_all, asks_oracle=False)

    @cached_property
    def floor(self) -> Vector:
        return self._fact("floor", lambda: self.plain_cost)

    @cached_property
    def ceiling(self) -> Vector:
        """Return a cost for each member that none of its solutions can exceed."""
        return self._fact(
            "ceiling", lambda: ceilings(self.oracles, self.padded_with(-np.inf, self.costs))
        )

    @cached_property
    def grain(self) -> Vector:
        return self._fact("grain", lambda: useful_grains(self.costs), asks_oracle=False)

    @cached_property
    def tolerance(self) -> Vector:
        return self.gathered(lambda model: model.tolerance)

    def find_facts(self) -> None:
        """Work out at once what the report of each member would ask of its model."""
        for name in ("floor", "grain") if self._works_at_once else ():
            getattr(self, name)

    def _fact(self, name: str, of_all: Callable[[], Vector], *, asks_oracle: bool = True) -> Vector:
        """Ask each member's model, unless it is faster to work the fact out for all at once."""
        is_one_model = self._scenarios is None and self.models.count(self.models[0]) == len(self)
        is_quick = self._works_at_once or (not asks_oracle and self._has_plain_scenarios)
        if is_quick and not is_one_model:
            return of_all()
        if self._scenarios is None:
            return np.array([getattr(each, name) for each in self.models], float)
        return np.array([getattr(self[at], name) for at in range(len(self))], float)

    @property
    def _known(self) -> dict[str, Vector]:
        """Return the facts about the members that have been computed so far."""
        return {name: vars(self)[name] for name in _FACTS if name in vars(self)}

    @property
    def _has_plain_scenarios(self) -> bool:
        """Tell whether there are enough scenarios, and their lines hold all the costs."""
        if not (self.has_scenarios and len(self) >= _LEAST_MEMBERS):
            return False
        return all(
            each.pair_costs is None and not each.has_loads and each.oracle.competing
            for each in self.distinct
        )

    @cached_property
    def _works_at_once(self) -> bool:
        """Tell whether there are enough members, all small, and all with linear costs alone."""
        return len(self) >= _LEAST_MEMBERS and all(each.stacks for each in self.distinct)


_UNKNOWN = StandardModel(np.empty(0), Subsets(0))
