"""What every compiled bound provides, the host's side of a relaxation, and its optional parts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.so_far import Bounds, DualEstimate, Prices, Proof
from lagjax._core.loop import State
from lagjax._core.relaxation import Evaluator
from lagjax._model import Fixings, Model
from lagjax._model.model import LEAST_STACK
from lagjax._problems.validation import given_multipliers
from lagjax.rules import Momentum, Rule
from lagjax.rules._protocol import Default
from subproblems.kernels import DualArray, EdgeArray, PairArray, PyTree, Scalar, leaf
from subproblems.support.clock import Deadline
from subproblems.support.ragged import namespace, padded
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerEdge, Vector

# How the loop holds an instance: its costs shifted and scaled to order 1, its arrays padded.
#
# Instances with the same padded sizes share a compiled program.

# Float32 resolves a ten-thousandth of a typical cost difference beside a cost this many times it.
_FLOAT32_RANGE = 2.0**11
_FLOAT32_LIMIT = 1e15
_FLOAT32 = np.dtype(np.float32)


@dataclass(frozen=True)
class Units:
    """An objective value is `offset + scale * value`, for a `value` in the loop.

    For `dual` the scale and the offset are traced, and so is all that is made with them.
    """

    scale: float
    offset: float
    dtype: np.dtype

    def to_loop(self, objective: float) -> float:
        with np.errstate(over="ignore"):  # a limit that far off is as good as none
            return (objective - self.offset) / self.scale

    def from_loop(self, values: Vector) -> np.ndarray:
        return self.offset + self.scale * np.asarray(values, np.float64)

    def scaled(self, costs: Any) -> Any:
        """Differences of costs, or multipliers, as the loop holds them."""
        with np.errstate(over="ignore"):  # `held` clips an infinity too
            return held(costs / self.scale, self.dtype)


def held(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Clipped, so that the loop's squares stay finite."""
    limit = _FLOAT32_LIMIT if dtype == _FLOAT32 else _FLOAT32_LIMIT**9
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, -limit), limit).astype(dtype)


def choose_dtype(requested: np.dtype | None, extent: float, scale: float) -> np.dtype:
    """Float32, unless costs that reach `extent` would drown differences of `scale`."""
    if requested is not None:
        return requested
    return _FLOAT32 if extent <= _FLOAT32_RANGE * scale else np.dtype(np.float64)


# What every compiled bound provides: the host's side of a relaxation.

_LARGEST_MULTIPLIER = 1e250  # so that no sum overflows


class Snapshot(NamedTuple):
    """A run between two chunks. The multipliers are the loop's; the points are decoded."""

    multipliers: Multipliers
    best_multipliers: Multipliers
    best_value: float  # in the costs' units
    primal: PerEdge  # the average
    incumbent: PerEdge  # the best point that the loop takes for feasible, or zeros
    incumbent_cost: float  # in the costs' units
    iteration: int
    iterations_left: float
    proved: float  # the best certified bound so far
    converged: bool  # the rule would stop here
    last: bool  # the run ends here in any case
    deadline: Deadline


