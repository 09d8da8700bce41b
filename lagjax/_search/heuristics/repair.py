"""Repair Lagrangean costs or a primal point into a solution, quickly and with no compilation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lagjax._bounds.so_far import Bounds, Prices
from lagjax._model import Budgets, Conflicts, DegreeLimits, Stack, StandardModel
from lagjax._model.crossings import Crossings
from lagjax._search.heuristics.exchanges import descend
from lagjax._search.heuristics.flips import mended_rows, mending_needs
from lagjax._search.heuristics.greedy import (
    completed,
    degree_forest,
    degree_trees,
    greedy,
    greedy_trees,
)
from lagjax._search.heuristics.layouts import laid_out, layout_needs
from lagjax._search.heuristics.rotations import is_tight, rotated
from lagjax._search.heuristics.walk import Walk
from lagjax._util.needs import Needs
from subproblems.support.clock import Deadline, OutOfTime
from subproblems.support.ragged import padded, padded_lines, spread
from subproblems.support.shapes import Indices, Matrix, PerPair, PerVariable


@dataclass(frozen=True)
class RepairSettings:
    """Hold the tuned numbers that turn prices into solutions."""

    # A walk gets this many rounds to become feasible.
    settling_rounds: int = 40
    # The multipliers of broken rows are raised at most this many times.
    most_raises: int = 8
    # Each time they grow by this factor.
    raise_factor: int = 3
    # A tree of more edges is not polished.
    most_to_polish: int = 5000
    # With more vertices, a fast path too follows the primal point.
    most_for_prices: int = 5000
    # Exchanges are tried while their n×m table has at most this many entries.
    most_entries: int = 400_000
    # A stack's tables have this many entries together, so that they stay in the cache.
    stacked_entries: int = 150_000
    # The greedy algorithm's arrays take as much room as this many lines of such a table.
    byte_arrays: int = 3
    # Fewer members are repaired faster one by one.
    least_stack: int = 6


_SETTINGS = RepairSettings()


def mended(
    model: StandardModel,
    tree: Indices,
    guide: PerVariable,
    prices: Prices | None,
    deadline: Deadline | None,
) -> Indices | None:
    """Mend the rows that a tree breaks, by rotations and exchanges, or return None on failure."""
    deadline = deadline or Deadline()
    if prices is None and (budgets := model.find(Budgets)):
        tree, prices = _within(budgets, model, tree, deadline)
        guide = guide if prices is None else prices.prices
    if is_tight(model) and not model.is_feasible(tree):
        path = rotated(model, guide, deadline)
        tree = tree if path is None else path
        if path is not None and not deadline.left:
            return path
    is_large = model.count > _SETTINGS.most_to_polish
    if len(tree) < model.count or (is_large and model.is_feasible(tree)):
        return tree
    try:
        walk = Walk(model, tree, guide, prices, np.random.default_rng(0), deadline)
    except OutOfTime:
        return tree
    if not walk.settle(_SETTINGS.settling_rounds, deadline):
        return None
    if not is_large:
        walk.descend(walk.doubtful(), deadline)
    return walk.tree


def _within(
    budgets: Budgets, model: StandardModel, tree: Indices, deadline: Deadline
) -> tuple[Indices, Prices | None]:
    """Raise each budget's price until the greedy tree keeps it, and return the tree and prices."""
    steps = np.array([spread(amounts) or 1.0 for amounts in budgets.amounts])
    first = (model.cheap_spread or 1.0) / steps
    multipliers = np.zeros(len(steps))
    prices = None
    for _ in range(_SETTINGS.most_raises):
        over = budgets.amounts[:, tree].sum(axis=1) > budgets.limits
        if deadline.is_overdue or not over.any():
            break
        multipliers = np.where(
            over, np.maximum(_SETTINGS.raise_factor * multipliers, first), multipliers
        )
        prices = Prices(np.empty(0), model.weights).dualising(budgets, multipliers)
        tree = greedy(model, prices.prices, deadline)
    return tree, prices


LATEST_REPAIR = 0.2  # A repair may run this many seconds past the time limit.


def own_repair(
    model: StandardModel, costs: PerVariable, point: PerVariable | None, deadline: Deadline
) -> Indices | None:
    """Return the answer of the user's own heuristic, if there is one and it is feasible."""
    if model.repair is None:
        return None
    if point is None:
        point = 1.0 * np.bincount(model.plain, minlength=model.num_variables)
    dear = 2 * np.abs(costs[np.isfinite(costs)]).max(initial=1)
    solution = model.repair.run(np.minimum(costs, dear), np.clip(point, 0, 1), deadline)
    return solution if solution is not None and model.is_feasible(solution) else None


def stacked_costs(models: Sequence[StandardModel]) -> tuple[Matrix, np.ndarray]:
    """Return the models' weights and pair costs as padded stacks, for `descents`."""
    owns, pairs = zip(*map(as_quadratic, models), strict=True)
    if pairs[0].dtype == bool:  # A conflict must outweigh any one exchange.
        owns = tuple(weights / (2 * np.ptp(weights) or 1) for weights in owns)
    size = max(map(len, owns))
    return padded_lines(owns, 0), np.array([padded(each, size, size) for each in pairs])


