"""Hold a presolved model with its way back, and shrink models by propagation and screening."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lagjax._bounds import row_table
from lagjax._bounds.entry import entry_for
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds
from lagjax._model import Fixings, StandardModel
from lagjax._model.model import Repair
from lagjax._util.needs import Needs
from lagjax._util.rounding import sum_down, sum_up
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Mask, Pairs, PerVariable


@dataclass(frozen=True)
class PresolveSettings:
    """Hold the tuned numbers that limit presolving."""

    # Screening takes at most this many variables, as the checker must solve for each.
    most_to_screen: int = 6000
    # Removing a smaller share of the variables is not worth another compiled program.
    least_share: float = 0.15
    # Each round takes about linear time, and a chain of consequences could take m rounds.
    most_rounds: int = 20


_SETTINGS = PresolveSettings()

# The first part holds a presolved instance.

_NONE = np.empty(0, int)


class Screen(NamedTuple):
    """A screen lists the last edges to be left out, and the table of rows that ruled them out."""

    table: np.ndarray
    edges: Indices


class Presolved(NamedTuple):
    """A presolve turns `original` into the smaller `model`, or into None if it is infeasible.

    The original's optimum is `offset` plus that of the model.
    """

    original: StandardModel
    model: StandardModel | None
    kept: Indices = _NONE  # Each variable of `model` has this index in `original`.
    forced: Indices = _NONE  # These variables were contracted.
    steps: Pairs | None = None  # These probes failed, in this order.
    fixed: Pairs | None = None  # Propagation fixed these.
    screen: Screen | None = None
    cause: str | None = None  # It says why there is no solution.

    @classmethod
    def unchanged(cls, model: StandardModel) -> "Presolved":
        """Return the record of a presolve that has changed nothing."""
        return cls(model, model, np.arange(model.num_variables))

    @property
    def offset(self) -> float:
        """Return the cost of the forced variables, rounded down."""
        return sum_down(self.original.weights[self.forced])

    @property
    def record(self) -> dict[str, Pairs | None]:
        """Return the arrays that a file needs to repeat the presolve, apart from a screen."""
        return {"steps": self.steps, "fixed": self.fixed}

    def under(self, original: StandardModel) -> "Presolved":
        """Return the same presolve of a model with other costs. No screen may be part of it."""
        assert self.model and not self.screen
        if self.model is self.original:
            return self._replace(original=original, model=original)
        return self._replace(original=original, model=self.model.under(original.weights[self.kept]))

    def restore(self, solution: Indices) -> Indices:
        """Return the original's solution for one of the smaller model."""
        return np.sort(np.append(self.forced, self.kept[solution]))

    def lift(self, bounds: Bounds) -> None:
        """Make bounds on `model` into bounds on `original`. The multipliers stay as they are."""
        bounds.model = self.original
        bounds.prices = None
        if bounds.dual:
            bounds.dual = bounds.dual._replace(value=bounds.dual.value + self.offset)
        if math.isfinite(bounds.lower_bound):
            lower = sum_down(np.array([bounds.lower_bound]), self.original.weights[self.forced])
            bounds.lower_bound = lower
            bounds.history = np.minimum(bounds.history + self.offset, lower)
            bounds.history[-1:] = lower
        if bounds.solution is not None:
            bounds.solution = self.restore(bounds.solution)
            bounds.upper_bound = self.original.cost(bounds.solution)
        bounds.ranked = list(map(self.restore, bounds.ranked))
        if bounds.primal is not None:
            primal = np.zeros(self.original.num_variables)
            primal[self.forced] = 1
            primal[self.kept] = bounds.primal
            bounds.primal = primal

    def without(self, screen: Screen) -> "Presolved":
        """Return the presolve with a screen's edges left out too."""
        assert self.model
        kept = ~np.isin(np.arange(len(self.kept)), screen.edges)
        smaller = self._replace(model=self.model.restricted(kept), kept=self.kept[kept])
        return smaller._replace(screen=screen).with_repair()

    def with_repair(self) -> "Presolved":
        """Give the smaller model the original's own heuristic, which sees all the variables."""
        if not (self.model and self.original.repair) or self.model is self.original:
            return self
        repair = self.original.repair
        run = partial(_repaired_within, repair, self.kept, self.forced, self.original.num_variables)
        return self._replace(model=replace(self.model, repair=repair._replace(run=run)))


