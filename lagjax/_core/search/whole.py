"""Run all the passes of a search on many instances as one function, with no host in between."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax._core.search.costs import Goals
from lagjax._core.search.loop import explore
from lagjax._core.search.nodes import Experience, SearchProgram
from lagjax._core.search.state import CHOICE, INSTANCE, Errand, Finds, LoopShape, Nodes, Standings
from lagjax._core.search.targets import Climb
from subproblems.kernels import Scalar, take

# A pass that finds nothing gives no solution. So the last of this many parts of the nodes is
# searched with no target.
_RESERVE = 5


class Course(NamedTuple):
    """A course says how far the search of each instance has come, in the units of its goals."""

    roots: Nodes
    standings: Standings
    finds: Finds
    experience: Experience
    climb: Climb
    bounds: Array
    is_finished: Array
    passes: Scalar


def search_whole(
    program: SearchProgram, goals: Goals, root: Nodes, most_nodes: Array, shape: LoopShape
) -> Course:
    """Bound the roots, and raise the targets until each instance is finished or out of nodes."""
    count, size = goals.costs.shape
    targeted_nodes = most_nodes - most_nodes // _RESERVE

    def is_open(course: Course) -> Array:
        return ~course.is_finished & (course.standings.nodes < most_nodes)

    def run_pass(course: Course) -> Course:
        """Search every open instance up to its next target, and note what that proves."""
        standings = course.standings
        is_first = course.passes == 0
        is_late = standings.nodes >= targeted_nodes
        targets = course.climb.targets(course.bounds, standings.cutoffs, goals.lattice)
        targets = jnp.where(is_first, -jnp.inf, jnp.where(is_late, jnp.inf, targets))
        standings = standings._replace(
            targets=targets,
            leaves=jnp.full_like(targets, jnp.inf),
            most_nodes=jnp.where(targets == jnp.inf, most_nodes, targeted_nodes),
        )
        runs = is_open(course)
        (order,) = jnp.nonzero(runs, size=count)
        jobs = jax.tree.map(lambda array: take(array, order), course.roots)
        errand = Errand(
            jobs, jnp.sum(runs, dtype=jnp.int32), None, standings, course.finds, course.experience
        )
        explored = explore(program, goals, errand, shape)

        # All the instances run in the first pass, so there each root has the job of its number.
        roots = course.roots._replace(
            multipliers=jnp.where(
                is_first, explored.store.multipliers[:count], course.roots.multipliers
            ),
            notes=jnp.where(is_first, explored.store.notes[:count], course.roots.notes),
        )
        bounds, is_finished = explored.standings.conclusions(goals)
        climb = course.climb.after((explored.standings.nodes - standings.nodes).astype(jnp.float64))
        return Course(
            roots,
            explored.standings,
            explored.finds,
            explored.experience,
            jax.tree.map(lambda old, new: jnp.where(is_first, old, new), course.climb, climb),
            jnp.where(runs, jnp.maximum(course.bounds, bounds), course.bounds),
            course.is_finished | (runs & is_finished),
            course.passes + 1,
        )

    roots = Nodes(*(jnp.broadcast_to(part, (count, part.shape[1])) for part in root))
    numbers = jnp.arange(count, dtype=jnp.float64)
    start = Course(
        roots._replace(
            notes=roots.notes.at[:, INSTANCE].set(numbers).at[:, CHOICE].set(-1 - numbers)
        ),
        Standings.first(goals, most_nodes),
        Finds(jnp.zeros((count, size), bool), None, jnp.array(True)),
        Experience(*jnp.zeros((2, 2 * size), jnp.float32)),
        Climb.first(goals.scales),
        jnp.full(count, -jnp.inf, jnp.float64),
        jnp.zeros(count, bool),
        jnp.int32(0),
    )
    return lax.while_loop(lambda course: jnp.any(is_open(course)), run_pass, start)
