"""Handle a stack of instances under one bound, the only form in which the runtime sees one.

`Formulations` asks each member in turn, which is all that a new bound needs. A bound whose work is
mostly arithmetic on arrays is `Stacking`: it does that work for a whole stack, and for one instance
as a stack of one.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, Self, cast

import numpy as np

from lagjax._bounds.formulation import (
    Formulation,
    Growing,
    Priced,
    Revision,
    Snapshot,
    Traceable,
    are_moderate,
)
from lagjax._bounds.so_far import Prices, Proof
from lagjax._bounds.units import Units
from lagjax._core.relaxation import Evaluator
from lagjax._model import Stack
from lagjax._util.rounding import are_sound, sums_down
from subproblems.kernels import stacked
from subproblems.support.clock import Deadline
from subproblems.support.ragged import Arrays
from subproblems.support.shapes import Indices, Mask, Matrix, Multipliers, Vector


class Snapshots(Protocol):
    """Snapshots show a stack's runs between two chunks, and make each `Snapshot` on demand."""

    @property
    def best_multipliers(self) -> np.ndarray: ...

    def __getitem__(self, place: int) -> Snapshot: ...


class Formulations:
    """The formulations of a stack's members are all of one class and one bucket."""

    def __init__(self, members: Sequence[Formulation], stack: Stack) -> None:
        """Pair the members with their stack. That has the costs, so members may be one object."""
        self.members = members
        self.stack = stack

    @staticmethod
    def of(members: Sequence[Formulation], stack: Stack) -> "Formulations":
        """Return the members as one stack, in the class that their bound names."""
        if isinstance(first := members[0], Stacking):
            return first.stacked(members, stack)
        return Formulations(members, stack)

    def __len__(self) -> int:
        return len(self.members)

    def take(self, places: Indices) -> Self:
        """Return the stack of these members, which are listed in order."""
        if len(places) == len(self):
            return self
        return type(self)([self.members[at] for at in places.tolist()], self.stack.take(places))

    # These methods scale the costs and lay the arrays out.

    @cached_property
    def units(self) -> Units:
        """Return the members' units, as vectors."""
        scales, offsets, dtypes, shifts = zip(*(each.units for each in self.members), strict=True)
        return Units(np.array(scales), np.array(offsets), dtypes[0], np.array(shifts))

    def widths(self) -> Indices:
        """Return the bytes in each member's floats. Those that run together must agree on it."""
        return np.array([each.units.dtype.itemsize for each in self.members])

    def ceilings(self) -> Vector:
        """Return the bound above which each member has no solution."""
        return np.array([each.ceiling for each in self.members], float)

    def relaxations(self) -> Evaluator:
        """Return the members' relaxations as one pytree, with a first axis for the members."""
        return cast(Evaluator, stacked([each.relaxation() for each in self.members]))

    def shared_relaxation(self, lanes_last: bool) -> Evaluator:
        """Return the one relaxation of members that differ at most in their `scenarios`."""
        return self.members[0].relaxation()

    def scenarios(self) -> Matrix | None:
        """Return the members' scaled costs, if those are to replace the shared relaxation's."""
        return None

    def begin(
        self, starts: Sequence[Multipliers | None], deadline: Callable[[int], Deadline]
    ) -> tuple[Arrays, Sequence[Formulation]]:
        """Return each member's first multipliers, and the members with their first pools."""
        if not isinstance(self.members[0], Growing):
            each = zip(self.members, starts, strict=True)
            return [
                formulation.start() if start is None else start for formulation, start in each
            ], self.members
        members = cast(Sequence[Growing], self.members)
        begun = [
            formulation.begin(starts[at], deadline(at)) for at, formulation in enumerate(members)
        ]
        return [start for start, _ in begun], [member for _, member in begun]

    def encode(self, multipliers: Arrays) -> np.ndarray:
        """Return the users' multipliers as the loop holds them."""
        each = zip(self.members, multipliers, strict=True)
        return np.array([member.encode(values) for member, values in each])

    def decode(self, multipliers: np.ndarray) -> Arrays:
        """Return the loop's multipliers in the users' units."""
        return [
            member.decode(values) for member, values in zip(self.members, multipliers, strict=True)
        ]

    def points(self, primals: np.ndarray) -> Arrays:
        """Return the loop's primal points with an entry for each of a member's variables."""
        each = zip(self.members, primals, strict=True)
        return [member.decode_primal(values) for member, values in each]

    # These methods certify and revise.

    def admitted(self, multipliers: Arrays) -> Arrays:
        """Return the nearest valid multipliers to those of users."""
        return [
            member.admitted(values)
            for member, values in zip(self.members, multipliers, strict=True)
        ]

    def certify(self, multipliers: Arrays) -> list[Proof]:
        """Return each member's bound under these valid multipliers, rounded down."""
        return [
            member.certify(values) for member, values in zip(self.members, multipliers, strict=True)
        ]

    def bounds(self, multipliers: Arrays) -> Vector:
        """Return the bounds of `certify` alone."""
        return np.array([each.bound for each in self.certify(multipliers)])

    def prove(self, snapshots: Snapshots) -> tuple[Sequence[Proof | None], Sequence[Formulation]]:
        """Return what each run has shown so far, and the members that the runs go on with."""
        proved = [member.prove(snapshots[at]) for at, member in enumerate(self.members)]
        return [proof for proof, _ in proved], [member for _, member in proved]

    def revise(self, snapshots: Sequence[Snapshot]) -> list[Revision]:
        """Improve each member's pool."""
        members = cast(Sequence[Growing], self.members)
        return [
            member.revise(snapshot) for member, snapshot in zip(members, snapshots, strict=True)
        ]

    def estimates(self, points: Arrays, multipliers: Arrays) -> tuple[Vector, Vector]:
        """Return the two numbers of each member's `DualEstimate`, if it `has_estimates`."""
        raise NotImplementedError

    @property
    def has_estimates(self) -> bool:
        """Tell whether all the rows are known, so that a primal point limits the bound."""
        return False

    @property
    def suits_lanes_last(self) -> bool:
        """Tell whether many float32 runs of one instance are faster with their lanes last."""
        return False

    @property
    def takes_scenarios(self) -> bool:
        """Tell whether one member's formulation also serves any other costs on its model."""
        return False


