"""The host's side of a relaxation: all that the engine knows of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lagjax._errors import InputError
from lagjax._problems.validation import numbers
from lagjax._relaxations.fixings import Fixings, Prices
from lagjax._relaxations.units import Units
from lagjax.rules import Momentum, Rule
from subproblems._clock import Budget


class Snapshot(NamedTuple):
    """A run between two chunks. The multipliers are the loop's; the points are decoded."""

    multipliers: np.ndarray
    best_multipliers: np.ndarray
    best_value: float  # in the costs' units
    primal: np.ndarray  # the average
    incumbent: np.ndarray  # the best point that the loop takes for feasible, or zeros
    iteration: int
    proved: float  # the best certified bound so far
    converged: bool  # the rule would stop here
    last: bool  # the run ends here in any case
    budget: Budget


class Proof(NamedTuple):
    """A certified bound with its multipliers, and perhaps a feasible solution."""

    bound: float = -math.inf
    multipliers: np.ndarray | None = None
    solution: np.ndarray | None = None
    prices: Prices | None = None


class Anchor(NamedTuple):
    """The loop's best multipliers and their objective value, under a new pool."""

    multipliers: np.ndarray
    value: float
    restart: bool = False  # whether the rule starts anew from there


class Formulation(ABC):
    """Lays a problem out for the compiled loop, and certifies what comes back.

    The loop sees padded, scaled arrays; `encode` and `decode` translate to the user's. Building
    a formulation is cheap: the large arrays wait for `relaxation`. Each run works on a shallow
    copy, so `revise` must replace attributes and never change one in place.
    """

    method: ClassVar[str]
    default_rule: ClassVar[Rule | None] = Momentum()  # None: one evaluation, and no steps
    prelude: ClassVar[str | None] = None  # a method whose multipliers make a good start
    takes_rules: ClassVar[bool] = True  # or else it runs its default rule only
    host_bound: ClassVar[bool] = False  # most of its time goes to an oracle on the host

    node_iterations: ClassVar[int] = 100  # in a branch-and-bound
    branches_strongly: ClassVar[bool] = False
    branching_value: ClassVar[float] = 0.5  # of the average primal point, at the edge to branch on

    problem: Any
    units: Units
    bucket: Hashable  # equal for two formulations whose arrays have the same shapes
    numbers_per_run: int  # about how many the loop holds, to size a batch
    shape: tuple[int, ...]  # of the user's multipliers
    ceiling: float = math.inf  # a bound above it proves that there is no solution
    sizes: tuple[int, int]  # the padded numbers of vertices and edges
    fixings: Fixings | None = None
    # Set by `revise` when a shortcut is failing: the run goes on with this one, which is larger.
    successor: "Formulation | None" = None
    certifies_starts: ClassVar[bool] = True  # or else `begin` does
    exhausted = False  # its oracle can prove no more, so the run ends
    pool: Any = None  # the arrays that `revise` replaces: the relaxation's field of that name

    @abstractmethod
    def relaxation(self) -> Any:
        """The pytree that the loop evaluates and projects with, its `pool` left empty."""

    def rule_for(self, wanted: Rule | None) -> Rule | None:
        fits = self.takes_rules or type(wanted) is type(self.default_rule)
        return wanted if wanted and fits else self.default_rule

    def for_search(self) -> "Formulation":
        """The same, with no shortcut that needs a `successor` to mend it."""
        return self

    def search_rule(self) -> Rule | None:
        """For branch-and-bound, whose root and nodes share one compiled program."""
        return self.default_rule

    def node_rule(self) -> Rule | None:
        """A node starts near its optimum, so its steps start smaller."""
        rule = self.search_rule()
        return (
            rule._replace(size=rule.size / 5, momentum=0.97) if isinstance(rule, Momentum) else rule
        )

    def start(self) -> np.ndarray:
        """The first multipliers, in the user's units."""
        return np.zeros(self.shape)

    @abstractmethod
    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        """The user's multipliers as the loop holds them."""

    @abstractmethod
    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        """The loop's multipliers in the user's units, as float64."""

    def admitted(self, multipliers: np.ndarray) -> np.ndarray:
        """A user's multipliers, made valid with no digit lost where they are valid already."""
        return multipliers

    def prices(self, multipliers: np.ndarray) -> Prices:
        """The Lagrangean costs, rounded down, from any multipliers that `decode` returned."""
        raise NotImplementedError

    def certify(self, multipliers: np.ndarray) -> Proof:
        prices = self.prices(multipliers)
        return Proof(prices.cheapest(self.problem, self.fixings)[0], multipliers, prices=prices)

    def fix(self, fixings: Fixings | None) -> None:
        """Confine this run to a node of a search."""
        self.fixings = fixings

    def loop_fixings(self) -> Fixings | None:
        """For the relaxation's field of that name."""
        return self.fixings and self.fixings.padded(self.sizes[1])

    def prove(self, snapshot: Snapshot) -> Proof | None:
        """What the run has shown so far, or None for no news. By default, its best, certified."""
        multipliers = self.decode(snapshot.best_multipliers)
        if not np.all(np.abs(multipliers) < 1e250):  # so that no sum overflows
            return Proof()
        return self.certify(multipliers)

    def decode_primal(self, primal: np.ndarray) -> np.ndarray:
        """The loop's primal point with one entry for each of the problem's edges."""
        return primal[: len(self.problem.weights)].astype(np.float64)

    def select_primal(self, primal: np.ndarray) -> np.ndarray:
        """The entries of a decoded primal point that the loop holds."""
        return primal

    def solution(self, primal: np.ndarray) -> np.ndarray | None:
        """The edges of a primal point of the loop, if they are a feasible tree."""
        tree = np.flatnonzero(self.decode_primal(primal) > 0.5)
        return tree if self.problem.is_feasible(tree) else None

    def next_revision(self, iteration: int) -> float:
        """The iteration after this one at which to call `revise`."""
        return math.inf

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        """Improve `pool`, and return whether it changed. Also called before a run converges.

        After a change the run goes on from its certified best, or from an `Anchor` if given one.
        """
        return False

    def handover(self, snapshot: Snapshot, best: np.ndarray | None) -> np.ndarray | None:
        """The multipliers from which `successor` starts. `best` are the certified ones."""
        return best

    def begin(self, warm_start: np.ndarray | None, budget: Budget) -> np.ndarray:
        """The first multipliers of a run, with `pool` made to fit them."""
        return self.start() if warm_start is None else warm_start

    def warm_start(self, multipliers: Any) -> np.ndarray:
        """`multipliers` from a user, checked."""
        try:
            return numbers("the multipliers", multipliers, self.shape)
        except InputError as error:
            raise InputError(f"the warm start does not fit {self.method}: {error}") from None
