"""What a run has proved. Every number in a result passes through here."""

import dataclasses
import math
from typing import Any

import numpy as np

from lagjax._relaxations.formulation import Formulation, Proof
from lagjax._result import Result, Status
from lagjax._verdict import INFEASIBLE, verdict
from subproblems._clock import Stopwatch


class Record:
    """The best certified bound and tree of a run, its history and its time."""

    def __init__(self, formulation: Formulation, draft: Result) -> None:
        self.formulation, self.draft = formulation, draft
        self.lower_bound, self.upper_bound = -math.inf, math.inf
        self.multipliers: np.ndarray | None = None
        self.prices: Any = None
        self.tree: np.ndarray | None = None
        self.last_was_best = False
        self.estimate = -math.inf  # the loop's latest best value, which is not certified
        self.seconds, self.compile_seconds = draft.seconds, draft.compile_seconds
        self._history: list[np.ndarray] = []
        self._estimates: list[np.ndarray] = []

    @property
    def times(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "compile_seconds": self.compile_seconds}

    def charge(self, watch: Stopwatch) -> None:
        seconds, compiling = watch.read()
        self.seconds += seconds
        self.compile_seconds += compiling

    def offer_estimates(self, values: np.ndarray) -> None:
        """The loop's best value after each iteration of a chunk."""
        self._estimates.append(self.formulation.units.from_loop(values))
        self.estimate = float(self._estimates[-1][-1]) if len(values) else self.estimate

    def offer_proof(self, proof: Proof | None) -> None:
        if proof is None:
            return
        self.last_was_best = proof.bound > self.lower_bound
        if self.last_was_best:
            self.lower_bound, self.multipliers = proof.bound, proof.multipliers
            self.prices = proof.prices
        self.offer_solution(proof.solution)
        self._history += [np.minimum(values, self.lower_bound) for values in self._estimates]
        self._estimates = []

    def offer_solution(self, tree: np.ndarray | None) -> None:
        if tree is not None and (cost := self.formulation.problem.cost(tree)) < self.upper_bound:
            self.upper_bound, self.tree = cost, tree

    def verdict(self) -> Status | None:
        """What the bounds prove, if anything."""
        return verdict(self.formulation.problem, self.lower_bound, self.upper_bound)

    def result(
        self,
        status: Status,
        iterations: int,
        primal: np.ndarray | None = None,
        message: str | None = None,
    ) -> Result:
        history = np.maximum.accumulate(np.concatenate([np.empty(0), *self._history]))
        history[-1:] = self.lower_bound
        if status == "infeasible":
            message = INFEASIBLE
        bounded = status != "infeasible" and math.isfinite(self.lower_bound)
        return dataclasses.replace(
            self.draft,
            status=status,
            message=message,
            lower_bound=self.lower_bound if bounded else None,
            upper_bound=None if self.tree is None else self.upper_bound,
            iterations=iterations,
            multipliers=self.multipliers,
            primal=primal,
            history=history,
            _prices=self.prices,
            _chosen=self.tree,
            **self.times,
        )