def descents(
    models: Sequence[StandardModel], weights: Matrix, pairs: np.ndarray, trees: Matrix
) -> Matrix:
    """Improve each model's tree by exchanges, with any conflicts counted as pair costs."""
    return descend(models, weights, pairs.view(np.int8) if pairs.dtype == bool else pairs, trees)


def has_pair_path(model: StandardModel) -> bool:
    """Tell whether the heuristics for conflicts alone, or for pair costs alone, apply."""
    return model.spans and (model.has_only(Conflicts) or model.has_only())


def has_degree_path(model: StandardModel) -> bool:
    """Tell whether the fast heuristics for degree limits alone apply."""
    return model.has_only(DegreeLimits)


def as_quadratic(model: StandardModel) -> tuple[PerVariable, PerPair]:
    """Return each edge's own cost, and each pair's cost or whether it is a conflict."""
    pair_costs = model.pair_costs
    if pair_costs is None:
        return model.weights, model.conflicts.matrix()
    pairs = pair_costs + pair_costs.T
    np.fill_diagonal(pairs, 0)
    return model.weights + pair_costs.diagonal(), pairs


def _affords_descent(model: StandardModel) -> bool:
    return has_pair_path(model) and model.count * model.num_variables <= _SETTINGS.most_entries


# The rest defines the repairs. Each takes a stack whose members it applies to.


class Hint(NamedTuple):
    """A hint says what a repair follows, and how long it may take."""

    guide: PerVariable  # A greedy choice under these costs follows the relaxation.
    deadline: Deadline
    prices: Prices | None = None
    point: PerVariable | None = None

    def costs(self, model: StandardModel) -> PerVariable:
        """Return the Lagrangean costs if they are of use, and else the model's own."""
        return self.prices.prices if self.prices and self.prices.are_sound else model.weights


Solutions = list[Indices | None]


@dataclass(frozen=True, kw_only=True)
class Repairer:
    """A repairer makes a solution from a relaxation. That solution may not be feasible."""

    name: str
    applies: Callable[[StandardModel], bool]
    run: Callable[[Stack, Sequence[Hint]], Solutions]
    needs: Callable[[StandardModel], Needs]  # It estimates the part that no deadline can stop.
    # If this is False, the repair follows the primal point first.
    follows_prices: Callable[[StandardModel], bool] = lambda model: False


def _in_turn(
    run: Callable[[StandardModel, Hint], Indices | None],
) -> Callable[[Stack, Sequence[Hint]], Solutions]:
    """Make a repair of one model into one that takes a stack's members in turn."""
    return lambda stack, hints: [run(stack[at], hint) for at, hint in enumerate(hints)]


