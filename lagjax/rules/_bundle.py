"""Maximise the dual by a proximal bundle method with aggregation (Kiwiel, 1990).

The cuts bound the dual function from above: f(c + d) ≤ f(c) + min (eᵢ + gᵢ·d) around the centre c.
The next point maximises that model less ‖d‖² / 2t. By duality it is the projection of c + t Σ αᵢgᵢ,
for weights α that solve a small problem on the simplex.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax.rules._protocol import Iterate, Rule, Step, ratio, setting
from subproblems.kernels import INDEX, DualArray, PyTree, Scalar, as_kernel, first_least, get


@dataclass(frozen=True)
class _BundleSettings:
    """The bundle method has these tuned numbers, which a user does not set."""

    # All cuts together hold this many numbers, and their primal points four times as many.
    most_numbers: int = 2**22
    # It ends after this many steps that promise next to nothing, each with four times the t.
    patience: int = 3
    # It also ends after this many evaluations without gain; rounding then hides any.
    longest_stall: int = 200
    # A step must gain this share of its promise for t to double.
    good_gain: float = 0.15
    # A new cut with an error of this many times the promise shows that the step was too long.
    far_error: float = 0.9
    # The small problem guesses this often which multipliers lie on their bounds.
    rounds: int = 4
    # It is solved to this share of the gain that it promises.
    accuracy: float = 0.02
    # One solution of it makes at most this many exchanges for each cut.
    exchanges: int = 16


_SETTINGS = _BundleSettings()
_UNUSED = 1e30  # This error marks a place that holds no cut yet.


class _Planes(NamedTuple):
    """The planes are the cuts of the model, one for each earlier evaluation."""

    slopes: Array
    errors: Array  # Each plane lies this far above the function at the centre.
    points: Array  # Each plane came from this primal point.


class _BundleState(NamedTuple):
    cuts: _Planes
    weights: Array
    idle: Array  # Each cut has had no weight for this many steps.
    centre: Array
    value: Array  # This is the dual's value at the centre.
    length: Array  # This is the step length t.
    promise: Array  # The model promised this gain at the latest step.
    doubts: Array  # This many steps in a row promised next to nothing.


class Bundle(Rule):
    """Step to the best point of a cutting-plane model, near the best point so far.

    It needs few evaluations, and each step costs about `size`² operations for each multiplier. The
    model holds `size` cuts, or fewer where they would pass four million numbers. When all are in
    use, the two with the least weight are merged. Each `size` has its own compiled program.

    The centre moves when a step gains the share `serious` of what the model promised. The first
    step promises the share `first` of the bound, and the proximal weight then tunes itself. The
    rule stops when even far longer steps promise less than `tolerance`, relative to the bound,
    or after 200 evaluations with no better bound.

    >>> print(lagjax.rules.Bundle(size=32))
    bundle:size=32
    """

    name = "bundle"
    _aims = False
    size: float = setting(64, low=2, high=1024, zero=True)
    first: float = setting(0.5)
    serious: float = setting(0.001, high=1)
    tolerance: float = setting(1e-6, zero=True)

    def init(self, multipliers: DualArray) -> _BundleState:
        """Start with an empty bundle, whose centre is at the first multipliers."""
        count = self._cuts(multipliers.size)
        none = jnp.zeros(count, multipliers.dtype)
        zero = jnp.zeros((), multipliers.dtype)
        slopes = jnp.zeros((count, multipliers.size), multipliers.dtype)
        cuts = _Planes(slopes, none + _UNUSED, slopes[:, :0])
        return _BundleState(cuts, none, none, multipliers.ravel(), zero - jnp.inf, *[zero] * 3)

    def step(self, state: _BundleState, iterate: Iterate) -> Step:
        """Add the new plane to the bundle, and go to the best point of its proximal model."""
        shape = iterate.multipliers.shape

        def project(point: Array) -> Array:
            return iterate.project(point.reshape(shape)).ravel().astype(point.dtype)

        state = self._after(state, iterate)
        weights = _best_weights(state, project)
        following = project(state.centre + state.length * (weights @ state.cuts.slopes))
        heights = state.cuts.errors + state.cuts.slopes @ (following - state.centre)
        promise = weights @ heights
        # The small problem cannot tell less than this from nothing.
        noise = (
            jnp.finfo(promise.dtype).eps
            * state.length
            * (weights @ jnp.sum(state.cuts.slopes**2, axis=1))
        )
        is_small = promise <= self.tolerance * jnp.abs(state.value) + noise
        state = state._replace(
            weights=weights,
            idle=jnp.where(weights > 0, 0, state.idle + 1),
            length=jnp.where(is_small, 4 * state.length, state.length),
            promise=promise,
            doubts=jnp.where(is_small, state.doubts + 1, 0),
        )
        converged = (state.doubts > _SETTINGS.patience) | (
            iterate._stall >= _SETTINGS.longest_stall
        )
        return Step(following.reshape(shape), state, converged)

    def _after(self, state: _BundleState, iterate: Iterate) -> _BundleState:
        """Return the state with the latest evaluation's cut, and the centre and t that follow."""
        here = iterate.multipliers.ravel()
        slope = iterate.subgradient.ravel()
        is_first = state.value == -jnp.inf
        move = here - state.centre
        gain = jnp.where(is_first, 0, iterate.value - state.value)
        is_serious = is_first | ((gain > 0) & (gain >= self.serious * state.promise))
        error = jnp.where(is_serious, 0, jnp.maximum(gain - slope @ move, 0))
        moved = jnp.maximum(state.cuts.errors + state.cuts.slopes @ move - gain, 0)
        cuts = state.cuts._replace(errors=jnp.where(is_serious, moved, state.cuts.errors))
        point = (
            iterate.primal.ravel() if cuts.points.size and iterate.primal is not None else here[:0]
        )
        cuts, weights, place = _with_cut(cuts, state, _Planes(slope, error, point))
        shorter = jnp.where(error > _SETTINGS.far_error * state.promise, 0.55, 1)
        length = state.length * jnp.where(gain >= _SETTINGS.good_gain * state.promise, 2, shorter)
        free = iterate.unblocked(iterate.subgradient).ravel()
        aimed = self.first * ratio(jnp.abs(iterate.value), free @ free)
        return state._replace(
            cuts=cuts,
            weights=jnp.where(is_first & place, 1, weights),
            idle=jnp.where(place, 0, state.idle),
            centre=jnp.where(is_serious, here, state.centre),
            value=jnp.where(is_serious, iterate.value, state.value),
            length=jnp.where(is_first, jnp.where(aimed > 0, aimed, 1), length),
        )

    def _cuts(self, multipliers: int) -> int:
        return min(round(self.size), max(_SETTINGS.most_numbers // max(multipliers, 1), 3))

    def _first_state(self, multipliers: DualArray, primal: Array) -> _BundleState:
        """Start with room for a solution beside each plane, unless that is too much memory."""
        state = self.init(multipliers)
        count = len(state.weights)
        points = jnp.zeros(
            (count, primal.size * (count * primal.size <= 4 * _SETTINGS.most_numbers))
        )
        return state._replace(cuts=state.cuts._replace(points=points.astype(multipliers.dtype)))

    def _primal(self, state: _BundleState) -> Array | None:
        return state.weights @ state.cuts.points if state.cuts.points.size else None

    def _flatten(self) -> tuple[PyTree, Hashable]:
        """Split off the bundle's size, which sets the arrays' shapes and cannot be traced."""
        (size, *others), _ = Rule._flatten(self)
        return tuple(others), size

    @classmethod
    def _unflatten(cls, static: PyTree, leaves: PyTree) -> Self:
        return super()._unflatten(None, (static, *leaves))


def _with_cut(cuts: _Planes, state: _BundleState, new: _Planes) -> tuple[_Planes, Array, Array]:
    """Put a new cut in the place of the least used, which is merged into the next least used.

    Returns the cuts, their weights, and a mask of that place.
    """
    weights = state.weights
    places = jnp.arange(len(weights))
    use = jnp.where(cuts.errors < _UNUSED / 2, weights - state.idle, -jnp.inf)
    place = jnp.argmin(use)
    heir = jnp.argmin(jnp.where(places == place, jnp.inf, use))
    share = ratio(weights[place], weights[place] + weights[heir])

    def replaced(stored: Array, fresh: Array) -> Array:
        merged = (1 - share) * stored[heir] + share * stored[place]
        return stored.at[heir].set(merged).at[place].set(fresh.astype(stored.dtype))

    weights = weights.at[heir].add(weights[place]).at[place].set(0)
    return jax.tree.map(replaced, cuts, new), weights, places == place


# These functions solve the small problem for the weights.


def _best_weights(state: _BundleState, project: Callable[[Array], Array]) -> Array:
    """Find the cuts' weights by Newton's method.

    Once it is known which multipliers are free of their bounds, the problem is quadratic.
    """
    slopes, errors, _ = state.cuts

    def move_for(weights: Array) -> tuple[Array, Array]:
        unprojected = state.centre + state.length * (weights @ slopes)
        valid = project(unprojected)
        return valid - state.centre, valid == unprojected

    def objective(weights: Array) -> Array:
        move, _ = move_for(weights)
        return weights @ (errors + slopes @ move) - move @ move / (2 * state.length)

    def improve(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        """Solve for the weights with the blocked multipliers held, and move towards the answer."""
        count, weights = carry
        move, free = move_for(weights)
        products = state.length * (jnp.where(free[None], slopes, 0) @ slopes.T)
        best = as_kernel(
            _on_simplex, products, products.diagonal(), errors + slopes @ move, weights
        )
        shares = jnp.array([1, 0.5, 0.2, 0.05], weights.dtype)[:, None]
        trials = (1 - shares) * weights[None] + shares * best[None]
        is_exact = jnp.all(move_for(best)[1] == free)
        weights = trials[jnp.where(is_exact, 0, jnp.argmin(jax.vmap(objective)(trials)))]
        return jnp.where(is_exact, _SETTINGS.rounds, count + 1), weights / weights.sum()

    return lax.while_loop(
        lambda carry: carry[0] < _SETTINGS.rounds, improve, (jnp.int32(0), state.weights)
    )[1]


def _on_simplex(products: Array, squares: Array, gradient: Array, weights: Array) -> Array:
    """Minimise a quadratic by moving weight between two cuts (Fan, Chen and Lin, 2005)."""
    places = jnp.arange(len(weights), dtype=INDEX)

    def is_open(carry: tuple[Scalar, Array, Array]) -> Array:
        count, weights, gradient = carry
        promise = jnp.sum(weights * gradient)
        is_rough = promise - gradient.min() > _SETTINGS.accuracy * promise
        return is_rough & (count < _SETTINGS.exchanges * len(weights))

    def exchange(carry: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        """Shift weight to the plane of least gradient, from the one that gains the most by it."""
        count, weights, gradient = carry
        taker = first_least(gradient)
        rises = gradient - get(gradient, taker)
        curvatures = squares + get(squares, taker) - 2 * get(products, taker)
        amounts = jnp.minimum(rises / jnp.maximum(curvatures, 1e-30), weights)
        giver = first_least(amounts * (amounts * curvatures / 2 - rises))
        amount = get(amounts, giver)
        weights += jnp.where(places == taker, amount, 0) - jnp.where(places == giver, amount, 0)
        return count + 1, weights, gradient + amount * (get(products, taker) - get(products, giver))

    return lax.while_loop(is_open, exchange, (INDEX(0), weights, gradient))[1]
