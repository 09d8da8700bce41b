"""`ld` with few exact calls: a box-step method on a pool of k-stabs.

In each round the rule maximises the pool's estimate of z in a box around the centre. Annealing
then looks for k-stabs that the pool missed there, and the centre moves if the gain survives. Now
and then the exact oracle certifies the centre, and adds the sets it finds.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from lagjax._bounds.decomposition.both_sides import Decomposition
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.linear import row_table
from lagjax._bounds.parts import Anchor
from lagjax._bounds.so_far import Proof
from lagjax._problems import ConflictTree
from lagjax._util.rounding import sum_down
from subproblems.host_trees import entry_costs
from subproblems.kstab.annealing import Annealer
from subproblems.support.clock import Budget
from subproblems.support.shapes import Multipliers, PerEdge

_ROUND = 100  # iterations
_FIRST_RADIUS = 0.05
_LEAST_RADIUS = 1e-4  # in typical differences between costs
_HEATS = 0.03, 0.06, 0.1, 0.2
_SWEEPS = 60
_NODES_PER_ROUND = 40  # about equal work, so that each oracle gets half of it
_SHORT_CALL = 0.2  # of the time; with short calls, the run ends at one that takes longer
_TOLERANCE = 1e-5


class BoxStep(Decomposition):
    prelude = "cuts"
    pool_size = 256

    def __init__(
        self, problem: ConflictTree, dtype: np.dtype | None, calls: str = "whole", **oracle: str
    ) -> None:
        super().__init__(problem, dtype, **oracle)
        self.short_calls = calls == "short"
        self.typical = self.units.scale
        self.radius = _FIRST_RADIUS * self.typical
        self.rounds_to_proof = 10.0

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        weights = self.problem.weights
        self.centre = self._lifted(weights if warm_start is None else self._converted(warm_start))
        self._offer(self.centre, sum_down(np.sort(self.centre)[: self.problem._count]))
        self.longest_call = _SHORT_CALL * budget.left if self.short_calls else math.inf
        self.deadline = 0.9 * budget.left
        if warm_start is not None and warm_start.ndim == 1:
            self._solve(warm_start, budget)  # so that the run never ends below its start
        # With many conflicts, z(w) passes the bound of the rows, and is much easier to prove.
        self._anneal(weights, 10 * _SWEEPS, 0)
        table = warm_start if len(self.sets) and getattr(warm_start, "ndim", 0) == 2 else None
        if table is not None and self._estimate(weights) > row_table.certify(self.problem, table):
            self.centre = weights
        self.first = self.centre
        self._anneal(self.centre, 10 * _SWEEPS, 1)
        if not len(self.sets) or self.centre is weights:
            self._certify(budget)
        self._recentre()
        return self.centre

    def next_revision(self, iteration: int) -> float:
        return iteration + (1 if self.exhausted else _ROUND)

    def prove(self, snapshot: Snapshot) -> Proof:
        if self.exhausted:
            return self.proof
        self._step(self._lifted(self.decode(snapshot.best_multipliers)), snapshot.iteration)
        self.rounds_to_proof -= 1
        settled = self.radius < _LEAST_RADIUS * self.typical
        budget = snapshot.budget
        due = self.rounds_to_proof <= 0 or budget.left < self.deadline or snapshot.last or settled
        if due and (budget.left or not self.solved):
            if (estimate := self._estimate(self.centre)) > self.proof.bound + self._slack():
                self._certify(budget)
            if settled:
                self.exhausted |= estimate <= self.proof.bound + self._slack()
                self.radius *= 10
        return self.proof

    def revise(self, snapshot: Snapshot) -> Anchor:
        self._recentre()
        return Anchor(self.encode(self.centre), -math.inf, restart=True)

    def _step(self, candidate: Multipliers, seed: int) -> None:
        """Move the centre if `candidate` is still better, and fit the box to how it fared."""
        promised = self._estimate(candidate) - self._estimate(self.centre)
        self._anneal(candidate, _SWEEPS, seed)
        gained = self._estimate(candidate) - self._estimate(self.centre)
        if gained > 0:
            self.centre = candidate
        if promised <= self._slack() / 10:
            self.radius *= 0.6
        elif gained > 0.5 * promised:
            self.radius *= 1.3
        elif gained < 0:
            self.radius *= 0.95

    def _certify(self, budget: Budget) -> None:
        found = self._solve(self.centre, budget.share(1, self.longest_call))
        self.rounds_to_proof = 5 + found.nodes / _NODES_PER_ROUND
        self.deadline = 0.6 * budget.left
        if self.proof.multipliers is not None and found.finished:
            best = max((self.centre, self.proof.multipliers, self.first), key=self._estimate)
            self.centre, self.radius = best, self.radius * (1 if best is self.centre else 0.5)

    def _recentre(self) -> None:
        """The loop counts in radii, and starts at n − 1 as for the other methods."""
        self.sets = self.sets[
            np.argsort(self.sets @ self.centre, kind="stable")[: 4 * self.pool_size]
        ]
        value = self._estimate(self.centre) if len(self.sets) else 0.0
        offset = value - self.radius * self.problem._count
        self.units = replace(self.units, scale=self.radius, offset=offset)
        self._lay_out(self.sets[: self.pool_size], 1)

    def _slack(self) -> float:
        return _TOLERANCE * self.typical * self.problem._count

    def _estimate(self, multipliers: Multipliers) -> float:
        costs = self.problem.weights - multipliers
        return costs[self.problem._cheapest(costs)].sum() + (self.sets @ multipliers).min()

    def _lifted(self, multipliers: Multipliers) -> np.ndarray:
        """Move each edge's reduced cost from the tree to the k-stab, which can only raise z."""
        problem = self.problem
        costs = self.problem.weights - multipliers
        entry = entry_costs(problem.num_vertices, problem.edges, costs, problem._cheapest(costs))
        return multipliers + np.maximum(entry, 0)

    def _anneal(self, costs: PerEdge, sweeps: int, seed: int) -> None:
        starts = np.zeros((len(_HEATS), len(costs)), bool)
        if len(self.sets):
            ranks = np.random.default_rng(seed).integers(np.array([1, 4, 16, 64]))
            starts = self.sets[np.argsort(self.sets @ costs)[ranks % len(self.sets)]]
        sweeps = self._annealer.affordable_sweeps(sweeps)
        self._remember(self._annealer.run(costs, starts, sweeps, _HEATS, seed))

    @cached_property
    def _annealer(self) -> Annealer:
        problem = self.problem
        return Annealer(problem._conflicts.matrix(), problem._count)
