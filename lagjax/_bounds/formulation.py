"""Define what a compiled bound provides: four required methods, and some optional parts.

A formulation is a value. Nothing changes one once it is built: a step that learns something
returns a new one, so a step that fails can be done again.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._bounds.units import Units
from lagjax._core.loop import State
from lagjax._core.relaxation import Evaluator
from lagjax._model import Fixings, Stack, StandardModel
from lagjax._problems.validation import given_multipliers
from lagjax.rules import Momentum, Rule
from lagjax.rules._protocol import Default
from subproblems.kernels import DualArray, PairArray, PyTree, Scalar, VariableArray, leaf
from subproblems.support.clock import Deadline
from subproblems.support.ragged import padded
from subproblems.support.shapes import Multipliers, PerVariable, Vector

_LARGEST_MULTIPLIER = 1e250  # Below this size, no sum of multipliers overflows.


class Footprint(NamedTuple):
    """A footprint is what the runtime must know of a formulation's compiled program."""

    bucket: Hashable  # Two formulations have equal buckets if their arrays have the same shapes.
    numbers: int  # The loop holds about this many numbers for one run, which limits a batch's size.
    # The relaxation holds a `switch`, of which `vmap` would run every branch.
    switches: bool = False
    # Most of the time goes to LAPACK, so the program's own loops need not be fast.
    calls_lapack: bool = False
    asks_host: bool = False  # The host answers before each iteration; see `Answering`.
    is_all_pool: bool = False  # The pool holds all that the loop sees, a node's fixings too.


class Snapshot(NamedTuple):
    """A snapshot shows a run between two chunks, with the loop's multipliers and decoded points."""

    multipliers: Multipliers
    best_multipliers: Multipliers
    best_value: float  # It is in the units of the costs.
    primal: PerVariable  # This is the average of the oracle's solutions.
    incumbent: PerVariable  # This is the best point that the loop takes for feasible, or zeros.
    incumbent_cost: float  # It is in the units of the costs.
    iteration: int
    iterations_left: float
    converged: bool  # The rule would stop here.
    last: bool  # The run ends here in any case.
    deadline: Deadline
    ceiling: float  # A bound above this is all that is wanted.
    rival: float  # A bound below this is of no use.
    upper: float  # This is the cost of the best solution so far.
    proved: float  # This is the best certified bound so far.
    proof: Proof | None = None  # This is the proof of this pause, once there is one.