class Formulation(ABC):
    """Lays a problem out for the compiled loop, and certifies what comes back.

    The loop sees padded, scaled arrays; `encode` and `decode` translate to the user's. Building
    a formulation is cheap: the large arrays wait for `relaxation`. Each run works on a shallow
    copy, so a method must replace attributes and never change one in place.
    """

    default_rule: Rule | None = Momentum()  # None: one evaluation, and no steps
    takes_rules: ClassVar[bool] = True  # or else it runs its default rule only
    warm_up: ClassVar[str | None] = None  # a method whose multipliers make a good start

    model: Model
    units: Units
    shape: tuple[int, ...]  # of the user's multipliers
    bucket: Hashable  # equal for two formulations whose arrays have the same shapes
    numbers_per_run: int  # about how many the loop holds, to size a batch
    switches = False  # its relaxation holds a `switch`, of which `vmap` would run every branch
    calls_lapack = False  # for most of its time, so that its own loops need not be fast
    is_all_pool = False  # its pool holds all that the loop sees, a node's fixings too
    starts_well = False  # a cold start is worth a certification, as a place to go back to
    asks_host = False  # its relaxation has an empty field `answer`, to fill before each iteration
    estimates = False  # its rows are all known, so that a primal point limits its bound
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

    @property
    def suits_rows(self) -> bool:
        """Whether many runs of it are faster with their lanes last."""
        return False

    def relaxation_for_rows(self) -> Evaluator:
        return self.relaxation()

    def copy(self) -> Self:
        """A shallow one, several times faster than the standard library's."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def answer(self, multipliers: Multipliers) -> PyTree:
        """What the host's oracle says at the loop's multipliers, if it `asks_host`."""
        raise NotImplementedError

    def after(self, earlier: Bounds) -> "Formulation":
        """The same bound, laid out by what an earlier method has learnt."""
        return self

    def resuming(self) -> "Formulation":
        """The one that takes a warm start."""
        return self

    def rule_for(self, wanted: Rule | None) -> Rule | None:
        fits = self.takes_rules or type(wanted) is type(self.default_rule)
        return wanted if wanted and fits and type(wanted) is not Default else self.default_rule

    def start(self) -> Multipliers:
        """The first multipliers of a cold start, in the user's units."""
        return np.zeros(self.shape)

    def warm_start(self, multipliers: ArrayLike) -> Multipliers:
        """`multipliers` from a user, checked."""
        return given_multipliers(multipliers, self.shape)

    def admitted(self, multipliers: Multipliers) -> Multipliers:
        """A user's multipliers, made valid with no digit lost where they are valid already."""
        return multipliers

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> Multipliers:
        """Get ready for a run, and return its first multipliers."""
        return self.start() if warm_start is None else warm_start

    def prove(self, snapshot: Snapshot) -> Proof | None:
        """What the run has shown so far, or None for no news. By default, its best, certified."""
        multipliers = self.decode(snapshot.best_multipliers)
        return self.certify(multipliers) if are_moderate(multipliers) else Proof()

    def decode_primal(self, primal: Vector) -> PerEdge:
        """The loop's primal point with one entry for each of the problem's edges."""
        return primal[: len(self.model.weights)].astype(np.float64)

    def estimate(self, primal: PerEdge, multipliers: Multipliers) -> DualEstimate:
        """Of the best bound that any multipliers give, if it `estimates`."""
        raise NotImplementedError

    def solution(self, primal: Vector) -> Indices | None:
        """The edges of a primal point of the loop. They are checked before they count."""
        return (self.decode_primal(primal) > 0.5).nonzero()[0]


def are_moderate(multipliers: Multipliers) -> bool:
    return float(np.abs(multipliers).max(initial=0)) < _LARGEST_MULTIPLIER


# The optional parts of a formulation. A bound inherits from those that it has.

_STACKED_ENTRIES = 2**19  # of the multipliers that `dual` certifies at once


class Priced(Formulation):
    """Its bound is the oracle's cheapest solution under a price for each edge."""

    fixings: Fixings | None = None
    stacks: ClassVar[bool] = True  # whether `prove` only certifies the best, and may do so for many

    @abstractmethod
    def prices(self, multipliers: Multipliers) -> Prices:
        """The Lagrangean costs, rounded down, from any multipliers that `decode` returned."""

    def certify(self, multipliers: Multipliers) -> Proof:
        prices = self.prices(multipliers)
        bound, _ = prices.cheapest(self.model, self.fixings)
        return Proof(bound, multipliers, prices=prices)

    def prove(self, snapshot: Snapshot) -> Proof | None:
        proof = super().prove(snapshot)
        if proof and proof.prices and proof.prices.are_sound:
            self.model.oracle.witness(proof.prices.prices, snapshot.primal, self.fixings)
        return proof

    @classmethod
    def prices_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Prices]:
        return [member.prices(own) for member, own in zip(members, multipliers, strict=True)]

    @classmethod
    def certify_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Proof]:
        """For many of one bucket, each with the very proof that it would get alone."""
        oracles = [member.model.oracle for member in members]
        gains = cls.stacks and len(members) >= LEAST_STACK and all(each.stacks for each in oracles)
        if not (gains and all(member.fixings is None for member in members)):
            return [member.certify(own) for member, own in zip(members, multipliers, strict=True)]
        prices = cls.prices_together(members, multipliers)
        cheapest = oracles[0].cheapest_of_each(oracles, [each.prices for each in prices])
        return [
            Proof(each.total(chosen), own, prices=each)
            for each, chosen, own in zip(prices, cheapest, multipliers, strict=True)
        ]


class Costs(NamedTuple):
    """Of one instance, or the slopes of a bound in them."""

    weights: EdgeArray
    pair_costs: PairArray | None = None