def _repaired_within(
    repair: Repair,
    kept: Indices,
    forced: Indices,
    size: int,
    costs: PerVariable,
    point: PerVariable,
    deadline: Deadline,
) -> Indices | None:
    """Run a heuristic for a model of this size on what a presolve has `kept` and `forced` of it."""
    dear = 2 * np.abs(costs).max(initial=1)
    whole_costs = np.full(size, dear)
    whole_costs[kept] = costs
    whole_costs[forced] = -dear
    whole_point = np.bincount(np.append(kept, forced), np.append(point, np.ones(len(forced))), size)
    solution = repair.run(whole_costs, whole_point.astype(float), deadline)
    return None if solution is None else np.flatnonzero(np.isin(kept, solution))


def screened(presolved: Presolved, bounds: Bounds) -> Presolved | None:
    """Leave out the variables that no better solution than the best known has, if they are many.

    That solution stays, and so the optimum does. `bounds` become those of the smaller model, and
    the screen keeps proving their lower bound.
    """
    model = presolved.model
    table = bounds.multipliers
    if model is None or table is None or bounds.solution is None or presolved.screen:
        return None
    method = entry_for(model, bounds.method, BOUNDS)
    if (
        not (method and method.has_table and method.build)
        or model.num_variables > _SETTINGS.most_to_screen
    ):
        return None
    kept = ~useless_variables(model, table, bounds.solution)
    if np.mean(~kept) < _SETTINGS.least_share:
        return None
    smaller = presolved.without(Screen(table, np.flatnonzero(~kept)))
    bounds.multipliers = row_table.restricted(table, kept)
    bounds.model = smaller.model
    bounds.solution = (np.cumsum(kept) - 1)[bounds.solution]
    if bounds.primal is not None:
        bounds.primal = bounds.primal[kept]
    if bounds.prices:
        bounds.prices = bounds.prices._replace(prices=bounds.prices.prices[kept])
    return smaller


def useless_variables(model: StandardModel, table: row_table.RowTable, tree: Indices) -> Mask:
    """Mark the variables through which no tree is cheaper than this feasible one."""
    prices = row_table.prices(model, table)
    bound, cheapest = prices.cheapest(model, None)
    through = prices.through(model, None, (bound, cheapest))
    cost = model.cost(tree)
    useless = (through >= cost) | (through > sum_up(np.array([cost, -model.grain])))
    useless[cheapest] = False
    useless[tree] = False
    return useless


def propagated(model: StandardModel, deadline: Deadline) -> Presolved:
    """Leave out the variables that no feasible tree has, and require the bridges of the rest."""
    fixings = model.oracle.base_fixings()
    for _ in range(_SETTINGS.most_rounds):
        if not deadline.left:
            break
        decided = fixings.decided
        for constraint in model.constraints:
            if (tighter := constraint.propagate(fixings)) is None:
                return _infeasible(model, fixings)
            fixings = tighter
        if not model.oracle.has_room(fixings):
            return _infeasible(model, fixings)
        forced = fixings.forced | model.oracle.needed(~fixings.forbidden)
        fixings = fixings._replace(forced=forced)
        if fixings.decided == decided:
            break
    if model.objection(fixings):
        return _infeasible(model, fixings)
    variables = np.flatnonzero(~fixings.free & model.oracle.base_fixings().free)
    return after_fixings(model, np.column_stack([variables, fixings.forced[variables]]))


def after_fixings(model: StandardModel, fixed: Pairs) -> Presolved:
    """Apply fixings. Each line is a variable, and 0 to leave it out or 1 to require it."""
    kept = np.ones(model.num_variables, bool)
    kept[fixed[fixed[:, 1] == 0, 0]] = False
    smaller = model.requiring(fixed[fixed[:, 1] == 1, 0]).restricted(kept) if len(fixed) else model
    return Presolved(model, smaller, np.flatnonzero(kept), fixed=fixed).with_repair()


def propagation_needs(model: StandardModel) -> Needs:
    size = model.num_variables + len(model.conflicts.pairs)
    return Needs.measured(3e-6 * size, 0, 250 * size)


def _infeasible(model: StandardModel, fixings: Fixings) -> Presolved:
    """Return the record of a presolve that found no solution, with a cause in words."""
    cause = model.objection(fixings) or "the constraints leave no spanning tree"
    return Presolved(model, None, cause=cause)
