"""Compute the bound `ld`, the Lagrangean decomposition of Samer and Haugland (2022).

A feasible tree is both a spanning tree and a stable set of k = n − 1 edges, a k-stab. So for any λ
it costs at least z(λ): the cheapest tree under w − λ, plus the cheapest k-stab under λ. The second
problem is NP-hard. The loop takes its k-stab from a pool of known ones, which can overestimate z,
and only the exact oracle certifies.

`BoxStep` is our form, with few exact calls. `PublishedDecomposition` is the paper's.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lagjax._bounds import row_table
from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Anchor, Following, Footprint, HostOracle, Revision, Snapshot
from lagjax._bounds.presets import has_only_conflicts
from lagjax._bounds.so_far import Prices, Proof
from lagjax._bounds.stable_sets import ORACLE_OPTIONS, oracle_for, stable_set_needs
from lagjax._bounds.units import units_of
from lagjax._core.relaxation import Evaluation
from lagjax._model import Stack, StandardModel
from lagjax._model.oracles import Sizes
from lagjax._util.needs import Needs
from lagjax._util.rounding import lowered, sum_down
from lagjax.rules import Volume
from subproblems.compilation import compiled
from subproblems.kernels import DualArray, EdgeArray, Scalar, leaf
from subproblems.kstab import KStabOracle, StableSets
from subproblems.kstab.annealing import Annealer
from subproblems.oracles import TracedTrees
from subproblems.support.clock import Deadline
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerEdge


@dataclass(frozen=True)
class DecompositionSettings:
    """Hold the tuned numbers of the Lagrangean decomposition."""

    # With no time limit, one search for a stable set gets this many nodes.
    nodes_without_time_limit: int = 100_000
    # A search of this length past the limit beats having no bound.
    last_seconds: float = 0.3
    # The loop runs this many iterations between two calls of the oracles.
    round_iterations: int = 100
    # The trust region starts with this radius, in typical differences between costs.
    first_radius: float = 0.05
    # The run has settled once the radius is below this, in the same unit.
    least_radius: float = 1e-4
    # Annealing runs one chain at each of these temperatures.
    heats: tuple[float, ...] = (0.03, 0.06, 0.1, 0.2)
    # Annealing makes this many sweeps in an ordinary round.
    sweeps: int = 60
    # A round of annealing is as much work as this many nodes, so each oracle gets half.
    nodes_per_round: int = 40
    # With short calls, the run ends at one that takes more than this share of the time.
    short_call_share: float = 0.2
    # Smaller gains, in typical differences for each edge of a tree, count as none.
    tolerance: float = 1e-5
    # The first ascent makes at most this many steps for each edge.
    steps_per_edge: int = 10


_SETTINGS = DecompositionSettings()

# Both forms of `ld` share the next part.


class _CentredSides(NamedTuple):
    """The sides are the tree's and the k-stab's at the centre, from which the multipliers count."""

    tree_costs: EdgeArray
    sets: Array  # It has a line for each known k-stab.
    set_costs: Array
    radius: Scalar


class _DecomposedRelaxation(NamedTuple):
    """The decomposed relaxation estimates z from the pool, within a box around the centre."""

    oracle: TracedTrees
    pool: _CentredSides | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Price the cheapest tree and the cheapest pooled set. Their difference is the slope."""
        assert self.pool
        tree = self.oracle.argmin(self.pool.tree_costs - multipliers)
        totals = self.pool.set_costs + self.pool.sets @ multipliers
        difference = self.pool.sets[jnp.argmin(totals)] - tree.edges.astype(totals.dtype)
        return Evaluation(tree.cost + jnp.min(totals), difference, tree.edges)

    def project(self, multipliers: DualArray) -> Array:
        """Clip the multipliers to the box around the centre."""
        assert self.pool
        return jnp.clip(multipliers, -self.pool.radius, self.pool.radius)


