"""The arrays of the compiled search: its nodes, its lanes, and what it has found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lagjax._core.search.costs import Goals
from lagjax._core.search.nodes import Experience
from subproblems.kernels import Scalar
from subproblems.support.ragged import namespace

# What became of a node in one turn, where it did not branch on a variable.
CLOSED = -1
KEPT = -2
IDLE = -3

# The columns of a node's notes.
BOUND = 0
INSTANCE = 1
CHOICE = 2  # the branch that made it, as `Experience` numbers them; for a root, −1 − its job
DISTANCE = 3  # by which that branch moved its variable from the parent's average
NOTES = 4


class Nodes(NamedTuple):
    """Open nodes, with a line for each. In the lanes, the nodes are the last axis."""

    fixings: Any
    multipliers: Any
    notes: Any


class Standings(NamedTuple):
    """What the search has found, with an entry for each instance, in the units of its `Goals`."""

    cutoffs: Any  # no solution above this is of interest
    targets: Any  # none above this is sought for now; −∞ asks only for the root's bound
    leaves: Any  # the least bound of a leaf, but for the solutions that were found
    floors: Any  # at most the cost of each solution that was found
    costs: Any  # of the best solution
    nodes: Any
    most_nodes: Any

    @classmethod
    def first(cls, goals: Goals, most_nodes: Any) -> "Standings":
        """Return the standings of new instances, which want a root's bound."""
        unknown = goals.scales * jnp.inf
        nodes = (0 * goals.scales).astype("int64")
        return cls(goals.ceilings, -unknown, unknown, unknown, unknown, nodes, nodes + most_nodes)

    def conclusions(self, goals: Goals) -> tuple[Any, Any]:
        """Return the bounds, and whether each search is finished, once no node is open."""
        above = goals.lattice.above
        least = namespace(self.leaves).minimum(self.leaves, self.floors)
        return above(least), above(self.leaves) > self.cutoffs


class Finds(NamedTuple):
    """Either the best solution of each instance, or a list of all that came below the cutoff."""

    solutions: Any
    listed: Any  # the length of the list; None if there is a line for each instance
    lowers_cutoff: Any  # not while several solutions are wanted


class TurnLog(NamedTuple):
    """What each lane did in each turn, from which the host makes the steps of a proof."""

    changes: Any  # each variable's fixing before the turn, plus three times that after it
    multipliers: Any
    outcomes: Any  # the variable of a branch, or `CLOSED`, `KEPT` or `IDLE`
    instances: Any


class LaneState(NamedTuple):
    """The nodes that are being worked on."""

    nodes: Nodes
    is_busy: Array
    turns: Array  # that the node has had
    reach: Array
    average: Array  # of the oracle's solutions in its last turn
    inherited: Array  # the parent's bound


class Exploration(NamedTuple):
    """The whole state of the loop."""

    store: Nodes  # the jobs, and then a ring for each lane's stack
    next_job: Scalar
    bottoms: Array  # of the stacks, which only grow
    tops: Array
    lanes: LaneState
    standings: Standings
    finds: Finds
    experience: Experience
    log: TurnLog | None
    turn: Scalar


class LoopShape(NamedTuple):
    """The static sizes of the loop."""

    lanes: int
    depth: int  # of each stack
    logged_turns: int = 0


class Errand(NamedTuple):
    """What one call is to do."""

    jobs: Nodes
    job_count: Any  # the jobs past these are padding
    most_turns: Any  # None if no host looks in: what does not fit is then left as a leaf
    standings: Standings
    finds: Finds
    experience: Experience


def stack_places(store: Nodes, shape: LoopShape, lanes: Any, heights: Any) -> Any:
    """Return the lines of the store that hold these heights of these lanes' stacks."""
    return len(store.notes) - (shape.lanes - lanes) * shape.depth + heights % shape.depth


def ranks(marks: Array, groups: Array | None = None) -> Array:
    """Return how many earlier lanes are marked, of each lane's own group."""
    lanes = jnp.arange(len(marks), dtype=jnp.int32)
    counts = marks[None] & (lanes[None] < lanes[:, None])
    if groups is not None:
        counts &= groups[None] == groups[:, None]
    return jnp.sum(counts, axis=1, dtype=jnp.int32)
