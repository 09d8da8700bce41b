"""What every compiled bound provides: the host's side of a relaxation.

The optional parts are in `parts.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.layout import Units
from lagjax._bounds.so_far import Bounds, Proof
from lagjax._core.relaxation import Evaluator
from lagjax._problems import Problem
from lagjax._problems.validation import given_multipliers
from lagjax.rules import Momentum, Rule
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Multipliers, PerEdge, Vector

_LARGEST_MULTIPLIER = 1e250  # so that no sum overflows


class Snapshot(NamedTuple):
    """A run between two chunks. The multipliers are the loop's; the points are decoded."""

    multipliers: Multipliers
    best_multipliers: Multipliers
    best_value: float  # in the costs' units
    primal: PerEdge  # the average
    incumbent: PerEdge  # the best point that the loop takes for feasible, or zeros
    iteration: int
    iterations_left: float
    proved: float  # the best certified bound so far
    converged: bool  # the rule would stop here
    last: bool  # the run ends here in any case
    budget: Budget


class Formulation(ABC):
    """Lays a problem out for the compiled loop, and certifies what comes back.

    The loop sees padded, scaled arrays; `encode` and `decode` translate to the user's. Building
    a formulation is cheap: the large arrays wait for `relaxation`. Each run works on a shallow
    copy, so a method must replace attributes and never change one in place.
    """

    default_rule: ClassVar[Rule | None] = Momentum()  # None: one evaluation, and no steps
    takes_rules: ClassVar[bool] = True  # or else it runs its default rule only
    prelude: ClassVar[str | None] = None  # a method whose multipliers make a good start

    problem: Problem
    units: Units
    shape: tuple[int, ...]  # of the user's multipliers
    bucket: Hashable  # equal for two formulations whose arrays have the same shapes
    numbers_per_run: int  # about how many the loop holds, to size a batch
    switches = False  # its relaxation holds a `switch`, of which `vmap` would run every branch
    rival: float = -math.inf  # a bound below it is of no use
    ceiling: float = math.inf  # a bound above it proves that there is no solution

    @abstractmethod
    def relaxation(self) -> Evaluator:
        """The pytree that the loop evaluates and projects with."""

    @abstractmethod
    def encode(self, multipliers: Multipliers) -> Multipliers:
        """The user's multipliers as the loop holds them."""

    @abstractmethod
    def decode(self, multipliers: Multipliers) -> Multipliers:
        """The loop's multipliers in the user's units, as float64."""

    @abstractmethod
    def certify(self, multipliers: Multipliers) -> Proof:
        """The bound, rounded down, from any multipliers that `decode` returned."""

    # The rest has defaults that suit most bounds.

    @classmethod
    def relaxations(cls, members: Sequence[Self]) -> Sequence[Evaluator]:
        """`relaxation` for several of one bucket."""
        return [member.relaxation() for member in members]

    @classmethod
    def certify_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Proof]:
        return [member.certify(own) for member, own in zip(members, multipliers, strict=True)]

    def copy(self) -> Self:
        """A shallow one, several times faster than the standard library's."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def after(self, earlier: Bounds) -> "Formulation":
        """The same bound, laid out by what an earlier method has learnt."""
        return self

    def resuming(self) -> "Formulation":
        """The one that takes a warm start."""
        return self

    def rule_for(self, wanted: Rule | None) -> Rule | None:
        fits = self.takes_rules or type(wanted) is type(self.default_rule)
        return wanted if wanted and fits else self.default_rule

    def start(self) -> Multipliers:
        """The first multipliers of a cold start, in the user's units."""
        return np.zeros(self.shape)

    def warm_start(self, multipliers: ArrayLike) -> Multipliers:
        """`multipliers` from a user, checked."""
        return given_multipliers(multipliers, self.shape)

    def admitted(self, multipliers: Multipliers) -> Multipliers:
        """A user's multipliers, made valid with no digit lost where they are valid already."""
        return multipliers

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> Multipliers:
        """Get ready for a run, and return its first multipliers."""
        return self.start() if warm_start is None else warm_start

    def prove(self, snapshot: Snapshot) -> Proof | None:
        """What the run has shown so far, or None for no news. By default, its best, certified."""
        multipliers = self.decode(snapshot.best_multipliers)
        return self.certify(multipliers) if are_moderate(multipliers) else Proof()

    def decode_primal(self, primal: Vector) -> PerEdge:
        """The loop's primal point with one entry for each of the problem's edges."""
        return primal[: len(self.problem.weights)].astype(np.float64)

    def solution(self, primal: Vector) -> Indices | None:
        """The edges of a primal point of the loop. They are checked before they count."""
        return (self.decode_primal(primal) > 0.5).nonzero()[0]


def are_moderate(multipliers: Multipliers) -> bool:
    return float(np.abs(multipliers).max(initial=0)) < _LARGEST_MULTIPLIER
