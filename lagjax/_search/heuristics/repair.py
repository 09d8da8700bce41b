"""A solution from Lagrangean costs or a primal point, in milliseconds and with no compilation."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from lagjax._bounds.so_far import Bounds, Prices
from lagjax._model import Budgets, Conflicts, DegreeLimits, Model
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
from subproblems.support.ragged import by_group, padded, padded_rows, spread
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

_SETTLING_ROUNDS = 40
_MOST_RAISES = 8
_RAISE = 3
_MOST_TO_POLISH = 5000  # edges of a tree


def mended(
    model: Model, tree: Indices, guide: PerEdge, prices: Prices | None, deadline: Deadline | None
) -> Indices | None:
    deadline = deadline or Deadline()
    if prices is None and (budgets := model.find(Budgets)):
        tree, prices = _within(budgets, model, tree, deadline)
        guide = guide if prices is None else prices.prices
    if is_tight(model) and not model.is_feasible(tree):
        path = rotated(model, guide, deadline)
        tree = tree if path is None else path
        if path is not None and not deadline.left:
            return path
    is_large = model.count > _MOST_TO_POLISH
    if len(tree) < model.count or (is_large and model.is_feasible(tree)):
        return tree
    try:
        walk = Walk(model, tree, guide, prices, np.random.default_rng(0), deadline)
    except OutOfTime:
        return tree
    if not walk.settle(_SETTLING_ROUNDS, deadline):
        return None
    if not is_large:
        walk.descend(walk.doubtful(), deadline)
    return walk.tree


def _within(
    budgets: Budgets, model: Model, tree: Indices, deadline: Deadline
) -> tuple[Indices, Prices | None]:
    """With no relaxation yet, raise each budget's price until the greedy tree keeps it."""
    steps = np.array([spread(amounts) or 1.0 for amounts in budgets.amounts])
    first = (model.cheap_spread or 1.0) / steps
    multipliers = np.zeros(len(steps))
    prices = None
    for _ in range(_MOST_RAISES):
        over = budgets.amounts[:, tree].sum(axis=1) > budgets.limits
        if deadline.is_overdue or not over.any():
            break
        multipliers = np.where(over, np.maximum(_RAISE * multipliers, first), multipliers)
        prices = Prices(np.empty(0), model.weights).dualising(budgets, multipliers)
        tree = greedy(model, prices.prices, deadline)
    return tree, prices


LATEST_REPAIR = 0.2  # seconds past the time limit
_MOST_FOR_PRICES = 5000  # vertices; beyond, a fast path too follows the primal point
_MOST_ENTRIES = 400_000  # of the n×m table that each exchange scans


def guides(model: Model, relaxed: Bounds | None) -> list[PerEdge]:
    """Costs under which a greedy choice follows the relaxation."""
    if relaxed is None:
        return [model.weights]
    costs = model.weights if relaxed.prices is None else relaxed.prices.prices
    by_prices = has_degree_path(model) and model.num_vertices <= _MOST_FOR_PRICES
    if relaxed.primal is None or by_prices or model.is_general:
        return [costs]
    return [np.argsort(np.lexsort((costs, -relaxed.primal))).astype(float), costs]


def repair(
    model: Model,
    guide: PerEdge,
    prices: Prices | None = None,
    deadline: Deadline | None = None,
    point: PerEdge | None = None,
) -> Indices | None:
    """Greedy, then exchanges. It may not be feasible."""
    if model.loaded:
        return laid_out(model.loaded, point, deadline or Deadline())
    if model.is_general:
        costs = prices.prices if prices and prices.are_sound else model.weights
        found = own_repair(model, costs, point, deadline or Deadline())
        return mended_rows(model, costs, point, deadline or Deadline()) if found is None else found
    if not _is_repairable(model):
        return None
    if has_degree_path(model):
        forest = degree_forest(model, guide)
        tree = completed(model, forest, guide)
        is_whole = len(forest) == model.count
        return tree if is_whole else mended(model, tree, guide, prices, deadline)
    tree = greedy(model, guide, deadline)
    if _affords_descent(model):
        return descents([model], *stacked_costs([model]), tree[None])[0]
    if model.spans and model.sides:
        return mended(model, tree, guide, prices, deadline)
    return tree


def own_repair(
    model: Model, costs: PerEdge, point: PerEdge | None, deadline: Deadline
) -> Indices | None:
    """The answer of the user's own heuristic, if there is one and it is feasible."""
    if model.repair is None:
        return None
    if point is None:
        point = 1.0 * np.bincount(model.plain, minlength=model.num_edges)
    dear = 2 * np.abs(costs[np.isfinite(costs)]).max(initial=1)
    found = model.repair.run(np.minimum(costs, dear), np.clip(point, 0, 1), deadline)
    return found if found is not None and model.is_feasible(found) else None


