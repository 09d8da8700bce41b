"""The optional parts of a formulation. A bound inherits from those that it has."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lagjax._bounds.formulation import Formulation, Snapshot, are_moderate
from lagjax._bounds.layout import padded
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._problems.fixings import Fixings
from lagjax._problems.survey import LEAST_STACK, cheapest_tree_weights, is_small_tree
from lagjax.rules import Momentum, Rule
from subproblems.kernels import EdgeArray, PyTree, leaf
from subproblems.support.shapes import Multipliers, PerEdge, Vector


class Priced(Formulation):
    """Its bound is the cheapest solution under a price for each edge."""

    fixings: Fixings | None = None

    @abstractmethod
    def prices(self, multipliers: Multipliers) -> Prices:
        """The Lagrangean costs, rounded down, from any multipliers that `decode` returned."""

    def certify(self, multipliers: Multipliers) -> Proof:
        prices = self.prices(multipliers)
        bound, _ = prices.cheapest(self.problem, self.fixings)
        return Proof(bound, multipliers, prices=prices)


class Stackable(Priced):
    """Many of one bucket can be certified at once, each with the very proof that `prove` gives."""

    @classmethod
    def prices_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Prices]:
        return [member.prices(own) for member, own in zip(members, multipliers, strict=True)]

    @classmethod
    def certify_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Proof]:
        problems = [member.problem for member in members]
        whole = all(member.fixings is None for member in members)
        if not (len(members) >= LEAST_STACK and whole and all(map(is_small_tree, problems))):
            return super().certify_together(members, multipliers)
        prices = cls.prices_together(members, multipliers)
        trees = cheapest_tree_weights(problems, [each.prices for each in prices])
        return [
            Proof(each.total(tree), own, prices=each)
            for each, tree, own in zip(prices, trees, multipliers, strict=True)
        ]

    @classmethod
    def prove_together(
        cls, members: Sequence[Self], best: Sequence[Multipliers]
    ) -> Sequence[Proof | None]:
        """From the loop's best multipliers. None leaves a member to `prove`."""
        multipliers = [member.decode(own) for member, own in zip(members, best, strict=True)]
        if not are_moderate(np.concatenate(multipliers, axis=None)):
            return [None] * len(members)
        return cls.certify_together(members, multipliers)


class LoopFixings(NamedTuple):
    """A node's fixings, padded."""

    forced: EdgeArray
    forbidden: EdgeArray


class Searchable(Priced):
    """It bounds the nodes of a branch-and-bound. Its relaxation has a field `fixings`."""

    node_iterations: ClassVar[int] = 100
    branches_strongly: ClassVar[bool] = False

    sizes: tuple[int, int]  # the padded numbers of vertices and edges

    def fix(self, fixings: Fixings | None) -> None:
        """Confine this run to a node."""
        self.fixings = fixings

    def loop_fixings(self) -> LoopFixings | None:
        return None if self.fixings is None else padded_fixings(self.fixings, self.sizes[1])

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


class Growing(Formulation):
    """The loop sees a pool, which the host revises. Its relaxation has an empty field `pool`."""

    pool: PyTree = None
    # Set by `revise` when a shortcut is failing: the run goes on with this one, which is larger.
    successor: "Growing | None" = None
    exhausted = False  # it can prove no more, so the run ends

    @abstractmethod
    def next_revision(self, iteration: int) -> float:
        """The iteration after this one at which to call `revise`."""

    @abstractmethod
    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        """Improve `pool`, and return whether it changed. Also called before a run converges.

        After a change the run goes on from its certified best, or from an `Anchor` if given one.
        """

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
