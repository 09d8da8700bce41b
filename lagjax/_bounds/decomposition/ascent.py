"""`ld` as published: dual ascent by Theorems 9 and 10, then an exact k-stab at every step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagjax._bounds.decomposition.both_sides import Decomposition
from lagjax._bounds.decomposition.boxstep import BoxStep
from lagjax._bounds.decomposition.stable_side import ORACLE_OPTIONS, stable_set_needs
from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import padded
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Anchor
from lagjax._bounds.so_far import Proof
from lagjax._problems import ConflictTree
from lagjax.rules import Volume
from subproblems.compilation import compiled
from subproblems.kstab import Oracle
from subproblems.spanning_tree import Graph, replacement_costs
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Multipliers

_replacement_costs = compiled(replacement_costs)
_STEPS_PER_EDGE = 10


class Move(NamedTuple):
    """Adding `change` to this edge's multiplier raises z by its size."""

    edge: int
    change: float


def ascent_moves(
    problem: ConflictTree,
    graph: Graph,
    oracle: Oracle,
    multipliers: Multipliers,
    stable: Indices,
    budget: Budget,
) -> Iterator[Move]:
    """The maximal ascent directions at `multipliers`, where `stable` is a cheapest k-stab.

    An infeasible probe fixes the edge on its side, so the other side alone limits the step. If
    both are infeasible, so is the problem, and the change is infinite.
    """
    costs = problem.weights - multipliers
    size = len(graph.tails) - 1
    tree = problem._cheapest(costs)
    edges = np.setxor1d(tree, stable)
    in_tree = np.isin(np.arange(size), tree)
    asked = padded(edges.astype(np.int32), 2 * graph.vertex_capacity)
    rises = _replacement_costs(graph, padded(costs, size), in_tree, asked)
    least = math.fsum(multipliers[stable])
    tolerance = 1e-9 * np.abs(multipliers[stable]).sum()
    for edge, rise in zip(edges.tolist(), rises.tolist(), strict=False):
        if rise > tolerance and budget.left:
            if in_tree[edge]:
                probe = oracle.solve(multipliers, time_limit=budget, forced=[edge])
            else:
                probe = oracle.solve(multipliers, time_limit=budget, forbidden=[edge])
            # Only the probe's dual bound gives a safe step.
            step = min(rise, probe.bound - least)
            if step > tolerance:
                yield Move(edge, -step if in_tree[edge] else step)


class PublishedDecomposition(Decomposition):
    default_rule = Volume(alpha=0.1, least_alpha=1e-4, alpha_interval=50, yellows=4, gap=0.01)
    pool_size = 1

    def __init__(
        self, problem: ConflictTree, dtype: np.dtype | None, ascent: str, **oracle: str
    ) -> None:
        super().__init__(problem, dtype, **oracle)
        self.steepest = ascent == "steepest"

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        """As in the paper, the ascent starts at w/2 and may take half the time."""
        problem = self.problem
        graph = self.relaxation().graph
        share = budget.share(0.5)
        multipliers = problem.weights / 2 if warm_start is None else self._converted(warm_start)
        found = self._solve(multipliers, budget)
        for _ in range(_STEPS_PER_EDGE * problem.num_edges):
            if not (found.finished and found.sets and self.proof.bound <= self.ceiling):
                break
            moves = ascent_moves(problem, graph, self._oracle, multipliers, found.sets[0], share)
            steepest = self.steepest and max(moves, key=lambda m: abs(m.change), default=None)
            if not (move := steepest or next(moves, None)):
                break
            enough = 2 * (self.ceiling - self.proof.bound) + self.units.scale
            multipliers = multipliers.copy()
            multipliers[move.edge] += np.clip(move.change, -enough, enough)
            found = self._solve(multipliers, budget)
        self.centre = multipliers
        self._keep_cheapest(multipliers)
        return multipliers

    def next_revision(self, iteration: int) -> float:
        return iteration + 1

    def prove(self, snapshot: Snapshot) -> Proof:
        if not (snapshot.last or snapshot.converged or self.exhausted):
            self._solve(current := self.decode(snapshot.multipliers), snapshot.budget)
            self._keep_cheapest(current)
        return self.proof

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        return not snapshot.converged and Anchor(snapshot.best_multipliers, snapshot.best_value)

    def _keep_cheapest(self, multipliers: Multipliers) -> None:
        self.sets = self.sets[np.argsort(self.sets @ multipliers)[:1]]
        self._lay_out(self.sets, math.inf)


def decomposition(
    problem: ConflictTree,
    dtype: np.dtype | None,
    ascent: str = "none",
    calls: str = "whole",
    **oracle: str,
) -> Decomposition:
    if ascent == "none":
        return BoxStep(problem, dtype, calls, **oracle)
    return PublishedDecomposition(problem, dtype, ascent, **oracle)


def _needs(problem: ConflictTree) -> Needs:
    """Annealing fills its pool before the first iteration."""
    return stable_set_needs(problem).plus(Needs.measured(4e-8 * problem.num_edges**2, 0, 0))


LD = Method(
    name="ld",
    build=decomposition,
    needs=_needs,
    options={
        "ascent": ("none", "first", "steepest"),
        "calls": ("whole", "short"),
        **ORACLE_OPTIONS,
    },
    most=5000,
    checker="ld",
    fallback="cuts",
)
