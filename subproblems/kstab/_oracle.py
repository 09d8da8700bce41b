"""Solve k-stab exactly: by a polynomial algorithm where one applies, and else on SCIP."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from subproblems.kstab._easy import Solver, recognise
from subproblems.kstab.cliques import covering_cliques
from subproblems.kstab.odd_cycles import violated_odd_cycles
from subproblems.scip.grid import Grid
from subproblems.scip.rows import VIOLATION, Row, near_orthogonal
from subproblems.support.bitsets import adjacency_matrix, from_lines, members, union
from subproblems.support.clock import Deadline, OutOfTime, as_deadline
from subproblems.support.exact import as_integers, float_down
from subproblems.support.host_arguments import exact_floats, indices
from subproblems.support.shapes import Indices, Mask, PerEdge, PerPair, Vector

if TYPE_CHECKING:
    from subproblems.scip.model import BinaryProgram

# A set is unsuitable if it has too many neighbours to lie in a k-stab (Samer's thesis, chapter 4,
# §2.1 and §2.2).

_LEVELS = 2**20


def degree_test(adjacency: PerPair, k: int) -> np.ndarray:
    """Mark the vertices that Proposition 3 excludes, applied until it excludes no more."""
    alive = np.ones(len(adjacency), bool)
    degrees = np.count_nonzero(adjacency, axis=1)
    while (crowded := alive & (degrees > alive.sum() - k)).any():
        alive &= ~crowded
        degrees -= np.count_nonzero(adjacency[crowded], axis=0)
    return ~alive


def greedy_unsuitable(neighbours: Sequence[int], k: int, point: PerEdge) -> list[Row]:
    """Find violated inequalities of Theorem 4 greedily.

    Each set grows by the vertex with the most new neighbours per unit of 1 − x.
    """
    prices = np.maximum(1 - point, 1e-9).tolist()
    rows = []
    support = np.flatnonzero(point > VIOLATION).tolist()
    for first in sorted(support, key=prices.__getitem__)[:10]:
        chosen = [first]
        near = neighbours[first]
        spent = prices[first]
        while near.bit_count() <= len(neighbours) - k and len(chosen) < k - 1:
            rates = {
                vertex: (neighbours[vertex] & ~near).bit_count() / prices[vertex]
                for vertex in support
                if spent + prices[vertex] < 1 and not near >> vertex & 1 and vertex not in chosen
            }
            if not rates:
                break
            chosen.append(vertex := max(rates, key=rates.__getitem__))
            near = near | neighbours[vertex]
            spent = spent + prices[vertex]
        rows += _minimal_row(neighbours, k, chosen, point)
    return list(dict.fromkeys(rows))


def exact_unsuitable(
    neighbours: Sequence[int], k: int, point: PerEdge, deadline: Deadline
) -> list[Row]:
    """Find violated inequalities of Theorem 4 by the integer program (10)–(16).

    Its variables z mark the set, and w the set's neighbours.
    """
    from subproblems.scip.model import BinaryProgram

    size = len(neighbours)
    program = BinaryProgram(2 * size)
    everyone = tuple(range(size))
    rows = [Row(everyone, k - 1), Row(tuple(range(size, 2 * size)), k - size - 1, (-1,) * size)]
    for vertex in everyone:
        near = tuple(members(neighbours[vertex]))
        rows.append(Row((size + vertex, *near), 0, (1, *(-1,) * len(near))))
        rows += [Row((vertex, other), 1) for other in near if other < vertex]
    program.add_rows(rows)
    prices = np.floor(_LEVELS * (1 - point))
    program.add_rows([Row(everyone, _LEVELS - 1, tuple(prices.astype(int).tolist()))])
    idle = np.flatnonzero(point <= VIOLATION).tolist()
    solutions = program.solve(np.append(prices, np.zeros(size)), deadline, forbidden=idle).solutions
    sets = (solution[solution < size].tolist() for solution in solutions)
    return list(dict.fromkeys(r for each in sets for r in _minimal_row(neighbours, k, each, point)))


def _minimal_row(neighbours: Sequence[int], k: int, chosen: list[int], point: PerEdge) -> list[Row]:
    """Return the row of a minimal part of `chosen` (Proposition 6), if valid and violated."""

    def unsuitable(vertices: list[int]) -> bool:
        return union(neighbours, vertices).bit_count() > len(neighbours) - k

    if not unsuitable(chosen):
        return []
    for vertex in sorted(chosen, key=point.__getitem__):
        if unsuitable(rest := [other for other in chosen if other != vertex]):
            chosen = rest
    row = Row(tuple(sorted(chosen)), len(chosen) - 1)
    return [row] if chosen and row.violation(point) > VIOLATION else []


# The oracle follows.

CUTS = "none", "odd-cycles", "unsuitable", "unsuitable-exact"
BRANCHINGS = "variable", "balas-yu"
_ORTHOGONAL = 0.01  # LD-davol uses this cosine.


class StableSets(NamedTuple):
    """The result holds what `KStabOracle.solve` found.

    It has a lower `bound`, the `sets` found, whether the search `finished`, and its `nodes`.

    >>> found = Oracle(3, [(0, 1)], k=2).solve([1, 2, 4])
    >>> found.bound, found.finished
    (5.0, True)
    """

    bound: float  # It is valid even if the search was stopped, and infinite if there is no k-stab.
    sets: list[np.ndarray]  # The cheapest k-stab comes first.
    finished: bool
    nodes: int = 0


class KStabOracle:
    """An oracle finds the cheapest k-stabs of one graph as costs change, on one SCIP model.

    Args:
        num_vertices: n.
        edges: m×2, with vertices counted from 0.
        k: the size of the stable sets.
        cuts: one of `CUTS`, separated at the root on top of the clique rows.
        branching: one of `BRANCHINGS`.
        easy: whether to try the polynomial algorithms before SCIP.

    >>> found = Oracle(3, [(0, 1)], k=2).solve([1, 2, 4])
    >>> found.sets[0].tolist()
    [0, 2]
    """

    def __init__(
        self,
        num_vertices: int,
        edges: ArrayLike,
        k: int,
        *,
        cuts: str = "none",
        branching: str = "variable",
        easy: bool = True,
    ) -> None:
        if cuts not in CUTS or branching not in BRANCHINGS:
            raise ValueError(f"choose cuts from {CUTS} and branching from {BRANCHINGS}")
        pairs = indices("vertices", edges, num_vertices).reshape(-1, 2)
        if np.any(pairs[:, 0] == pairs[:, 1]):
            raise ValueError("the graph must have no loops")
        self.k = int(indices("k", k, math.inf))
        self._cuts = cuts
        self._branching = branching
        self._adjacency = adjacency_matrix(num_vertices, pairs)
        self._neighbours = from_lines(self._adjacency)
        self._excluded = degree_test(self._adjacency, self.k)
        self._unrecognised = easy and num_vertices > 0
        self._easy: tuple[str, Solver] | None = None
        self._program: BinaryProgram | None = None

    @property
    def graph_class(self) -> str | None:
        """Name the graph's easy class: "cograph", "chordal" or "line", or else None."""
        self._recognise(Deadline())
        return self._easy[0] if self._easy else None

    def solve(
        self,
        costs: ArrayLike,
        forced: Sequence[int] = (),
        forbidden: Sequence[int] = (),
        *,
        time_limit: float | Deadline = math.inf,
        starts: Iterable[np.ndarray] = (),
        enough: float = math.inf,
    ) -> StableSets:
        """Find the cheapest k-stab.

        Args:
            costs: one for each vertex. On SCIP they are rounded to 22 bits of their range, and the
                bound allows for that.
            forced, forbidden: the vertices that it must and must not have.
            time_limit: seconds.
            starts: known k-stabs.
            enough: the search may stop once its bound is above this.

        Returns:
            A lower bound, and the sets found.

        >>> Oracle(3, [(0, 1)], k=2).solve([1, 2, 4], forced=[1]).bound
        6.0
        """
        deadline = as_deadline(time_limit)
        size = len(self._adjacency)
        values = exact_floats("costs", costs, size)
        taken = np.unique(indices("forced", forced, size))
        banned = self._excluded | self._adjacency[taken].any(axis=0)
        banned[indices("forbidden", forbidden, size)] = True
        if banned[taken].any() or not len(taken) <= self.k <= np.sum(~banned):
            return StableSets(math.inf, [], True)
        if not np.isfinite(values[~banned]).all():
            raise ValueError("costs must be finite; to leave a vertex out, forbid it")
        values = np.where(banned, values[~banned].max(initial=-math.inf) if self.k else 0, values)
        # A polynomial algorithm gives nothing until it ends, so half the time is kept for SCIP.
        with suppress(OutOfTime):
            half = deadline.share(0.5)
            self._recognise(half)
            if self._easy or len(taken) == self.k:
                return self._solve_easy(values, taken, banned, half)
        with suppress(OutOfTime):
            return self._solve_hard(values, taken, banned, deadline, starts, enough)
        naive = sum(map(Fraction, np.sort(values[~banned])[: self.k].tolist()))
        return StableSets(float_down(Fraction(naive)), [], False)

    def _recognise(self, deadline: Deadline) -> None:
        """Look for an easy class that the graph belongs to, unless that has been done."""
        if self._unrecognised:
            self._easy = recognise(self._adjacency, self._neighbours, deadline)
            self._unrecognised = False

    def _solve_easy(
        self, values: Vector, taken: Indices, banned: Mask, deadline: Deadline
    ) -> StableSets:
        """Solve exactly, in integers, by the algorithm for the graph's easy class."""
        exact, denominator = as_integers(values)
        costs = [None if out else cost for cost, out in zip(exact, banned, strict=True)]
        for vertex in taken.tolist():
            costs[vertex] = None
        rest = self.k - len(taken)
        bits = self._easy[1](costs, rest, deadline) if self._easy and rest else 0
        if bits is None:
            return StableSets(math.inf, [], True)
        chosen = sorted([*taken.tolist(), *members(bits)])
        cost = Fraction(sum(exact[vertex] for vertex in chosen), denominator)
        return StableSets(float_down(cost), [np.array(chosen, int)], True)

    def _solve_hard(
        self,
        values: Vector,
        taken: Indices,
        banned: Mask,
        deadline: Deadline,
        starts: Iterable[np.ndarray],
        enough: float,
    ) -> StableSets:
        """Solve with SCIP on costs rounded to a grid, and convert its bound back safely."""
        if self._program is None:
            options = self._cuts, self._branching
            self._program = stable_set_program(self._adjacency, self.k, *options, deadline)
        grid = Grid.fit(values, self.k)
        outcome = self._program.solve(
            grid.levels,
            deadline,
            forced=taken.tolist(),
            forbidden=np.flatnonzero(banned).tolist(),
            starts=starts,
            enough=grid.level_above(enough),
        )
        naive = np.sort(grid.levels[~banned])[: self.k].sum()
        bound = grid.bound(max(outcome.bound, naive))
        sets = sorted(outcome.solutions, key=lambda chosen: math.fsum(values[chosen]))
        return StableSets(bound, sets, outcome.finished, outcome.nodes)