class Formulation(ABC):
    """A formulation lays one instance out for the compiled loop, and certifies what comes back.

    A new bound sets the four attributes and writes the four abstract methods. The loop sees
    padded, scaled arrays; `encode` and `decode` translate to the user's. Building a formulation is
    cheap: the large arrays wait for `relaxation`.
    """

    model: StandardModel
    units: Units
    shape: tuple[int, ...]  # The user's multipliers have this shape.
    footprint: Footprint

    default_rule: Rule | None = Momentum()  # None means one evaluation, and no steps.
    takes_rules: ClassVar[bool] = True  # If False, it runs only its default rule.

    @abstractmethod
    def relaxation(self) -> Evaluator:
        """Return the pytree that the loop evaluates and projects with."""

    @abstractmethod
    def encode(self, multipliers: Multipliers) -> Multipliers:
        """Return the user's multipliers as the loop holds them."""

    @abstractmethod
    def decode(self, multipliers: Multipliers) -> Multipliers:
        """Return the loop's multipliers in the user's units, as float64."""

    @abstractmethod
    def certify(self, multipliers: Multipliers) -> Proof:
        """Return the bound, rounded down, from any multipliers that `decode` returned."""

    # The remaining methods have defaults that suit most bounds.

    def start(self) -> Multipliers:
        """Return the first multipliers of a cold start, in the user's units."""
        return np.zeros(self.shape)

    def warm_start(self, multipliers: ArrayLike) -> Multipliers:
        """Check multipliers that come from a user, and return them as an array."""
        return given_multipliers(multipliers, self.shape)

    def admitted(self, multipliers: Multipliers) -> Multipliers:
        """Make a user's multipliers valid, with no digit lost where they are valid already."""
        return multipliers

    def decode_primal(self, primal: Vector) -> PerVariable:
        """Return the loop's primal point with one entry for each of the model's variables."""
        return primal[..., : len(self.model.weights)].astype(np.float64)

    def prove(self, snapshot: Snapshot) -> tuple[Proof | None, Self]:
        """Return what the run has shown so far, or None for no news, and what it goes on with."""
        multipliers = self.decode(snapshot.best_multipliers)
        return self.certify(multipliers) if are_moderate(multipliers) else Proof(), self

    @property
    def ceiling(self) -> float:
        """Return a cost above which a bound proves that there is no solution."""
        return self.model.ceiling

    def fitted(self) -> "Formulation":
        """Return the formulation with no padding, for so many runs that their own program pays."""
        return self

    def rule_for(self, requested: Rule | None) -> Rule | None:
        """Return the rule that runs when a user asks for this one."""
        fits = self.takes_rules or type(requested) is type(self.default_rule)
        return (
            requested
            if requested and fits and type(requested) is not Default
            else self.default_rule
        )

    def changed(self, **attributes: Any) -> Self:
        """Return a shallow copy with these attributes."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        return other


def are_moderate(multipliers: Multipliers) -> bool:
    """Tell whether the multipliers are numbers whose sums cannot overflow."""
    return float(np.abs(multipliers).max(initial=0)) < _LARGEST_MULTIPLIER


# The remaining classes are optional parts. A bound inherits from those that it has.


class Priced(Formulation):
    """A priced bound is the oracle's cheapest solution under a price for each variable."""

    fixings: Fixings | None = None

    @abstractmethod
    def prices(self, multipliers: Multipliers) -> Prices:
        """Return the Lagrangean costs, rounded down, from multipliers that `decode` returned."""

    def certify(self, multipliers: Multipliers) -> Proof:
        prices = self.prices(multipliers)
        bound, _ = prices.cheapest(self.model, self.fixings)
        return Proof(bound, multipliers, prices=prices)


class Answering(Formulation):
    """An answering bound may run its oracle on the host. Its relaxation has a field `answer`."""

    @abstractmethod
    def answer(self, multipliers: Multipliers) -> PyTree:
        """Return what the oracle says at the loop's multipliers."""


class Following(Formulation):
    """A following bound makes use of the methods that ran before it."""

    warm_up: ClassVar[str | None] = None  # This method's multipliers make a good start.

    def after(self, earlier: Bounds) -> Formulation:
        """Return the same bound, laid out by what an earlier method has learnt."""
        return self

    def resuming(self) -> Formulation:
        """Return the form of this bound that takes a warm start."""
        return self


class Costs(NamedTuple):
    """Costs are those of one instance, or the slopes of a bound with respect to them."""

    weights: VariableArray
    pair_costs: PairArray | None = None


class Traceable(Priced):
    """A traceable bound also serves `dual`, which traces the costs and fixes the rest.

    Its `relaxation`, `start`, `encode` and `decode` then run under `jit`, as they are.
    """

    unrolls: ClassVar[bool] = True  # Gradients can flow through its steps.
    # It caps the costs, so the loop's values are not those of the true costs.
    caps_costs: ClassVar[bool] = False

    @abstractmethod
    def under(self, costs: Costs) -> Self:
        """Return a copy with these traced costs, and its units from them."""

    @abstractmethod
    def serving(self, stack: Stack, place: int) -> Formulation:
        """Return what certifies this bound for one member of a stack of other costs."""

    @abstractmethod
    def slopes(self, state: State) -> Costs:
        """Return the average primal point of a run that has ended."""

    @abstractmethod
    def value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """Return the dual function in the user's units, differentiable in both arguments."""


class LoopFixings(NamedTuple):
    """A node's fixings are padded for the loop."""

    forced: VariableArray
    forbidden: VariableArray

    @classmethod
    def of(cls, fixings: Fixings, size: int) -> "LoopFixings":
        """Pad the fixings to the loop's size."""
        return cls(leaf(padded(fixings.forced, size)), leaf(padded(fixings.forbidden, size)))


