"""The three phases of Samer and Urrutia (2015), §2: bridges, single probing and pair probing."""

from typing import TypeGuard

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._presolve.probing import Cut, Prober, telling_pairs
from lagjax._presolve.reduction import Reduction, reduction_by
from lagjax._problems import ConflictTree, Problem
from lagjax._problems.constraints import Conflicts, Spanning
from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.instance import whole
from lagjax._proofs.referee.replay import replay
from lagjax._util.errors import InputError
from subproblems.support.bitsets import to_rows
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Matrix, Pairs

MOST_EDGES = 6000  # it holds matrices over all pairs of edges
_BLOCK = 2**15  # pairs probed at once
_MOST_EXACT_PAIRS = 2000
_MOST_BLOCKS = 40  # a limit on the work that does not depend on the machine


def reduce(problem: ConflictTree, budget: Budget) -> Reduction:
    """Whatever it has proved when the budget ends is kept."""
    if problem.num_edges > MOST_EDGES or not len(problem.conflicts):
        return reduction_by(problem, np.empty((0, 2), int), identity=True)
    state = _State(problem, budget)
    state.run()
    return reduction_by(problem, np.array(state.steps, int).reshape(-1, 2))


def presolve_needs(problem: ConflictTree) -> Needs:
    size = problem.num_edges
    probes = min(size**2 / 2, _BLOCK)
    memory = 20 * size**2 + 2 * probes * size + 200 * len(problem.conflicts)
    return Needs.measured(2e-8 * size**2, 0, memory)


def is_reducible(problem: Problem) -> TypeGuard[ConflictTree]:
    """Probing is for a spanning tree with conflicts and linear costs."""
    return problem._has_only(Spanning, Conflicts) and problem._pair_costs is None


def checked_steps(problem: ConflictTree, steps: Pairs) -> np.ndarray:
    """Steps from a file, once they are shown to hold."""
    try:
        replay(whole(problem), steps)
    except Refuted as error:
        raise InputError(f"the warm start's preprocessing is wrong: {error}") from None
    return steps


class _State:
    """`steps` lists the failed probes in order: (e, f) for a pair, and (e, e) for one edge."""

    def __init__(self, problem: ConflictTree, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.adjacency = problem._conflicts.matrix()
        self.alive = np.ones(problem.num_edges, bool)
        self.steps: list[list[int]] = []
        self.blocks = 0

    def run(self) -> None:
        while self.budget.left:
            problem = self.problem
            prober = Prober(problem.num_vertices, problem.edges, self.alive, self.adjacency)
            if (forced := prober.closure([])) is None:
                return
            if (excluded := self.adjacency[forced].any(axis=0) & self.alive).any():
                self.alive = self.alive & ~excluded
                continue
            free = np.flatnonzero(self.alive & ~forced)
            if not self.adjacency[free][:, free].any():
                return
            cuts = prober.small_cuts(forced)
            failed, left = prober.propagate(cuts, free[:, None])
            if not (
                self._remove(free[failed])
                or self._probe_exactly(prober, free[prober.doubtful(left, len(free))])
                or self._probe_pairs(prober, cuts, free, to_rows(left, len(free)))
            ):
                return

    def _remove(self, edges: Indices) -> bool:
        self.steps += [[edge, edge] for edge in edges.tolist()]
        self.alive = self.alive.copy()
        self.alive[edges] = False
        return len(edges) > 0

    def _probe_exactly(self, prober: Prober, edges: Indices) -> bool:
        failed = [e for e in edges.tolist() if self.budget.left and prober.closure([e]) is None]
        return self._remove(np.array(failed, int))

    def _probe_pairs(self, prober: Prober, cuts: list[Cut], free: Indices, left: Matrix) -> bool:
        """All pairs see the small cuts. On a small graph they see every bridge too."""
        open_pairs = np.triu(~self.adjacency[free][:, free], 1)
        # One edge may exclude the other through a bridge that it forces.
        telling = telling_pairs(cuts, left) | ~left[free] | ~left[free].T
        pairs = free[np.argwhere(open_pairs & telling)]
        before = len(self.steps)
        for start in range(0, len(pairs), _BLOCK):
            if self.blocks >= _MOST_BLOCKS or not self.budget.left:
                break
            block = pairs[start : start + _BLOCK]
            self.blocks = self.blocks + 1
            self._add_conflicts(block[prober.propagate(cuts, block)[0]])
        if len(self.steps) == before and open_pairs.sum() <= _MOST_EXACT_PAIRS:
            pairs = free[np.argwhere(open_pairs)]
            self._add_conflicts(pairs[[prober.closure(pair) is None for pair in pairs.tolist()]])
        return len(self.steps) > before

    def _add_conflicts(self, pairs: Pairs) -> None:
        self.steps += pairs.tolist()
        self.adjacency[pairs[:, 0], pairs[:, 1]] = self.adjacency[pairs[:, 1], pairs[:, 0]] = True
