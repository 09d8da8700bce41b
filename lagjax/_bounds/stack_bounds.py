"""Hold the bounds so far of a whole stack as arrays, and build a member's `Bounds` on demand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np

from lagjax._bounds.so_far import (
    EXCEEDS_CEILING,
    Bounds,
    DualEstimate,
    Proof,
    is_cheaper,
    meet,
)
from lagjax._model import Stack
from lagjax._util.columns import Columns
from lagjax._util.display import Status
from subproblems.support.clock import Stopwatch
from subproblems.support.ragged import objects
from subproblems.support.shapes import Indices, Mask, Matrix, Vector

STATUS = np.dtype("U15")  # Arrays of statuses have this type. The empty text stands for none yet.
_FINAL = "optimal", "infeasible", "interrupted", "error"


class Stretch(NamedTuple):
    """A stretch holds the best value after each iteration of one chunk, for all its runs."""

    values: Matrix  # They are in the loop's units.
    counts: Indices
    scales: Vector
    offsets: Vector

    def of(self, lane: int) -> Vector:
        """Return one run's values, in the costs' units."""
        values = self.values[lane, : self.counts[lane]].astype(np.float64)
        return self.offsets[lane] + self.scales[lane] * values


# A trail lists a run's stretches, each with its lane, and between them its certified bounds.
Trail = list[tuple[Stretch, int] | float]


@dataclass(eq=False)
class StackBounds(Columns):
    """A `StackBounds` is to a stack what `Bounds` is to one instance. Missing objects are None."""

    stack: Stack
    earlier: np.ndarray  # Each member goes on from these `Bounds`.
    lower: Vector
    proofs: np.ndarray  # These are the proofs of `lower`.
    upper: Vector
    solutions: np.ndarray
    points: np.ndarray  # These are the average primal points.
    estimates: Vector  # With `violations`, these make each `DualEstimate`. NaN stands for none.
    violations: Vector
    trails: np.ndarray
    iterations: Indices
    seconds: Vector
    compile_seconds: Vector
    status: np.ndarray
    messages: np.ndarray

    @classmethod
    def after(cls, stack: Stack, earlier: Sequence[Bounds], counts: Indices) -> Self:
        """Start from these bounds, each of which stands for so many of the stack's members."""

        def numbers(name: str) -> np.ndarray:
            return np.array([getattr(each, name) for each in earlier]).repeat(counts)

        size = len(stack)
        proofs = [
            Proof(bounds.lower_bound, bounds.multipliers, None, bounds.prices) for bounds in earlier
        ]
        return cls(
            stack=stack,
            earlier=objects(earlier).repeat(counts),
            lower=numbers("lower_bound").astype(float),
            proofs=objects(proofs).repeat(counts),
            upper=numbers("upper_bound").astype(float),
            solutions=objects([each.solution for each in earlier]).repeat(counts),
            points=objects([each.primal for each in earlier]).repeat(counts),
            estimates=np.full(size, np.nan),
            violations=np.full(size, np.nan),
            trails=np.empty(size, object),
            iterations=numbers("iterations"),
            seconds=numbers("seconds").astype(float),
            compile_seconds=numbers("compile_seconds").astype(float),
            status=np.zeros(size, STATUS),
            messages=np.empty(size, object),
        )

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, place: int) -> Bounds:
        """Return one member's bounds. Its own arrays are copied, so that the stack's can go."""
        earlier = self.earlier[place]
        proof = self.proofs[place]
        point = self.points[place]
        lower = float(self.lower[place])
        estimate = float(self.estimates[place])
        has_estimate = not math.isnan(estimate)
        return Bounds(
            model=self.stack[place] if self.stack.is_known else None,
            lower_bound=math.inf if self.status[place] == "infeasible" else lower,
            multipliers=_detached(proof.multipliers),
            prices=proof.prices,
            method=earlier.method,
            rule=earlier.rule,
            iterations=int(self.iterations[place]),
            primal=_detached(point),
            dual=DualEstimate(estimate, float(self.violations[place])) if has_estimate else None,
            history=_history(earlier.history, self.trails[place] or [], lower),
            upper_bound=float(self.upper[place]),
            solution=self.solutions[place],
            status=cast(Status, str(self.status[place])) or None,
            message=self.messages[place],
            seconds=float(self.seconds[place]),
            compile_seconds=float(self.compile_seconds[place]),
        )

    def offer_proofs(self, places: Indices, proofs: Sequence[Proof]) -> Mask:
        """Keep each proof that beats its member's bound, and return which did."""
        bounds = np.array([each.bound for each in proofs], float)
        self.upper[places] = np.minimum(self.upper[places], [each.cost for each in proofs])
        self.offer_solutions(places, [each.solution for each in proofs])
        is_better = bounds > self.lower[places]
        self.lower[places[is_better]] = bounds[is_better]
        self.proofs[places[is_better]] = objects(proofs)[is_better]
        for trail, bound in zip(self.trails[places], self.lower[places].tolist(), strict=True):
            trail.append(bound)
        return is_better

    def offer_solutions(self, places: Indices, solutions: Sequence[Indices | None]) -> Indices:
        """Keep each solution that is feasible and its member's best, and list those members."""
        if not (offered := [at for at, each in enumerate(solutions) if each is not None]):
            return places[:0]
        candidates = [cast(Indices, solutions[at]) for at in offered]
        chosen = np.zeros((len(candidates), self.stack.sizes[places[offered]].max()), bool)
        chosen[
            np.arange(len(candidates)).repeat(list(map(len, candidates))),
            np.concatenate(candidates),
        ] = True
        return self.offer_choices(places[offered], chosen)

    def offer_choices(self, places: Indices, chosen: Mask) -> Indices:
        """Do as `offer_solutions`, with a mask of the variables for each of these members."""
        part = self.stack.take(places)
        costs = part.costs_of(chosen)
        is_better = costs < self.upper[places]
        # Costs are rounded up, so two that look equal are compared exactly.
        for at in np.flatnonzero((costs == self.upper[places]) & (costs < np.inf)).tolist():
            best = self.solutions[places[at]]
            if best is not None and not chosen[at, best].all():
                is_better[at] = is_cheaper(part[at], np.flatnonzero(chosen[at]), best)
        if len(better := np.flatnonzero(is_better)):
            width = part.sizes[better].max()
            better = better[part.take(better).admits(chosen[better, :width])]
        self.upper[places[better]] = costs[better]
        self.solutions[places[better]] = objects([line.nonzero()[0] for line in chosen[better]])
        return places[better]

    def verdicts(self) -> np.ndarray:
        """Return what each member's bounds prove, or the empty status."""
        verdicts = np.zeros(len(self), STATUS)
        if not self.stack.is_known:
            return verdicts
        has_solution = self.upper < np.inf
        verdicts[~has_solution & (self.lower > self.stack.ceiling)] = "infeasible"
        if has_solution.any():
            with np.errstate(invalid="ignore"):
                closes = meet(self.lower, self.upper, self.stack.grain, self.stack.tolerance)
            verdicts[has_solution & closes] = "optimal"
        return verdicts

    @property
    def are_final(self) -> Mask:
        """Mark the members on which no further method should run."""
        return np.logical_or.reduce([self.status == each for each in _FINAL])

    def end(
        self, places: Indices | Mask | slice, status: object, message: str | None = None
    ) -> None:
        """Give these members a status: one for all, or one for each."""
        self.status[places] = status
        self.messages[places] = message
        self.messages[self.status == "infeasible"] = EXCEEDS_CEILING

    def charge(self, watch: Stopwatch, places: Indices | None = None) -> None:
        """Share the time out among these members, by default all. The first pays for compiling."""
        seconds, compiling = watch.read()
        places = np.arange(len(self)) if places is None else places
        self.seconds[places] += seconds / len(places)
        self.compile_seconds[places[0]] += compiling


def _detached(array: np.ndarray | None) -> np.ndarray | None:
    """Copy an array if it is a view, so that it does not keep a whole stack's array alive."""
    return array if array is None or array.base is None else array.copy()


def _history(earlier: Vector, trail: Trail, bound: float) -> Vector:
    """Return a run's best value after each iteration, up to its last certification.

    The loop's values are estimates, so each is capped at the next bound that is certified.
    """
    capped = [earlier]
    waiting: list[Vector] = []
    for entry in trail:
        if isinstance(entry, float):
            capped += [np.minimum(values, entry) for values in waiting]
            waiting = []
        else:
            waiting.append(entry[0].of(entry[1]))
    values = np.maximum.accumulate(np.concatenate(capped))
    values[-1:] = bound
    return values
