"""From a user's `SpanningTree` to the problem that bounds and searches work on."""

import math
from collections.abc import Callable

import numpy as np

from lagjax._problems.conflict_tree import ConflictTree
from lagjax._problems.constraints import Budgets, Conflicts
from lagjax._problems.degree_tree import DegreeTree
from lagjax._problems.mixed import Added, MixedTree, Sides
from lagjax._problems.problem import Exponents, Problem, Standard
from lagjax._problems.quadratic_tree import QuadraticTree
from subproblems.support.shapes import Indices

_LEAST_EXPONENT = -800
_MOST_EXPONENT = 400
_FLOAT32_EXPONENT = 100
_LARGEST_LIMIT = 1e120
# The bounds for the general form that a special one lacks.
_LACKING = {
    "mstcc": ("linear", "rlt", "ranking"),
    "dcmst": ("linear", "rlt", "sdp", "branch-and-cut", "ranking"),
    "qmstp": (),
}


def general_form(given: Problem, sides: Sides, forbidden: Indices, roots: Indices) -> Standard:
    """Negate a maximisation, drop the forbidden edges, and join several roots to a new vertex."""
    kept = np.ones(given.num_edges, bool)
    kept[forbidden] = False
    added = len(roots) if len(roots) > 1 else 0
    sign = -1 if given._maximises else 1
    edges = given.edges[kept]
    labels = given.labels
    limits = sides.limits
    if added:
        edges = np.vstack([edges, np.column_stack([roots, np.full(added, len(labels))])])
        labels = *labels, Added.ROOT
    if added and limits is not None:
        limits = np.append(limits + np.bincount(roots, minlength=len(limits)), added)
    pair_costs = given._pair_costs
    if pair_costs is not None:
        pair_costs = np.pad(sign * pair_costs[np.ix_(kept, kept)], (0, added))
    sides = sides._replace(
        required=np.append(sides.required[kept], np.ones(added, bool)),
        conflicts=Conflicts(len(kept), sides.conflicts).restricted(kept, np.empty(0, int)).pairs,
        limits=limits,
        amounts=np.pad(sides.amounts[:, kept], ((0, 0), (0, added))),
    )
    weights = np.pad(sign * given.weights[kept], (0, added))
    problem = MixedTree(edges, weights, pair_costs, sides, labels, given.name)
    return Standard(problem, np.flatnonzero(kept))


def special_form(general: Standard, method: str | None) -> Standard | None:
    """One of the three problems with fast paths of their own, if it is one and has that method."""
    problem = general.problem
    assert isinstance(problem, MixedTree)
    sides = problem.sides
    own: dict[Callable[..., Problem], np.ndarray | None] = {
        ConflictTree: sides.conflicts if len(sides.conflicts) else None,
        DegreeTree: sides.limits,
        QuadraticTree: problem.pair_costs,
    }
    present = [(kind, data) for kind, data in own.items() if data is not None]
    if len(present) != 1 or sides.required.any() or len(sides.amounts):
        return None
    ((kind, data),) = present
    special = kind(problem.edges, problem.weights, data, vertices=problem.labels, name=problem.name)
    words = (method or "").replace("=", ":").split(":")
    return None if set(words) & set(_LACKING[special.kind]) else Standard(special, general.kept)


def exponents_for_bounds(problem: Problem) -> Exponents:
    """Those that keep all multipliers within float64. A budget's is a cost over an amount."""
    size = cost_exponent(problem.weights, problem._pair_costs)
    costs = -size if size < _LEAST_EXPONENT else 0
    size += costs

    def is_fine(own: int) -> bool:
        return min(own, size - own) >= _LEAST_EXPONENT and size - own <= _MOST_EXPONENT

    return Exponents(costs, _budget_exponents(problem, is_fine, size))


def exponents_for_jax(problem: Problem) -> Exponents:
    """Any costs may come later, so each budget must fit float32 by itself."""
    return Exponents(0, _budget_exponents(problem, lambda own: abs(own) <= _FLOAT32_EXPONENT, 0))


def rescaled(standard: Standard, exponents: Exponents) -> Standard:
    """Powers of two change no digit, so this is the very same problem in other units."""
    problem = standard.problem
    if exponents.costs:
        pairs = problem._pair_costs
        pairs = None if pairs is None else np.ldexp(pairs, exponents.costs)
        problem = problem._with_costs(np.ldexp(problem.weights, exponents.costs), pairs)
    if any(exponents.budgets) and isinstance(problem, MixedTree):
        powers = np.array(exponents.budgets)
        named = zip(problem.sides.budget_names, exponents.budgets, strict=True)
        sides = problem.sides._replace(
            amounts=np.ldexp(problem.sides.amounts, powers[:, None]),
            budget_limits=np.ldexp(problem.sides.budget_limits, powers),
            budget_names=[f"{name} × 2^{power}" if power else name for name, power in named],
        )
        graph = problem.edges, problem.weights
        problem = MixedTree(*graph, problem.pair_costs, sides, problem.labels, problem.name)
    return standard._replace(problem=problem, exponents=exponents)


def cost_exponent(*costs: np.ndarray | None) -> int:
    """Of the largest in size."""
    sizes = (max(each.max(initial=0), -each.min(initial=0)) for each in costs if each is not None)
    return math.frexp(max(sizes))[1]


def _budget_exponents(
    problem: Problem, is_fine: Callable[[int], bool], wanted: int
) -> tuple[int, ...]:
    """They give a budget the `wanted` exponent, unless its own `is_fine` or digits would go."""
    found = []
    budgets = problem._find(Budgets)
    for amounts, limit in zip(budgets.amounts, budgets.given, strict=True) if budgets else ():
        own = cost_exponent(amounts)
        power = 0 if is_fine(own) else wanted - own
        row = np.append(amounts, limit)
        with np.errstate(over="ignore", under="ignore"):
            scaled = np.ldexp(row, power)
            is_exact = np.array_equal(np.ldexp(scaled, -power), row)
        found.append(power if is_exact and abs(scaled[-1]) < _LARGEST_LIMIT else 0)
    return tuple(found)