class PricedStack(Formulations):
    """A priced stack bounds each member by its oracle's cheapest solution under prices."""

    members: Sequence["Stacking"]

    @abstractmethod
    def prices(self, multipliers: Arrays) -> Prices:
        """Return the Lagrangean costs, rounded down, with a padded line for each member."""

    @abstractmethod
    def parts(self, multipliers: Arrays) -> list[Indices]:
        """Split the members into runs of neighbours, each of which `prices` takes at once."""

    def bounds(self, multipliers: Arrays) -> Vector:
        parts = self._each_part(multipliers)
        return np.concatenate([part._bounds(part.prices(values)) for part, values in parts])

    def certify(self, multipliers: Arrays) -> list[Proof]:
        """Prove each member's bound from its multipliers, a group of members at a time."""
        proofs: list[Proof] = []
        for part, values in self._each_part(multipliers):
            prices = part.prices(values)
            each = zip(part._bounds(prices).tolist(), values, prices.split(part.stack), strict=True)
            proofs += [Proof(bound, used, None, priced) for bound, used, priced in each]
        return proofs

    def prove(self, snapshots: Snapshots) -> tuple[Sequence[Proof | None], Sequence[Formulation]]:
        return self.proofs_of(np.arange(len(self)), snapshots), self.members

    def proofs_of(self, places: Indices, snapshots: Snapshots) -> list[Proof]:
        """Certify the best multipliers of these members' runs."""
        proofs = [Proof()] * len(places)
        if not len(places):
            return proofs
        part = self.take(places)
        multipliers = part.decode(snapshots.best_multipliers[places])
        if len(usable := np.flatnonzero(_are_moderate(multipliers))):
            certified = part.take(usable).certify(taken(multipliers, usable))
            for at, proof in zip(usable.tolist(), certified, strict=True):
                proofs[at] = proof
        if not self.stack.oracles[0].is_exact:
            for place, proof in zip(places.tolist(), proofs, strict=True):
                _witness(self.members[place], proof, snapshots[place])
        return proofs

    def _each_part(self, multipliers: Arrays) -> list[tuple[Self, Arrays]]:
        """Pair each group of members that is priced together with its multipliers."""
        return [(self.take(at), taken(multipliers, at)) for at in self.parts(multipliers)]

    def _bounds(self, prices: Prices) -> Vector:
        """Add the cheapest solutions' prices to the constants. Unsound prices prove nothing."""
        is_sound = are_sound(prices.prices) & (prices.constants.max(axis=1, initial=0) < np.inf)
        costs = prices.prices if is_sound.all() else np.where(is_sound[:, None], prices.prices, 0)
        terms = self.stack.least(costs, [each.fixings for each in self.members])
        return np.where(is_sound, sums_down(np.hstack([prices.constants, terms])), -np.inf)


class Stacking(Priced):
    """A stacking bound is priced and certified for a whole stack at once."""

    @staticmethod
    @abstractmethod
    def stacked(members: Sequence[Formulation], stack: Stack) -> PricedStack:
        """Return these formulations as one stack."""

    def alone(self) -> PricedStack:
        """Return this instance as a stack of one."""
        return self.stacked([self], Stack([self.model]))

    def prices(self, multipliers: Multipliers) -> Prices:
        alone = self.alone()
        return alone.prices([multipliers]).split(alone.stack)[0]

    def certify(self, multipliers: Multipliers) -> Proof:
        return self.alone().certify([multipliers])[0]


def under_scenarios(formulation: Traceable, stack: Stack) -> Formulations:
    """Return the bound of `formulation`, for certifying a stack of other costs on its model."""
    members = [formulation.serving(stack, place) for place in range(len(stack))]
    return Formulations.of(members, stack)


def taken(arrays: Arrays, places: Indices) -> Arrays:
    """Return the arrays of these members, which are listed in order."""
    if len(places) == len(arrays):
        return arrays
    return arrays[places] if isinstance(arrays, np.ndarray) else [arrays[at] for at in places]


def in_parts(count: int, most: int) -> list[Indices]:
    """Split so many members into runs of at most so many neighbours."""
    step = max(most, 1)
    return [np.arange(first, min(first + step, count)) for first in range(0, count, step)]


def _witness(member: Priced, proof: Proof, snapshot: Snapshot) -> None:
    """Check a user's oracle against the average of its own answers in the loop."""
    if proof.prices and proof.prices.are_sound:
        member.model.oracle.witness(proof.prices.prices, snapshot.primal, member.fixings)


def _are_moderate(multipliers: Arrays) -> Mask:
    """Mark the members whose multipliers pass `are_moderate`. Usually one test settles all."""
    every = (
        multipliers if isinstance(multipliers, np.ndarray) else np.concatenate(multipliers, None)
    )
    if are_moderate(every):
        return np.ones(len(multipliers), bool)
    return np.array(list(map(are_moderate, multipliers)))
