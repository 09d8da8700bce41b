"""Evaluate the dual functions of the Lagrangean, Gilmore–Lawler and kstab bounds, rounding down."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import (
    Exact,
    add_at_down,
    add_down,
    down,
    inner,
    nonnegative,
    shaped,
    total,
)
from lagjax._proofs.checker.instance import Instance
from lagjax._proofs.checker.rows import CheckedRows, found_rows
from subproblems.support.shapes import Multipliers, PerVariable

# The dual function of rows Ax ≤ b is the cheapest choice under w + Aᵀλ, less λb.

_PADDING = -1
_LARGEST_PRICE = 1e150


class Term(NamedTuple):
    """A term holds costs with some rows dualised, and the λb that those take off."""

    costs: PerVariable
    credit: Exact = Fraction(0)

    def with_degrees(self, instance: Instance, prices: Multipliers) -> "Term":
        """Return the term with the degree limits dualised too."""
        if instance.limits is None:
            raise Refuted("its multipliers do not fit: there are no degree limits")
        nonnegative(shaped(prices, instance.trees.size))
        tails, heads = instance.trees.edges.T
        costs = add_down(add_down(self.costs, prices[tails]), prices[heads])
        return Term(
            costs, self.credit + inner(prices, np.minimum(instance.limits, instance.trees.size))
        )

    def with_pairs(self, instance: Instance, prices: Multipliers) -> "Term":
        """Return the term with the conflicts dualised too."""
        active = nonnegative(shaped(prices, len(instance.conflicts))) > 0
        members = instance.conflicts[active].ravel()
        costs = add_at_down(self.costs, members, prices[active].repeat(2))
        return Term(costs, self.credit + total(prices))

    def with_budgets(self, instance: Instance, prices: Multipliers) -> "Term":
        """Return the term with the budgets dualised too."""
        costs, credit = self
        if np.any(nonnegative(shaped(prices, len(instance.budgets))) > _LARGEST_PRICE):
            raise Refuted("a budget's multiplier is too large to multiply by")
        for price, (amounts, limit) in zip(prices, instance.tightened_budgets(), strict=True):
            if price:
                costs = add_down(costs, np.nextafter(price * amounts, -np.inf) * (amounts != 0))
                credit += Fraction(price) * Fraction(limit)
        return Term(costs, credit)

    def with_rows(self, rows: CheckedRows | None, prices: Multipliers) -> "Term":
        """Return the term with these rows dualised too.

        A multiplier's sign picks its row's limit.
        """
        shaped(prices, len(rows.lower) if rows else 0)
        if rows is None:
            return self
        limits = np.where(prices > 0, rows.upper, rows.lower)[prices != 0]
        if np.isinf(limits).any() or np.any(np.abs(prices) > _LARGEST_PRICE):
            raise Refuted("a multiplier prices a limit that its row lacks, or is too large")
        owners, items, values = (each[prices[rows.owners] != 0] for each in rows[:3])
        products = prices[owners] * values
        products = np.where(np.abs(values) == 1, products, np.nextafter(products, -np.inf))
        credits = zip(prices[prices != 0].tolist(), limits.tolist(), strict=True)
        credit = sum(Fraction(price) * Fraction(limit) for price, limit in credits)
        return Term(add_at_down(self.costs, items, products), self.credit + credit)

    def value(self, instance: Instance) -> Exact:
        """Return the bound: the cheapest choice under the costs, less the credit."""
        return instance.cheapest(self.costs) - self.credit


def degree(instance: Instance, multipliers: Multipliers) -> Exact:
    """Compute the bound that these multipliers of the degree limits prove."""
    return degree_term(instance, multipliers).value(instance)


def degree_term(instance: Instance, multipliers: Multipliers) -> Term:
    """Return the prices under multipliers of the degree limits."""
    return _linear(instance).with_degrees(instance, multipliers)


def plain_rows(instance: Instance, multipliers: Multipliers) -> Exact:
    """Compute the bound that these multipliers of the instance's rows prove."""
    return rows_term(instance, multipliers).value(instance)


def rows_term(instance: Instance, multipliers: Multipliers) -> Term:
    """Return the prices under multipliers of the instance's rows."""
    return _linear(instance).with_rows(instance.rows, multipliers)


def capacity(instance: Instance, multipliers: Multipliers) -> Exact:
    """Compute the bound that these multipliers prove for a network with capacities."""
    return capacity_term(instance, multipliers).value(instance)


