"""Exchange a tree's edges under pair costs or conflicts, by descent and by tabu search."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lagjax._model import StandardModel
from subproblems.compilation import compiled, host_device
from subproblems.kernels import INDEX, EdgeArray, PairArray, Scalar, get, least, put
from subproblems.support.ragged import capacity, padded, spread
from subproblems.support.shapes import Edges, Indices, Matrix, PerEdge, PerPair


def cutsets(size: int, edges: Edges, tree: Indices) -> np.ndarray:
    """Return a matrix whose row i marks the edges that could replace `tree[i]`, itself included."""
    incident: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for place, (tail, head) in enumerate(edges[tree].tolist()):
        incident[tail].append((head, place))
        incident[head].append((tail, place))
    paths = np.zeros((size, len(tree)), bool)
    queue = [(0, -1)]
    for vertex, came_by in queue:
        for other, place in incident[vertex]:
            if place != came_by:
                paths[other] = paths[vertex]
                paths[other, place] = True
                queue.append((other, place))
    return np.ascontiguousarray((paths[edges[:, 0]] ^ paths[edges[:, 1]]).T)


def descend(
    models: Sequence[StandardModel], weights: Matrix, pairs: np.ndarray, trees: Matrix
) -> Matrix:
    """Make each tree's best exchange while one gains, and return the trees.

    The arrays are stacks, padded with edges that no tree can take. A pair of edges e, f costs
    `pairs[·, e, f]`, once.
    """
    size = weights.shape[1]
    cuts = np.zeros((*trees.shape, size), bool)
    for own_cuts, model, tree in zip(cuts, models, trees, strict=True):
        own_cuts[:, : model.num_variables] = cutsets(model.num_vertices, model.edges, tree)
    trees = trees.copy()
    going = np.arange(len(trees))
    for _ in range(3 * trees.shape[1]):
        members = np.arange(len(going))
        rows = pairs[going[:, None], trees[going]]
        marginal = weights[going] + rows.sum(axis=1)
        changes = marginal[:, None] - rows
        changes -= marginal[members[:, None], trees[going], None]
        changes *= cuts
        place, edge = np.divmod(changes.reshape(len(going), -1).argmin(axis=1), size)
        gains = changes[members, place, edge] < -1e-12 * np.abs(marginal[members, edge])
        if not gains.all():
            going, cuts, place, edge = going[gains], cuts[gains], place[gains], edge[gains]
            members = np.arange(len(going))
        if not len(going):
            break
        trees[going, place] = edge
        pivots = cuts[members, place]
        cuts ^= cuts[members, :, edge][:, :, None] & pivots[:, None]
        cuts[members, place] = pivots
    return trees


# The rest is tabu search over edge exchanges, with many starts under `vmap`. A conflict counts as a
# pair cost whose weight rises while the tree holds any.

_LARGEST_COST = 1e5  # Costs are capped at this many typical differences.
_BARRED = 1e7


class _Controls(NamedTuple):
    """A tabu search has these controls."""

    draws: Array
    tenure: Array  # An edge that left stays out for at most this many moves.
    heaviest: Array  # A conflict's weight is at most this.


class _ExchangeSearch(NamedTuple):
    """The state holds all that one tabu search has."""

    tree: Array
    cuts: Array  # Each place in the tree could be taken by these edges.
    rows: Array  # Each place has its edge's row of the pair costs.
    load: Array  # This is the sum of `rows`.
    free_at: Array  # An edge may change again from this move on.
    weight: Array  # The pair costs count with this weight.
    best: Array
    best_cost: Array


class Tabu:
    """Several compiled tabu searches run side by side on one model."""

    def __init__(self, model: StandardModel, weights: PerEdge, pairs: PerPair) -> None:
        """Scale the costs.

        A pair e, f costs `pairs[e, f]` once, or is a conflict if that is boolean.
        """
        self.model = model
        self.hard = pairs.dtype == bool
        self.sizes = capacity(model.count, 8, 2), capacity(model.num_variables + 1, 32, 4)
        sample = np.empty(0) if self.hard else pairs[:: max(len(pairs) // 50, 1)].ravel()
        scale = (
            spread(sample) or spread(np.sort(weights)[: 3 * model.count]) or spread(weights) or 1.0
        )
        with np.errstate(over="ignore"):  # The costs are clipped as they are placed.
            self.linear = self._placed((weights - np.median(weights)) / scale)
            self.pairs = self._placed(pairs if self.hard else pairs / scale)
        # Searches share each operation's overhead, until they no longer fit in the cache.
        self.width = int(np.clip(2**17 // (self.sizes[0] * self.sizes[1]), 1, 8))

    def run(
        self, starts: list[np.ndarray], moves: int, strictness: float, random: np.random.Generator
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Search from each start, and return the best trees that were met and where each ended.

        `strictness` scales the weight that a conflict may reach. A low one lets a search roam.
        """
        model = self.model
        count = self.model.count
        width = len(starts)
        trees = np.full((width, self.sizes[0]), self.sizes[1] - 1, np.uint32)
        trees[:, :count] = starts
        cuts = np.stack([padded(cutsets(count + 1, model.edges, t), *self.sizes) for t in starts])
        controls = (
            random.random((width, 1021)),
            min(40, model.num_variables / 5) * random.uniform(0.3, 1.3, width),
            strictness * random.uniform(3, 7, width),
        )
        narrow_controls = _Controls(*(each.astype(np.float32) for each in controls))  # type: ignore[arg-type]
        best, costs, last = _searches(
            self.linear, self.pairs, trees, cuts, narrow_controls, np.int32(moves), hard=self.hard
        )
        return list(best[costs < np.inf, :count].astype(int)), list(last[:, :count].astype(int))

    def _placed(self, costs: np.ndarray) -> Array:
        """Put costs on the device as padded float32, capped at a size that cannot overflow."""
        capped = np.clip(costs.astype(float), -_LARGEST_COST, _LARGEST_COST).astype(np.float32)
        return jax.device_put(padded(capped, *self.sizes[1:] * costs.ndim), host_device())