class Searchable(Priced):
    """A searchable bound serves the nodes of a search. Its relaxation has a field `fixings`."""

    node_iterations = 100
    branches_strongly: ClassVar[bool] = False

    sizes: tuple[int, int]  # These are the padded numbers of vertices and variables.

    def confined(self, fixings: Fixings, cutoff: float = math.inf) -> Self:
        """Return the bound of one node. A bound above the `cutoff` closes that node."""
        return self.changed(fixings=fixings)

    def loop_fixings(self) -> LoopFixings | None:
        """Return its fixings for the loop, unless the pool holds them."""
        if self.fixings is None or self.footprint.is_all_pool:
            return None
        return LoopFixings.of(self.fixings, self.sizes[1])

    def at(self, fixings: Fixings) -> "Searchable":
        """Return the form of this bound whose compiled program suits that node."""
        return self

    def exported(self, multipliers: Multipliers) -> Multipliers:
        """Return a root's multipliers in the form that `bound` gives."""
        return multipliers

    def merits(self, fixings: Fixings, node_bounds: Bounds) -> PerVariable:
        """Rate each variable as the one to branch on, at the node with these `fixings`."""
        return -np.abs(np.asarray(node_bounds.primal) - 0.5)

    def handed_down(
        self, fixings: Fixings, node_bounds: Bounds, variable: int, child: Fixings
    ) -> Multipliers | None:
        """Return where a child of that node starts, after a branch on this variable."""
        return node_bounds.multipliers

    def search_rule(self) -> Rule | None:
        """Return the root's rule. It shares a compiled program, and so a class, with the nodes'."""
        return self.default_rule

    def node_rule(self) -> Rule | None:
        """Return the nodes' rule. A node starts near its optimum, so its steps start smaller."""
        rule = self.search_rule()
        if isinstance(rule, Momentum):
            return rule._replace(size=rule.size / 5, momentum=0.97)
        return rule


class Anchor(NamedTuple):
    """An anchor is where a run goes on under a new pool: its best multipliers and their value."""

    multipliers: Multipliers
    value: float
    restart: bool = False  # The rule starts anew from the anchor.
    moves: bool = False  # The rule goes on from the anchor, and keeps its state.
    # This is the average so far, if the loop now holds other variables.
    primal: PerVariable | None = None


class Handover(NamedTuple):
    """A handover gives a run a larger formulation, when its working set is failing."""

    formulation: "Growing"
    start: Multipliers | None = None  # None stands for the run's best certified multipliers.


class Revision(NamedTuple):
    """A revision says what becomes of a run once the host has looked at its pool."""

    formulation: "Growing"  # It has the new pool.
    changed: bool = False  # If so, the run goes on from its certified best, or from the `anchor`.
    anchor: Anchor | None = None
    handover: Handover | None = None
    coming: "Growing | None" = None  # This has the shapes of a handover that is sure to follow.
    has_stalled: bool = False  # The rule has stopped, and may not have converged.


class Growing(Formulation):
    """A growing bound revises a pool between chunks. Its relaxation has a field `pool`."""

    pool: PyTree = None
    exhausted = False  # It can prove no more, so the run ends at its next pause.
    starts_well = False  # A cold start is worth certifying, as a place to go back to.

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> tuple[Multipliers, Self]:
        """Return a run's first multipliers, and this bound with its first pool."""
        return self.start() if warm_start is None else warm_start, self

    @abstractmethod
    def next_revision(self, iteration: int) -> float:
        """Return the iteration after this one at which to call `revise`."""

    @abstractmethod
    def revise(self, snapshot: Snapshot) -> Revision:
        """Improve the pool. It is also called before a run converges."""

    def select_primal(self, primal: PerVariable) -> Vector:
        """Return the entries of a decoded primal point that the loop holds."""
        return primal


class HostOracle(Growing):
    """A bound with a host oracle runs mostly there, so its runs do not share lanes."""

    # If set, `begin` and `prove` certify as their time allows, so the runtime need not.
    keeps_own_time: ClassVar[bool] = False