class Traceable(Priced):
    """It also serves `dual`, where the costs are traced and the rest of the model is fixed.

    Its `relaxation`, `start`, `encode` and `decode` then run under `jit`, as they are.
    """

    unrolls: ClassVar[bool] = True  # whether gradients can flow through its steps
    caps_costs: ClassVar[bool] = False  # then the loop's values are not those of the true costs

    @abstractmethod
    def under(self, costs: Costs) -> Self:
        """A copy with these traced costs, and its units from them."""

    @abstractmethod
    def slopes(self, state: State) -> Costs:
        """The average primal point of a run that has ended."""

    @abstractmethod
    def value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """The dual function in the user's units, differentiable in both arguments."""

    def of_model(self, model: Model) -> Priced:
        """The same bound for other costs, for `certify_stack`."""
        raise NotImplementedError

    def certify_stack(
        self, weights: Matrix, pair_costs: np.ndarray | None, stack: np.ndarray
    ) -> Vector:
        """A bound for each entry of the first axis, from any finite multipliers in `stack`."""
        bounds: list[float] = []
        step = max(_STACKED_ENTRIES // stack[0].size, 1)
        for first in range(0, len(weights), step):
            places = range(first, min(first + step, len(weights)))
            pairs = [None if pair_costs is None else pair_costs[at] for at in places]
            models = [
                replace(self.model, weights=weights[at], pair_costs=own)
                for at, own in zip(places, pairs, strict=True)
            ]
            members = list(map(self.of_model, models))
            given = [member.admitted(stack[at]) for member, at in zip(members, places, strict=True)]
            proofs = members[0].certify_together(members, given)
            bounds += [
                max(model.floor, each.bound) for each, model in zip(proofs, models, strict=True)
            ]
        return np.array(bounds)


class LoopFixings(NamedTuple):
    """A node's fixings, padded."""

    forced: EdgeArray
    forbidden: EdgeArray


class Searchable(Priced):
    """It bounds the nodes of a branch-and-bound. Its relaxation has a field `fixings`."""

    node_iterations = 100
    branches_strongly: ClassVar[bool] = False

    sizes: tuple[int, int]  # the padded numbers of vertices and edges

    def fix(self, fixings: Fixings | None) -> None:
        """Confine this run to a node."""
        self.fixings = fixings

    def loop_fixings(self) -> LoopFixings | None:
        if self.fixings is None or self.is_all_pool:
            return None
        return padded_fixings(self.fixings, self.sizes[1])

    def at(self, fixings: Fixings) -> "Searchable":
        """The one to bound this node with."""
        return self

    def exported(self, multipliers: Multipliers) -> Multipliers:
        """A root's multipliers, in the form that `bound` gives."""
        return multipliers

    def merits(self, fixings: Fixings, found: Bounds) -> PerEdge:
        """Of each edge, as the one to branch on at the node with these `fixings`."""
        return -np.abs(np.asarray(found.primal) - 0.5)

    def handed_down(
        self, fixings: Fixings, found: Bounds, edge: int, child: Fixings
    ) -> Multipliers | None:
        """Where a child of that node starts, after a branch on `edge`."""
        return found.multipliers

    def search_rule(self) -> Rule | None:
        """The root and the nodes share one compiled program, and so one kind of rule."""
        return self.default_rule

    def node_rule(self) -> Rule | None:
        """A node starts near its optimum, so its steps start smaller."""
        rule = self.search_rule()
        if isinstance(rule, Momentum):
            return rule._replace(size=rule.size / 5, momentum=0.97)
        return rule


class Anchor(NamedTuple):
    """The loop's best multipliers and their objective value, under a new pool."""

    multipliers: Multipliers
    value: float
    restart: bool = False  # whether the rule starts anew from there
    moves: bool = False  # whether it goes on from there, as it is
    primal: PerEdge | None = None  # the average so far, if the loop now holds other edges


class Growing(Formulation):
    """The loop sees a pool, which the host revises. Its relaxation has an empty field `pool`."""

    pool: PyTree = None
    # Set by `revise` when a shortcut is failing: the run goes on with this one, which is larger.
    successor: "Growing | None" = None
    coming: "Growing | None" = None  # one with the shapes of a successor that is sure to follow
    exhausted = False  # it can prove no more, so the run ends
    has_stalled = False  # set by `revise` if the rule has stopped, and may not have converged

    @abstractmethod
    def next_revision(self, iteration: int) -> float:
        """The iteration after this one at which to call `revise`."""

    @abstractmethod
    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        """Improve `pool`, and return whether it changed. Also called before a run converges.

        After a change the run goes on from its certified best, or from an `Anchor` if given one.
        """

    @classmethod
    def foresee(cls, members: Sequence[Self], snapshots: Sequence[Snapshot]) -> None:
        """Do for many of one bucket at once some of the work of their next `revise`."""

    def handover(self, snapshot: Snapshot, best: Multipliers | None) -> Multipliers | None:
        """The multipliers from which `successor` starts. `best` are the certified ones."""
        return best

    def select_primal(self, primal: PerEdge) -> Vector:
        """The entries of a decoded primal point that the loop holds."""
        return primal


class HostOracle(Growing):
    """Most of its time goes to an oracle on the host, so its runs do not share lanes."""

    # Whether `begin` and `prove` certify as their budget allows, so that the run need not.
    keeps_own_time: ClassVar[bool] = False


def padded_fixings(fixings: Fixings, size: int) -> LoopFixings:
    return LoopFixings(leaf(padded(fixings.forced, size)), leaf(padded(fixings.forbidden, size)))