def capacity_term(instance: Instance, multipliers: Multipliers) -> Term:
    """Dualise a network's rows and cuts. The cuts are listed after the rows' multipliers."""
    if not (instance.loaded and instance.rows):
        raise Refuted("its multipliers do not fit: there are no capacities")
    of_rows, cuts = np.split(shaped(multipliers, multipliers.size), [len(instance.rows.lower)])
    term = rows_term(instance, of_rows)
    costs, credit = instance.loaded.with_cuts(term.costs, cuts)
    return Term(costs, term.credit + credit)


def conflicts(instance: Instance, multipliers: Multipliers) -> Exact:
    """Compute the bound that these multipliers of the conflicts prove."""
    return _linear(instance).with_pairs(instance, multipliers).value(instance)


def cuts(instance: Instance, multipliers: Multipliers) -> Exact:
    """Compute the bound that this table of rows and multipliers proves."""
    return table_term(instance, multipliers).value(instance)


def table_term(instance: Instance, multipliers: Multipliers) -> Term:
    """Dualise the rows of a table, after checking each.

    Each line is a multiplier, a limit and the members of a clique or an odd cycle.

    A line may also be a multiplier, −1 and a vertex, for its degree limit. With −2 it names a
    budget, and with −3 a model's row. `found_rows` reads the lines of −4 and −5.
    """
    if multipliers.ndim != 2 or multipliers.shape[1] < 3:
        raise Refuted("its multipliers do not fit: each line is a multiplier, a limit and members")
    table = shaped(multipliers, *multipliers.shape)
    nonnegative(table[~np.isin(table[:, 1], (-3, -5)), 0])
    degrees, budgets, rows = (table[table[:, 1] == mark] for mark in (-1, -2, -3))
    term = _with_cuts(instance, table[~np.isin(table[:, 1], (-1, -2, -3, -4, -5))])
    term = term.with_rows(
        instance.rows, _by_index(rows, len(instance.rows.lower) if instance.rows else 0)
    )
    if separated := found_rows(table, len(instance.weights)):
        if not instance.separate:
            raise Refuted("it takes rows on trust, and the problem has no separate")
        term = term.with_rows(*separated)
    if len(degrees):
        term = term.with_degrees(instance, _by_index(degrees, instance.trees.size))
    return term.with_budgets(instance, _by_index(budgets, len(instance.budgets)))


def _linear(instance: Instance) -> Term:
    """Return the instance's costs as a term, or refute the proof if it has pair costs."""
    if instance.pair_costs is not None:
        raise Refuted("its method takes no pair costs")
    return Term(instance.weights)


def _by_index(lines: Multipliers, size: int) -> Multipliers:
    """Add up the lines' multipliers for each constraint that they name."""
    if not np.isin(lines[:, 2], np.arange(size)).all():
        raise Refuted("a line names a degree limit, a budget or a row that the instance lacks")
    return np.bincount(lines[:, 2].astype(int), lines[:, 0], size).astype(float)


def _with_cuts(instance: Instance, table: Multipliers) -> Term:
    """Dualise a table's cliques and odd cycles, and refute any that is neither."""
    conflicts = instance.conflict_keys
    for number, (limit, *line) in enumerate(table[:, 1:].tolist()):
        members = [member for member in line if member != _PADDING]
        if not is_valid(conflicts, len(instance.weights), members, limit):
            raise Refuted(f"row {number} is not valid: it is no clique or odd cycle of conflicts")
    lines, places = np.nonzero(table[:, 2:] != _PADDING)
    members_at = table[lines, places + 2].astype(int)
    costs = add_at_down(_linear(instance).costs, members_at, table[lines, 0])
    return Term(costs, inner(table[:, 0], table[:, 1]))


def is_valid(conflicts: set[int], size: int, listed: Sequence[float], limit: float) -> bool:
    """Tell whether every set with no conflict holds at most `limit` of the listed items."""
    if not all(item % 1 == 0 and 0 <= item < size for item in listed):
        return False
    members = [int(item) for item in listed]
    if len(set(members)) < len(members) or limit % 1 or limit < 1:
        return False
    if limit == 1:
        return conflicts.issuperset(_keys(combinations(members, 2), size))
    around = zip(members, members[1:] + members[:1], strict=True)
    return len(members) == 2 * limit + 1 and conflicts.issuperset(_keys(around, size))


def _keys(pairs: Iterable[tuple[int, int]], size: int) -> list[int]:
    """Give each pair one number, which is the same in both its orders."""
    return [min(pair) * size + max(pair) for pair in pairs]


# The rest is the Gilmore–Lawler bound after cost has moved between pairs, and the stable sets.

LineOf = Callable[[int], PerVariable]


def rlt(instance: Instance, multipliers: Multipliers) -> Exact:
    """Compute the bound that these transfers between pairs of edges prove."""
    return rlt_term(instance, multipliers).value(instance)