@compiled
def _searches(
    weights: EdgeArray,
    pairs: PairArray,
    trees: Array,
    cuts: Array,
    controls: _Controls,
    moves: Scalar,
    *,
    hard: bool,
) -> tuple[Array, Array, Array]:
    """Run a tabu search from each tree, and return its best tree, that cost, and its last tree."""
    edges = jnp.arange(len(weights), dtype=INDEX)
    places = jnp.arange(trees.shape[1], dtype=INDEX)

    def noted(search: _ExchangeSearch, controls: _Controls) -> _ExchangeSearch:
        """Keep the current tree if it is the best, and adapt the weight of the conflicts."""
        cost = weights[search.tree].sum()
        paired = search.load[search.tree].sum() / 2
        if hard:
            weight = search.weight * jnp.where(paired == 0, 0.9, 1.02)
            search = search._replace(weight=jnp.clip(weight, 0.05, controls.heaviest))
        cost = jnp.where(paired == 0, cost, jnp.inf) if hard else cost + paired
        best = jnp.where(cost < search.best_cost, search.tree, search.best)
        return search._replace(best=best, best_cost=jnp.minimum(cost, search.best_cost))

    def moved(count: Scalar, search: _ExchangeSearch, controls: _Controls) -> _ExchangeSearch:
        """Make the best exchange that is not tabu, and pivot the cuts on it."""
        move = count.astype(weights.dtype)
        marginal = weights + search.weight * search.load
        barred = _BARRED * (search.free_at > move).astype(weights.dtype)
        entering = (marginal + barred).at[search.tree].set(jnp.inf)
        leaving = (barred - marginal)[search.tree]
        changes = jnp.where(search.cuts, leaving[:, None] - search.weight * search.rows, jnp.inf)
        edge = least(entering + jnp.min(changes, axis=0))
        cycle = get(search.cuts.T, edge)
        row = get(pairs, edge)
        place = least(jnp.where(cycle, leaving - search.weight * row[search.tree], jnp.inf))
        gone = get(search.tree, place)
        pivot = get(search.cuts, place)
        tenure = controls.tenure * get(controls.draws, count % len(controls.draws))
        free_at = jnp.where(edges == gone, move + 2 + tenure, search.free_at)
        return search._replace(
            tree=put(search.tree, place, edge),
            cuts=search.cuts ^ ((cycle & (places != place))[:, None] & pivot[None]),
            rows=put(search.rows, place, row),
            load=search.load + row - get(pairs, gone),
            free_at=jnp.where(edges == edge, move + 1 + tenure / 4, free_at),
        )

    def run(tree: Array, cuts: Array, controls: _Controls) -> tuple[Array, Array, Array]:
        """Make the moves from a tree, and return the best tree, its cost and the last tree."""
        rows = pairs[tree]
        one = jnp.float32(1)
        search = _ExchangeSearch(
            tree, cuts, rows, rows.sum(axis=0), 0 * weights, one, tree, one * jnp.inf
        )
        search = lax.fori_loop(
            0, moves, lambda at, s: noted(moved(at, s, controls), controls), noted(search, controls)
        )
        return search.best, search.best_cost, search.tree

    return jax.vmap(run)(trees, cuts, controls)
