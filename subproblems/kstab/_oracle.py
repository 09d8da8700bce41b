"""The exact oracle: a polynomial algorithm where one applies, and else branch-and-cut on SCIP."""

import math
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from subproblems._bitsets import adjacency_matrix, from_rows, members
from subproblems._clock import Budget
from subproblems._exact import as_integers, float_down
from subproblems._scip.grid import Grid
from subproblems._scip.rows import Row, near_orthogonal
from subproblems.kstab._cliques import covering_cliques
from subproblems.kstab._easy import recognise
from subproblems.kstab._odd_cycles import violated_odd_cycles
from subproblems.kstab._unsuitable import degree_test, exact_unsuitable, greedy_unsuitable

CUTS = "none", "odd-cycles", "unsuitable", "unsuitable-exact"
BRANCHINGS = "variable", "balas-yu"
_ORTHOGONAL = 0.01  # as in LD-davol


class StableSets(NamedTuple):
    bound: float  # valid even if the search was stopped; infinite if there is no k-stab
    sets: list[np.ndarray]  # the k-stabs found, cheapest first
    finished: bool
    nodes: int = 0


class Oracle:
    """Cheapest k-stabs of one graph under changing costs. It keeps one SCIP model.

    `cuts` are separated at the root, on top of the clique rows. `easy=False` always uses SCIP.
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
        self.k, self._cuts, self._branching = k, cuts, branching
        self._adjacency = adjacency_matrix(num_vertices, np.asarray(edges, int).reshape(-1, 2))
        self._neighbours = from_rows(self._adjacency)
        self._excluded = degree_test(self._adjacency, k)
        found = recognise(self._adjacency, self._neighbours) if easy and num_vertices else None
        self.graph_class = found[0] if found else None
        self._solver = found[1] if found else None

    def solve(
        self,
        costs: ArrayLike,
        forced: Sequence[int] = (),
        forbidden: Sequence[int] = (),
        *,
        time_limit: float | Budget = math.inf,
        starts: Iterable[np.ndarray] = (),
        enough: float = math.inf,
    ) -> StableSets:
        """The cheapest k-stab with all `forced` vertices and no `forbidden` one.

        The search may stop once its bound is above `enough`.
        On SCIP, costs are rounded to 22 bits of their range, and the bound allows for that.
        """
        budget = time_limit if isinstance(time_limit, Budget) else Budget(time_limit)
        values, taken = np.asarray(costs, float), np.unique(np.array(forced, int))
        banned = self._excluded | self._adjacency[taken].any(axis=0)
        banned[list(forbidden)] = True
        if banned[taken].any() or not len(taken) <= self.k <= np.sum(~banned):
            return StableSets(math.inf, [], True)
        if self._solver or len(taken) == self.k:
            return self._solve_easy(values, taken, banned)
        grid = Grid.fit(np.where(banned, values[~banned].max(), values), self.k)
        fixed: Any = {"forced": taken.tolist(), "forbidden": np.flatnonzero(banned).tolist()}
        outcome = self._program.solve(
            grid.levels, budget, starts=starts, enough=grid.level_above(enough), **fixed
        )
        naive = np.sort(grid.levels[~banned])[: self.k].sum()
        sets = sorted(outcome.solutions, key=lambda chosen: math.fsum(values[chosen]))
        return StableSets(grid.bound(max(outcome.bound, naive)), sets, *outcome[2:])

    def _solve_easy(self, values: np.ndarray, taken: np.ndarray, banned: np.ndarray) -> StableSets:
        exact, denominator = as_integers(values)
        banned[taken] = True
        costs = [None if out else cost for cost, out in zip(exact, banned, strict=True)]
        rest = self.k - len(taken)
        if (bits := self._solver(costs, rest) if self._solver and rest else 0) is None:
            return StableSets(math.inf, [], True)
        chosen = sorted([*taken.tolist(), *members(bits)])
        cost = Fraction(sum(exact[vertex] for vertex in chosen), denominator)
        return StableSets(float_down(cost), [np.array(chosen, int)], True)

    @cached_property
    def _program(self) -> Any:
        return stable_set_program(self._adjacency, self.k, self._cuts, self._branching)


def stable_set_program(adjacency: np.ndarray, k: int, cuts: str, branching: str) -> Any:
    """The model: k vertices, and at most one of each clique."""
    from subproblems._scip.model import BinaryProgram

    program, neighbours = BinaryProgram(len(adjacency)), from_rows(adjacency)
    program.add_rows([Row(tuple(range(len(adjacency))), k)], equal=True)
    program.add_rows(covering_cliques(neighbours))
    owner = weakref.proxy(program)

    def odd_cycles(point: np.ndarray) -> list[Row]:
        return near_orthogonal(violated_odd_cycles(adjacency, point), point, _ORTHOGONAL)

    def unsuitable(point: np.ndarray) -> list[Row]:
        if cuts == "unsuitable":
            return greedy_unsuitable(neighbours, k, point)
        return exact_unsuitable(neighbours, k, point, replace(owner.budget.share(0.1), steps=1000))

    if cuts != "none":
        program.add_cuts("python", odd_cycles if cuts == "odd-cycles" else unsuitable)
    if branching == "balas-yu":
        from subproblems.kstab._balas_yu import BalasYu

        rule = BalasYu(program, neighbours, k)
        program.model.includeBranchrule(rule, "balas-yu", "", 10**6, -1, 1)
    return program