def rlt_term(instance: Instance, multipliers: Multipliers) -> Term:
    """Price each variable after the transfers, which must be antisymmetric.

    The transfers are a matrix, or else a vector that the side rows' multipliers follow.
    """
    size = len(instance.weights)
    flat = multipliers.ndim == 1 and len(multipliers) >= size**2
    transfers = shaped(
        multipliers[: size**2].reshape(size, size) if flat else multipliers, size, size
    )
    if not np.array_equal(transfers, -transfers.T):
        raise Refuted("the multipliers are not antisymmetric")
    line = partial(_line, instance, lambda edge: transfers[edge].copy())
    term = Term(_prices(instance, line if flat else _shared_out(instance, line)))
    if flat:
        vertices = 0 if instance.limits is None else instance.trees.size
        ends = np.cumsum(
            [len(instance.rows.lower) if instance.rows else 0, vertices, len(instance.conflicts)]
        )
        rows, degrees, pairs, budgets = np.split(multipliers[size**2 :], ends)
        term = term.with_rows(instance.rows, rows)
        term = term.with_degrees(instance, degrees) if vertices else term
        term = term.with_pairs(instance, pairs).with_budgets(instance, budgets)
    return term


def ax92(instance: Instance, multipliers: Multipliers) -> Exact:
    """Evaluate Assad and Xu's bound, which is `op10` with μ = 0."""
    levels = shaped(multipliers, 1, len(instance.weights))
    return op10(instance, np.pad(levels, ((0, instance.trees.size), (0, 0))))


def op10(instance: Instance, multipliers: Multipliers) -> Exact:
    """Evaluate Öncan and Punnen's bound.

    The first row, u, prices Σ_e y_ef = k·x_f. Row μ_v prices Σ_{e∈δ(v)} y_ef ≥ x_f.
    """
    edges = instance.trees.edges
    levels = shaped(multipliers, 1 + instance.trees.size, len(instance.weights))[0]
    prices = nonnegative(multipliers[1:])

    def moved(edge: int) -> np.ndarray:
        tail, head = edges[edge]
        line = add_down(add_down(levels, -prices[tail]), -prices[head])
        credit = total(prices[:, edge]) - instance.count * Fraction(levels[edge])
        line[edge] = down(Fraction(line[edge]) + credit)
        return line

    return instance.cheapest(_prices(instance, partial(_line, instance, moved)))


def _line(instance: Instance, moved: LineOf, variable: int) -> PerVariable:
    """Return what each variable costs beside this one, with what was `moved` onto that line."""
    line = moved(variable)
    line[variable] = add_down(line[variable], instance.weights[variable])
    return line if instance.pair_costs is None else add_down(instance.pair_costs[variable], line)


def _shared_out(instance: Instance, line: LineOf) -> LineOf:
    """Share the forced variables' lines out among all, since every solution pays them."""
    forced = instance.forced
    if not forced.any():
        return line
    whole = reduce(add_down, map(line, np.flatnonzero(forced).tolist()))
    part = np.where(whole == 0, 0, np.nextafter(whole / instance.count, -np.inf))
    return lambda variable: part if forced[variable] else add_down(line(variable), part)


def _prices(instance: Instance, line: LineOf) -> PerVariable:
    """Return the cost of the cheapest solution through each variable."""
    conflict = instance.conflict_matrix()
    prices = np.full(len(conflict), np.inf)
    for variable in np.flatnonzero(instance.alive).tolist():
        costs = np.where(conflict[variable], np.inf, line(variable))
        prices[variable] = down(instance.cheapest(costs, through=variable))
    return prices


def ld(instance: Instance, multipliers: Multipliers, needed: Exact, seconds: float) -> Exact:
    """Add the cheapest tree under w − λ to the cheapest k-stab under λ."""
    costs = shaped(multipliers, len(instance.weights))
    tree = instance.cheapest(add_down(instance.weights, -costs))
    return tree + kstab(instance, costs, needed - tree, seconds)


def kstab(instance: Instance, costs: PerVariable, needed: Exact, seconds: float) -> Exact:
    """Bound the cheapest stable set, searching only as far as it takes to pass `needed`."""
    from subproblems.kstab import KStabOracle

    naive = total(np.sort(costs)[: instance.count])
    if naive >= needed:
        return naive
    oracle = KStabOracle(len(costs), instance.conflicts, instance.count)
    bound = oracle.solve(costs, time_limit=seconds, enough=-down(-needed)).bound
    return bound if math.isinf(bound) else max(naive, Fraction(bound))
