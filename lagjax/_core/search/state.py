"""Define the arrays of the compiled search: its nodes, its lanes, and what it has found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lagjax._core.search.costs import Goals
from lagjax._core.search.nodes import Experience
from subproblems.kernels import Scalar
from subproblems.support.ragged import namespace

# These codes say what became of a node in a turn in which it did not branch on a variable.
CLOSED = -1
KEPT = -2
IDLE = -3

# These are the columns of a node's notes.
BOUND = 0
INSTANCE = 1
CHOICE = 2  # This is the node's branch, as `Experience` numbers them; for a root, −1 − its job.
DISTANCE = 3  # That branch moved its variable this far from the parent's average.
NOTES = 4


class Nodes(NamedTuple):
    """Open nodes are held with a line for each. In the lanes, the nodes are the last axis."""

    fixings: Any
    multipliers: Any
    notes: Any


class Standings(NamedTuple):
    """The standings say what has been found for each instance, in the units of its `Goals`."""

    cutoffs: Any  # No solution above this is of interest.
    targets: Any  # No solution above this is sought for now; −∞ asks only for the root's bound.
    leaves: Any  # This is the least bound of a leaf, leaving out the solutions that were found.
    floors: Any  # No solution that was found costs less than this.
    costs: Any  # This is the cost of the best solution.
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
    """The finds are each instance's best solution, or else a list of all below the cutoff."""

    solutions: Any
    listed: Any  # This is the list's length, or None if there is a line for each instance.
    lowers_cutoff: Any  # It is False while several solutions are wanted.


class TurnLog(NamedTuple):
    """The log says what each lane did in each turn. The host makes a proof's steps from it."""

    # Each entry is a variable's fixing before the turn, plus three times that after it.
    changes: Any
    multipliers: Any
    outcomes: Any  # Each is the variable of a branch, or `CLOSED`, `KEPT` or `IDLE`.
    instances: Any


class LaneState(NamedTuple):
    """The lanes' state holds the nodes that are being worked on."""

    nodes: Nodes
    is_busy: Array
    turns: Array  # The node has had this many turns.
    reach: Array
    average: Array  # This is the average of the oracle's solutions in the node's last turn.
    inherited: Array  # This is the parent's bound.


class Exploration(NamedTuple):
    """An exploration is the whole state of the search's loop."""

    store: Nodes  # It holds the jobs, and then a ring for each lane's stack.
    next_job: Scalar
    bottoms: Array  # The stacks begin at these heights, which only grow.
    tops: Array
    lanes: LaneState
    standings: Standings
    finds: Finds
    experience: Experience
    log: TurnLog | None
    turn: Scalar


class LoopShape(NamedTuple):
    """The loop's shape holds the sizes for which it is compiled."""

    lanes: int
    depth: int  # Each lane's stack holds this many nodes.
    logged_turns: int = 0


class Errand(NamedTuple):
    """An errand says what one call of the loop is to do."""

    jobs: Nodes
    job_count: Any  # The jobs past this many are padding.
    # It is None if no host looks in. A node that does not fit is then left as a leaf.
    most_turns: Any
    standings: Standings
    finds: Finds
    experience: Experience


def stack_places(store: Nodes, shape: LoopShape, lanes: Any, heights: Any) -> Any:
    """Return the lines of the store that hold these heights of these lanes' stacks."""
    return len(store.notes) - (shape.lanes - lanes) * shape.depth + heights % shape.depth


def ranks(marks: Array, groups: Array | None = None) -> Array:
    """Count, for each lane, the earlier lanes of its group that are marked."""
    lanes = jnp.arange(len(marks), dtype=jnp.int32)
    counts = marks[None] & (lanes[None] < lanes[:, None])
    if groups is not None:
        counts &= groups[None] == groups[:, None]
    return jnp.sum(counts, axis=1, dtype=jnp.int32)