class Decomposition(HostOracle):
    """A decomposition has what both forms of `ld` share.

    Each step works on a copy, which the private methods fill in.
    """

    keeps_own_time = True
    model: StandardModel
    pool_size: int
    solved = False  # The exact oracle has been called.

    def __init__(self, model: StandardModel, dtype: np.dtype | None, **oracle: str) -> None:
        self.model = model
        self.oracle_options = oracle
        self.units = units_of(Stack([model]), dtype).at(0)
        edges = capacity(model.num_variables, 128)
        self.sizes = capacity(model.num_vertices, edges // 4), edges
        self.shape = (model.num_variables,)
        self.footprint = Footprint(self.sizes, (8 + self.pool_size) * edges)
        self.centre = model.weights
        self.proof = Proof()
        self.sets = np.empty((0, model.num_variables), bool)

    def relaxation(self) -> _DecomposedRelaxation:
        return _DecomposedRelaxation(self.model.trees.traced(self.sizes))

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        return padded(self.units.scaled(multipliers - self.centre), self.sizes[1])

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        shifts = multipliers[: self.shape[0]].astype(np.float64)
        return self.centre + self.units.scale * np.nan_to_num(shifts, posinf=0, neginf=0)

    def certify(self, multipliers: Multipliers) -> Proof:
        """Return the best bound so far, once the exact oracle has seen these multipliers too."""
        solved = self.changed()
        solved._solve(multipliers, Deadline())
        return solved.proof

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> tuple[Multipliers, Self]:
        begun = self.changed()
        return begun._open(warm_start, deadline), begun

    def prove(self, snapshot: Snapshot) -> tuple[Proof, Self]:
        """Take a step of the method on the host, and return its best proof so far."""
        following = self.changed()
        if not self.exhausted:
            following._advance(snapshot)
        return following.proof, following

    @abstractmethod
    def _open(self, warm_start: Multipliers | None, deadline: Deadline) -> Multipliers:
        """Fill the first pool, and return the first multipliers."""

    @abstractmethod
    def _advance(self, snapshot: Snapshot) -> None:
        """Take in what the loop has found, and call the exact oracle if that is due."""

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        """Check a user's multipliers, which may also be a table from `cuts` or `lp`."""
        if np.ndim(multipliers) == 2:
            return row_table.checked(self.model, multipliers)
        return super().warm_start(multipliers)

    def _converted(self, start: Multipliers) -> np.ndarray:
        """Convert a table of rows' multipliers μ to λ = −Aᵀμ, where z is at least their bound."""
        weights = self.model.weights
        return weights - row_table.lagrangean_costs(weights, start) if start.ndim == 2 else start

    def _solve(self, multipliers: Multipliers, deadline: Deadline) -> StableSets:
        """Certify z at `multipliers`, and note any tree that either side finds."""
        if deadline.seconds == math.inf:
            deadline = replace(deadline, steps=_SETTINGS.nodes_without_time_limit)
        if not deadline.left and not self.solved:
            deadline = Deadline(_SETTINGS.last_seconds, memory=deadline.memory)
        model = self.model
        known = self.sets[np.argsort(self.sets @ multipliers)[:1]]
        answer = self._oracle.solve(
            multipliers, time_limit=deadline, starts=map(np.flatnonzero, known)
        )
        tree = self._offer(multipliers, answer.bound)
        self.solved = True
        earlier = [] if self.proof.solution is None else [self.proof.solution]
        trees = [*earlier, *filter(model.is_feasible, [tree, *answer.sets[:3]])]
        self.proof = self.proof._replace(solution=min(trees, key=model.cost, default=None))
        self._remember([np.isin(np.arange(len(multipliers)), each) for each in answer.sets])
        self.exhausted = not (answer.finished and answer.sets)
        return answer

    def _offer(self, multipliers: Multipliers, stable_bound: float) -> np.ndarray:
        """Add the tree's side to a bound on the k-stab's, record it, and return the tree."""
        costs = self.model.weights - multipliers
        costs = lowered(costs, np.abs(costs), multipliers != 0)
        tree = self.model.oracle.cheapest(costs)
        bound = Prices(np.zeros(0), costs).total(np.append(costs[tree], stable_bound))
        if bound > self.proof.bound:
            self.proof = self.proof._replace(bound=bound, multipliers=multipliers)
        return tree

    def _remember(self, sets: list[np.ndarray]) -> None:
        """Add these k-stabs to the known ones."""
        known = {each.tobytes(): each for each in (*self.sets, *sets)}
        self.sets = np.array(list(known.values()), bool).reshape(-1, self.shape[0])

    def _lay_out(self, sets: Matrix, radius: float) -> None:
        """Put `sets` in the loop's pool, with both sides shifted to keep float32 accurate."""
        sets = sets if len(sets) else np.zeros((1, *self.shape), bool)
        sets = sets[np.arange(self.pool_size) % len(sets)]
        units = self.units
        costs = self.model.weights - self.centre
        level = float(np.median(costs[self.model.oracle.cheapest(costs)]))
        self.pool = _CentredSides(
            leaf(padded(units.scaled(costs - level), self.sizes[1])),
            leaf(padded(sets.astype(units.dtype), self.pool_size, self.sizes[1])),
            leaf(units.scaled(sets @ self.centre + level * self.model.count - units.offset)),
            leaf(np.asarray(radius, units.dtype)),
        )

    @cached_property
    def _oracle(self) -> KStabOracle:
        """Return the solver for the cheapest stable set of k edges."""
        return oracle_for(self.model, **self.oracle_options)


# The next part is our form of `ld`.


class BoxStep(Decomposition, Following):
    """The box-step method maximises z with few calls of the exact oracle.

    In each round the rule maximises the pool's estimate of z in a box around the centre. Annealing
    then looks for k-stabs that the pool missed there, and the centre moves if the gain survives.
    Now and then the exact oracle certifies the centre, and adds the sets that it finds.
    """

    warm_up = "cuts"
    pool_size = 256

    def __init__(
        self, model: StandardModel, dtype: np.dtype | None, calls: str = "whole", **oracle: str
    ) -> None:
        super().__init__(model, dtype, **oracle)
        self.short_calls = calls == "short"
        self.typical = self.units.scale
        self.radius = _SETTINGS.first_radius * self.typical
        self.rounds_to_proof = 10.0

    def _open(self, warm_start: Multipliers | None, deadline: Deadline) -> Multipliers:
        """Choose the box's first centre, and gather the first stable sets by annealing."""
        weights = self.model.weights
        self.centre = self._lifted(weights if warm_start is None else self._converted(warm_start))
        self._offer(self.centre, sum_down(np.sort(self.centre)[: self.model.count]))
        self.longest_call = (
            _SETTINGS.short_call_share * deadline.left if self.short_calls else math.inf
        )
        self.deadline = 0.9 * deadline.left
        if warm_start is not None and warm_start.ndim == 1:
            self._solve(warm_start, deadline)  # The run must never end below its start.
        # With many conflicts, z(w) passes the bound of the rows, and is much easier to prove.
        self._anneal(weights, 10 * _SETTINGS.sweeps, 0)
        table = warm_start if len(self.sets) and getattr(warm_start, "ndim", 0) == 2 else None
        if table is not None and self._estimate(weights) > row_table.certify(self.model, table):
            self.centre = weights
        self.first = self.centre
        self._anneal(self.centre, 10 * _SETTINGS.sweeps, 1)
        if not len(self.sets) or self.centre is weights:
            self._certify(deadline)
        self._recentre()
        return self.centre

    def next_revision(self, iteration: int) -> float:
        return iteration + (1 if self.exhausted else _SETTINGS.round_iterations)

    def _advance(self, snapshot: Snapshot) -> None:
        """Move the box, and certify its centre when a proof is due and would raise the bound."""
        self._step(self._lifted(self.decode(snapshot.best_multipliers)), snapshot.iteration)
        self.rounds_to_proof -= 1
        settled = self.radius < _SETTINGS.least_radius * self.typical
        deadline = snapshot.deadline
        due = self.rounds_to_proof <= 0 or deadline.left < self.deadline or snapshot.last or settled
        if due and (deadline.left or not self.solved):
            if (estimate := self._estimate(self.centre)) > self.proof.bound + self._slack():
                self._certify(deadline)
            if settled:
                self.exhausted |= estimate <= self.proof.bound + self._slack()
                self.radius *= 10

    def revise(self, snapshot: Snapshot) -> Revision:
        moved = self.changed()
        moved._recentre()
        return Revision(moved, True, Anchor(moved.encode(moved.centre), -math.inf, restart=True))

    def _step(self, candidate: Multipliers, seed: int) -> None:
        """Move the centre if `candidate` is still better, and fit the box to how it fared."""
        promised = self._estimate(candidate) - self._estimate(self.centre)
        self._anneal(candidate, _SETTINGS.sweeps, seed)
        gained = self._estimate(candidate) - self._estimate(self.centre)
        if gained > 0:
            self.centre = candidate
        if promised <= self._slack() / 10:
            self.radius *= 0.6
        elif gained > 0.5 * promised:
            self.radius *= 1.3
        elif gained < 0:
            self.radius *= 0.95

    def _certify(self, deadline: Deadline) -> None:
        """Call the exact oracle at the centre, and plan the next call by how hard this one was."""
        answer = self._solve(self.centre, deadline.share(1, self.longest_call))
        self.rounds_to_proof = 5 + answer.nodes / _SETTINGS.nodes_per_round
        self.deadline = 0.6 * deadline.left
        if self.proof.multipliers is not None and answer.finished:
            best = max((self.centre, self.proof.multipliers, self.first), key=self._estimate)
            self.centre, self.radius = best, self.radius * (1 if best is self.centre else 0.5)

    def _recentre(self) -> None:
        """Lay the pool out around the centre, with the box's radius as the loop's unit.

        The offset makes the loop's first value n − 1, as it is for the other methods.
        """
        self.sets = self.sets[
            np.argsort(self.sets @ self.centre, kind="stable")[: 4 * self.pool_size]
        ]
        value = self._estimate(self.centre) if len(self.sets) else 0.0
        offset = value - self.radius * self.model.count
        self.units = self.units._replace(scale=self.radius, offset=offset)
        self._lay_out(self.sets[: self.pool_size], 1)

    def _slack(self) -> float:
        """Return the least gain in the bound that counts as progress."""
        return _SETTINGS.tolerance * self.typical * self.model.count

    def _estimate(self, multipliers: Multipliers) -> float:
        """Return z with the k-stab taken from the pool, which is at least the true value."""
        costs = self.model.weights - multipliers
        return costs[self.model.oracle.cheapest(costs)].sum() + (self.sets @ multipliers).min()

    def _lifted(self, multipliers: Multipliers) -> np.ndarray:
        """Move each edge's reduced cost from the tree to the k-stab, which can only raise z."""
        model = self.model
        costs = self.model.weights - multipliers
        entry = model.oracle.entry_costs(costs, model.oracle.cheapest(costs))
        return multipliers + np.maximum(entry, 0)

    def _anneal(self, costs: PerEdge, sweeps: int, seed: int) -> None:
        """Look for cheap k-stabs by annealing from known ones, and remember them."""
        starts = np.zeros((len(_SETTINGS.heats), len(costs)), bool)
        if len(self.sets):
            ranks = np.random.default_rng(seed).integers(np.array([1, 4, 16, 64]))
            starts = self.sets[np.argsort(self.sets @ costs)[ranks % len(self.sets)]]
        sweeps = self._annealer.affordable_sweeps(sweeps)
        self._remember(self._annealer.run(costs, starts, sweeps, _SETTINGS.heats, seed))

    @cached_property
    def _annealer(self) -> Annealer:
        model = self.model
        return Annealer(model.conflicts.matrix(), model.count)


# The last part is `ld` as published.

_replacement_costs = compiled(TracedTrees.replacement_costs)


class Move(NamedTuple):
    """A move adds `change` to one edge's multiplier, which raises z by the size of the change."""

    edge: int
    change: float


def ascent_moves(
    model: StandardModel,
    sizes: Sizes,
    oracle: KStabOracle,
    multipliers: Multipliers,
    stable: Indices,
    deadline: Deadline,
) -> Iterator[Move]:
    """Yield the maximal ascent directions of Theorems 9 and 10, given a cheapest k-stab `stable`.

    An infeasible probe fixes the edge on its side, so the other side alone limits the step. If
    both are infeasible, so is the problem, and the change is infinite.
    """
    costs = model.weights - multipliers
    size = sizes[1]
    tree = model.oracle.cheapest(costs)
    edges = np.setxor1d(tree, stable)
    in_tree = np.isin(np.arange(size), tree)
    probed_edges = padded(edges.astype(np.int32), 2 * sizes[0])
    rises = _replacement_costs(
        model.trees.traced(sizes), padded(costs, size), in_tree, probed_edges
    )
    least = math.fsum(multipliers[stable])
    tolerance = 1e-9 * np.abs(multipliers[stable]).sum()
    for edge, rise in zip(edges.tolist(), rises.tolist(), strict=False):
        if rise > tolerance and deadline.left:
            if in_tree[edge]:
                probe = oracle.solve(multipliers, time_limit=deadline, forced=[edge])
            else:
                probe = oracle.solve(multipliers, time_limit=deadline, forbidden=[edge])
            # Only the probe's dual bound gives a safe step.
            step = min(rise, probe.bound - least)
            if step > tolerance:
                yield Move(edge, -step if in_tree[edge] else step)


class PublishedDecomposition(Decomposition):
    """The published form runs dual ascent, and then Volume with an exact k-stab at every step."""

    default_rule = Volume(alpha=0.1, least_alpha=1e-4, alpha_interval=50, yellows=4, gap=0.01)
    pool_size = 1

    def __init__(
        self, model: StandardModel, dtype: np.dtype | None, ascent: str, **oracle: str
    ) -> None:
        super().__init__(model, dtype, **oracle)
        self.steepest = ascent == "steepest"

    def _open(self, warm_start: Multipliers | None, deadline: Deadline) -> Multipliers:
        """Run the dual ascent. As in the paper, it starts at w/2 and may take half the time."""
        model = self.model
        share = deadline.share(0.5)
        multipliers = model.weights / 2 if warm_start is None else self._converted(warm_start)
        answer = self._solve(multipliers, deadline)
        for _ in range(_SETTINGS.steps_per_edge * model.num_variables):
            if not (answer.finished and answer.sets and self.proof.bound <= self.ceiling):
                break
            moves = ascent_moves(
                model, self.sizes, self._oracle, multipliers, answer.sets[0], share
            )
            steepest = self.steepest and max(moves, key=lambda m: abs(m.change), default=None)
            if not (move := steepest or next(moves, None)):
                break
            enough = 2 * (self.ceiling - self.proof.bound) + self.units.scale
            multipliers = multipliers.copy()
            multipliers[move.edge] += np.clip(move.change, -enough, enough)
            answer = self._solve(multipliers, deadline)
        self.centre = multipliers
        self._keep_cheapest(multipliers)
        return multipliers

    def next_revision(self, iteration: int) -> float:
        return iteration + 1

    def _advance(self, snapshot: Snapshot) -> None:
        if not (snapshot.last or snapshot.converged):
            self._solve(current := self.decode(snapshot.multipliers), snapshot.deadline)
            self._keep_cheapest(current)

    def revise(self, snapshot: Snapshot) -> Revision:
        if snapshot.converged:
            return Revision(self)
        return Revision(self, True, Anchor(snapshot.best_multipliers, snapshot.best_value))

    def _keep_cheapest(self, multipliers: Multipliers) -> None:
        """Keep only the pooled set that is cheapest at these multipliers."""
        self.sets = self.sets[np.argsort(self.sets @ multipliers)[:1]]
        self._lay_out(self.sets, math.inf)


def decomposition(
    model: StandardModel,
    dtype: np.dtype | None,
    ascent: str = "none",
    calls: str = "whole",
    **oracle: str,
) -> Decomposition:
    """Build the form of `ld` that the options ask for."""
    if ascent == "none":
        return BoxStep(model, dtype, calls, **oracle)
    return PublishedDecomposition(model, dtype, ascent, **oracle)


def _needs(model: StandardModel) -> Needs:
    """Estimate the needs of the exact oracle, and of the annealing that fills the first pool."""
    return stable_set_needs(model).plus(Needs.measured(4e-8 * model.num_variables**2, 0, 0))


LD = Method(
    name="ld",
    applies=has_only_conflicts,
    build=decomposition,
    needs=_needs,
    options={
        "ascent": ("none", "first", "steepest"),
        "calls": ("whole", "short"),
        **ORACLE_OPTIONS,
    },
    most=5000,
    checker="ld",
    fallbacks=("cuts",),
)