def _in_step(
    stack: Stack, lines: int, at_once: Callable[[Indices], Solutions], alone: Callable[[int], Any]
) -> Solutions:
    """Run `at_once` on groups of small graphs with as many vertices, and `alone` on the rest.

    A group's tables have so many `lines` of the variables for each member.
    """
    solutions: Solutions = [None] * len(stack)
    vertices = stack.gathered(lambda model: model.num_vertices if model.oracle.stacks else 0)
    most = max(_SETTINGS.stacked_entries // (lines * stack.sizes.max() or 1), 1)
    for size in set(vertices.tolist()):
        members = np.flatnonzero(vertices == size)
        for group in np.array_split(members, -(-len(members) // most)):
            is_worth_it = size and len(group) >= _SETTINGS.least_stack
            of_group = at_once(group) if is_worth_it else map(alone, group.tolist())
            for place, solution in zip(group.tolist(), of_group, strict=True):
                solutions[place] = solution
    return solutions


def _within_degrees(stack: Stack, hints: Sequence[Hint]) -> Solutions:
    """Repair by the greedy that keeps degree limits, and mend a tree where that gets stuck."""

    def alone(place: int) -> Indices | None:
        model = stack[place]
        guide, deadline, prices, _ = hints[place]
        forest = degree_forest(model, guide)
        tree = completed(model, forest, guide)
        return tree if len(forest) == model.count else mended(model, tree, guide, prices, deadline)

    def at_once(group: Indices) -> Solutions:
        places = group.tolist()
        trees = degree_trees(
            [stack.models[at] for at in places], [hints[at].guide for at in places]
        )
        return [alone(at) if tree is None else tree for at, tree in zip(places, trees, strict=True)]

    return _in_step(stack, _SETTINGS.byte_arrays, at_once, alone)


def _by_descent(stack: Stack, hints: Sequence[Hint]) -> Solutions:
    """Repair by a greedy tree, and then by the best exchanges while one gains."""

    def alone(place: int) -> Indices:
        tree = greedy(model := stack[place], hints[place].guide, hints[place].deadline)
        return descents([model], *stacked_costs([model]), tree[None])[0]

    def at_once(group: Indices) -> Solutions:
        models = [stack[at] for at in group.tolist()]
        weights, pairs = stacked_costs(models)
        guides = [hints[at].guide for at in group.tolist()]
        trees = greedy_trees(models, guides, pairs if pairs.dtype == bool else None)
        return list(descents(models, weights, pairs, trees))

    return _in_step(stack, max(each.count for each in stack.oracles if each.count), at_once, alone)


def _by_walk(model: StandardModel, hint: Hint) -> Indices | None:
    """Build a tree greedily, and then mend what it breaks by a local search."""
    tree = greedy(model, hint.guide, hint.deadline)
    return mended(model, tree, hint.guide, hint.prices, hint.deadline)


def _greedy_needs(model: StandardModel, more_seconds: float = 0) -> Needs:
    """Estimate the time and the memory of building one solution greedily."""
    size = len(model.weights)
    seconds = 3e-7 * size + 5e-7 * len(model.conflicts.pairs) + 5e-6 * model.count
    crossings = 6000 * model.count if model.find(Crossings) else 0
    return Needs.measured(seconds + more_seconds, 0, 100 * size + crossings)


def _descent_needs(model: StandardModel) -> Needs:
    size = len(model.weights)
    return _greedy_needs(model, 2e-8 * size**2 + 5e-9 * model.count**2 * size)


def _walk_needs(model: StandardModel) -> Needs:
    """Estimate a walk's needs. On a sparse graph the greedy tree is likely to need mending."""
    if not model.rows or model.num_variables >= model.num_vertices**2 // 4:
        return _greedy_needs(model)
    return _greedy_needs(model, 5e-5 * model.count + 2e-8 * model.count**2 * is_tight(model))


# The first repairer that applies runs, unless the model's own heuristic finds a solution.
REPAIRERS = [
    Repairer(
        name="layout",
        applies=lambda model: model.has_loads,
        run=_in_turn(lambda model, hint: laid_out(model.loads, hint.point, hint.deadline)),
        needs=lambda model: layout_needs(model.loads),
        follows_prices=lambda model: True,
    ),
    Repairer(
        name="flips",
        applies=lambda model: model.is_general,
        run=_in_turn(
            lambda model, hint: mended_rows(model, hint.costs(model), hint.point, hint.deadline)
        ),
        needs=mending_needs,
        follows_prices=lambda model: True,
    ),
    Repairer(
        name="degrees",
        applies=has_degree_path,
        run=_within_degrees,
        needs=_walk_needs,
        follows_prices=lambda model: model.num_vertices <= _SETTINGS.most_for_prices,
    ),
    Repairer(name="descent", applies=_affords_descent, run=_by_descent, needs=_descent_needs),
    Repairer(
        name="walk",
        applies=lambda model: model.spans and len(model.sides) > 0,
        run=_in_turn(_by_walk),
        needs=_walk_needs,
    ),
    Repairer(
        name="greedy",
        applies=lambda model: model.oracle.count is not None,  # The greedy needs a size to stop at.
        run=_in_turn(lambda model, hint: greedy(model, hint.guide, hint.deadline)),
        needs=_greedy_needs,
    ),
    Repairer(
        name="none",
        applies=lambda model: True,
        run=_in_turn(lambda model, hint: None),
        needs=lambda model: Needs(),
    ),
]


def repairer_for(model: StandardModel) -> Repairer:
    """Return the first repair that applies to the model."""
    return next(each for each in REPAIRERS if each.applies(model))


def repair_needs(model: StandardModel) -> Needs:
    """Estimate the part of a repair that no deadline can stop."""
    needs = repairer_for(model).needs(model)
    return needs.plus(model.repair.needs) if model.repair else needs


def guides(model: StandardModel, relaxed: Bounds | None) -> list[PerVariable]:
    """Return costs under which a greedy choice follows the relaxation, the best first."""
    if relaxed is None:
        return [model.weights]
    costs = model.weights if relaxed.prices is None else relaxed.prices.prices
    if relaxed.primal is None or repairer_for(model).follows_prices(model):
        return [costs]
    return [ranks_by_use(relaxed.primal, costs), costs]


def ranks_by_use(point: PerVariable, costs: PerVariable) -> PerVariable:
    """Rank the variables by their share in the point, and by their costs among equals."""
    return np.argsort(np.lexsort((costs, -point))).astype(float)


def repair(stack: Stack, hints: Sequence[Hint]) -> Solutions:
    """Make a solution for each member, greedily and then by exchanges. It may not be feasible."""
    solutions: Solutions = [None] * len(stack)
    for place, (model, hint) in enumerate(zip(stack.models, hints, strict=True)):
        if model.repair:
            model = stack[place]
            solutions[place] = own_repair(model, hint.costs(model), hint.point, hint.deadline)
    chosen = stack.gathered(lambda model: REPAIRERS.index(repairer_for(model)))
    is_open = np.array([each is None for each in solutions])
    for number in set(chosen[is_open].tolist()):
        places = np.flatnonzero(is_open & (chosen == number))
        repairs = REPAIRERS[number].run(stack.take(places), [hints[at] for at in places.tolist()])
        for place, solution in zip(places.tolist(), repairs, strict=True):
            solutions[place] = solution
    return solutions


def repaired(model: StandardModel, hint: Hint) -> Indices | None:
    """Repair one instance, as a stack of one."""
    return repair(Stack([model]), [hint])[0]