def stable_set_program(
    adjacency: PerPair, k: int, cuts: str, branching: str, budget: Deadline
) -> BinaryProgram:
    """Build the integer program that takes k vertices, and at most one of each clique.

    Args:
        adjacency: n×n booleans.
        k: the size of the stable sets.
        cuts, branching: as for `KStabOracle`.
        budget: for finding the cliques.

    Returns:
        The model, with no objective yet.

    >>> from subproblems.support.clock import Deadline
    >>> program = stable_set_program(np.zeros((3, 3), bool), 2, "none", "variable", Deadline())
    >>> len(program.variables)
    3
    """
    from subproblems.scip.model import BinaryProgram

    program = BinaryProgram(len(adjacency))
    neighbours = from_lines(adjacency)
    program.add_rows([Row(tuple(range(len(adjacency))), k)], equal=True)
    program.add_rows(budget.timely(covering_cliques(neighbours, budget)))
    owner = weakref.proxy(program)

    def odd_cycles(point: PerEdge) -> list[Row]:
        return near_orthogonal(violated_odd_cycles(adjacency, point), point, _ORTHOGONAL)

    def unsuitable(point: PerEdge) -> list[Row]:
        if cuts == "unsuitable":
            return greedy_unsuitable(neighbours, k, point)
        return exact_unsuitable(
            neighbours, k, point, replace(owner.deadline.share(0.1), steps=1000)
        )

    if cuts != "none":
        program.add_cuts("python", odd_cycles if cuts == "odd-cycles" else unsuitable)
    if branching == "balas-yu":
        from subproblems.kstab._balas_yu import BalasYu

        rule = BalasYu(program, neighbours, k)
        program.model.includeBranchrule(rule, "balas-yu", "", 10**6, -1, 1)
    return program