def stacked_costs(models: Sequence[Model]) -> tuple[Matrix, np.ndarray]:
    owns, pairs = zip(*map(as_quadratic, models), strict=True)
    if pairs[0].dtype == bool:  # a conflict outweighs any one exchange
        owns = tuple(own / (2 * np.ptp(own) or 1) for own in owns)
    size = max(map(len, owns))
    return padded_rows(owns, 0), np.array([padded(each, size, size) for each in pairs])


def descents(models: Sequence[Model], own: Matrix, pairs: np.ndarray, trees: Matrix) -> Matrix:
    return descend(models, own, pairs.view(np.int8) if pairs.dtype == bool else pairs, trees)


def repair_needs(model: Model) -> Needs:
    """Estimate the part of `repair` that no deadline can stop."""
    if model.loaded:
        return layout_needs(model.loaded)
    if model.is_general:
        return mending_needs(model).plus(model.repair.needs if model.repair else Needs())
    if not _is_repairable(model):
        return Needs()
    size = len(model.weights)
    seconds = 3e-7 * size + 5e-7 * len(model.conflicts.pairs) + 5e-6 * model.count
    if _affords_descent(model):
        seconds += 2e-8 * size**2 + 5e-9 * model.count**2 * size
    elif model.spans and model.rows and size < model.num_vertices**2 // 4:
        # The greedy tree is likely to need mending, and a rotation walks the whole path.
        seconds += 5e-5 * model.count + 2e-8 * model.count**2 * is_tight(model)
    crossings = 6000 * model.count if model.find(Crossings) else 0
    return Needs.measured(seconds, 0, 100 * size + crossings)


def has_pair_path(model: Model) -> bool:
    """Whether the heuristics for conflicts alone, or for pair costs alone, apply."""
    return model.spans and (model.has_only(Conflicts) or model.has_only())


def has_degree_path(model: Model) -> bool:
    """Whether the fast heuristics for degree limits alone apply."""
    return model.has_only(DegreeLimits)


def as_quadratic(model: Model) -> tuple[PerEdge, PerPair]:
    """Each edge's own cost, and each pair's cost or whether it is a conflict."""
    given = model.pair_costs
    if given is None:
        return model.weights, model.conflicts.matrix()
    pairs = given + given.T
    np.fill_diagonal(pairs, 0)
    return model.weights + given.diagonal(), pairs


def _is_repairable(model: Model) -> bool:
    """The greedy algorithm stops at a size."""
    return model.oracle.count is not None


def _affords_descent(model: Model) -> bool:
    return has_pair_path(model) and model.count * model.num_edges <= _MOST_ENTRIES


_STACKED_ENTRIES = 150_000  # of those tables in one stack, so that it stays in the cache
_BYTE_ARRAYS = 3  # the greedy algorithm's arrays take as much room as so many of their rows
_LEAST_STACK = 6


class Order(NamedTuple):
    """The arguments of `repair`."""

    model: Model
    guide: PerEdge
    prices: Prices | None = None
    deadline: Deadline | None = None
    point: PerEdge | None = None


def repairs(orders: Sequence[Order]) -> list[Indices | None]:
    """What `repair` gives for each, with the small ones of one kind and size done together."""

    def kind(order: Order) -> Hashable:
        model = order.model
        is_fast = model.oracle.stacks and not model.is_mix
        return is_fast, *map(type, model.sides), model.num_vertices, model.num_edges.bit_length()

    return by_group(_repairs_alike, orders, kind)


def _repairs_alike(orders: list[Order]) -> Sequence[Indices | None]:
    models, costs, *_ = zip(*orders, strict=True)
    first = models[0]
    if len(orders) < _LEAST_STACK or first.is_mix or not first.oracle.stacks:
        return [repair(*order) for order in orders]
    places = _BYTE_ARRAYS if has_degree_path(first) else first.count
    step = _STACKED_ENTRIES // (places * max(map(len, costs)))
    if step < _LEAST_STACK:
        return [repair(*order) for order in orders]
    if len(orders) > step:
        half = len(orders) // 2
        return [*_repairs_alike(orders[:half]), *_repairs_alike(orders[half:])]
    if has_degree_path(first):
        found = zip(orders, degree_trees(models, costs), strict=True)
        return [repair(*order) if tree is None else tree for order, tree in found]
    own, pairs = stacked_costs(models)
    trees = greedy_trees(models, costs, pairs if pairs.dtype == bool else None)
    return list(descents(models, own, pairs, trees))
