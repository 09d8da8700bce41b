"""Work on the node of each lane: improve its multipliers, bound it safely, and choose a branch.

Improving the multipliers is called steering. It may be wrong in any way, and that only costs nodes.
Whatever closes a node, fixes a variable or accepts a solution comes from `judge` or `appraise`,
which work in float64 and round the safe way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax._core.search.costs import ROUNDING, power_below
from lagjax._core.search.rows import FORBIDDEN, FORCED, FREE, RowSystem, are_obeyed
from lagjax._core.search.twins import Twins
from subproblems.kernels import Scalar, add_product, most_of, sum_of
from subproblems.oracles import guesses, sensitivities


class SearchSettings(NamedTuple):
    """Hold the tuned numbers of the search. They go in as arrays, so a change compiles nothing."""

    # A node's turn has this many iterations, and it gets at most this many turns.
    iterations: Any = 20
    most_turns: Any = 3
    # A node gets another turn if the last one gained this share of what is left to its threshold.
    least_progress: Any = 0.7
    # A root has these iterations and turns. It gets another turn if the last one gained
    # `least_root_gain`, in the scale of the costs.
    root_iterations: Any = 30
    root_turns: Any = 8
    least_root_gain: Any = 0.002
    # The rows propagate for at most this many rounds in a turn.
    propagation_rounds: Any = 3

    # The steps aim at a level that lies a distance, the reach, above the best value. This is a
    # root's first reach.
    root_reach: Any = 1.0
    # A node's first reach starts from this many times its distance from its threshold.
    first_reach: Any = 1.3
    # To that come `least_reach` usual gains of a branch. The whole reach is at most `most_reach`
    # usual gains.
    least_reach: Any = 1.0
    most_reach: Any = 10.0
    # The usual gain counts as at least this many units of the costs' lattice.
    unit_reach: Any = 0.5
    # The reach is multiplied by `growth` after a step that gains, and otherwise by `decay`.
    growth: Any = 1.1
    decay: Any = 0.85
    # The direction keeps this share of itself, and more where the subgradient turns against it.
    momentum: Any = 0.15
    deflection: Any = 1.0
    # Polyak's step is multiplied by this.
    boldness: Any = 1.5
    # A value below the best lengthens the step by at most this many reaches.
    recovery: Any = 3.0
    # The newest solution has at least this share of the average.
    averaging: Any = 0.12

    # A branch that closes its node is taken to have gained this many times what it had to.
    closing_gain: Any = 2.0
    # A variable that was never branched on is expected to gain this many times the usual.
    untried_gain: Any = 2.0
    # Each side of a branch is expected to gain at least this share of the usual.
    least_gain: Any = 0.05
    # A variable's leverage counts only if its average is this far from 0 and from 1.
    least_doubt: Any = 0.1
    # Above 0 the search only dives for solutions: a branch also forces up to this share of the
    # likely variables. That leaves solutions out, so it proves nothing.
    greed: Any = 0.0


class Exactness(NamedTuple):
    """Exactness describes how prices must be rounded for an oracle's answers to be exact."""

    most: Scalar  # A solution has at most this many variables.
    # An oracle that adds prices up gets them in whole units of this share of the largest.
    resolution: Scalar | None
    # It gets no price above this many times what is at stake, so that the units stay fine.
    widest: Scalar | None


class SearchProgram(NamedTuple):
    """A search program holds all that the instances of one search share."""

    oracle: Any
    exactness: Exactness
    rows: RowSystem
    settings: SearchSettings
    twins: Twins | None = None
    leverage: Array | None = None  # Each variable's merit for a branch is multiplied by this.


_LARGEST = 2.0**50  # No multiplier, and no cost that steers, is larger than this.


# The next part steers the multipliers.


class Ascent(NamedTuple):
    """An ascent is the state of the deflected subgradient method, in the dtype that steers."""

    multipliers: Array
    direction: Array
    length: Array  # This is the squared length of the direction.
    reach: Array  # The steps aim this far above the best value.
    best_value: Array
    best_multipliers: Array
    average: Array  # This is the average of the oracle's solutions.
    solution: Array  # This is the cheapest solution that seemed to obey the rows.
    solution_cost: Array


def ascend(
    program: SearchProgram, costs: Array, fixings: Array, start: Array, reach: Array, steps: Scalar
) -> Ascent:
    """Take Polyak's steps towards a level above the best value, along deflected subgradients.

    The deflection is that of Camerini, Fratta and Maffioli (1975).
    """
    rows = program.rows
    dtype = start.dtype
    settings = jax.tree.map(lambda setting: setting.astype(dtype), program.settings)
    lower = rows.lower.astype(dtype)[:, None]
    upper = rows.upper.astype(dtype)[:, None]
    least = jnp.where(lower > -jnp.inf, dtype.type(-_LARGEST), 0)
    most = jnp.where(upper < jnp.inf, dtype.type(_LARGEST), 0)
    by_variable = rows.by_variable._replace(values=rows.by_variable.values.astype(dtype))
    masks = fixings == FORCED, fixings == FORBIDDEN
    # What the forced variables cost is the same at each step, and could drown the rest.
    costs = jnp.where(fixings == FREE, jnp.clip(costs, -_LARGEST, _LARGEST), 0).astype(dtype)

    def step(done: Scalar, state: Ascent) -> Ascent:
        """Evaluate every lane once, keep its best value and solution, and step with momentum."""
        multipliers = state.multipliers
        chosen = guesses(program.oracle, add_product(costs, by_variable, multipliers), masks)
        loads = add_product(jnp.zeros_like(start), rows.by_row, chosen)
        excess = loads - jnp.clip(loads, lower, upper)
        slope = jnp.where(multipliers > 0, loads - upper, excess)
        slope = jnp.where(multipliers < 0, loads - lower, slope)
        cost = sum_of(lambda cost, is_chosen: jnp.where(is_chosen, cost, 0), costs, chosen)
        value = cost + sum_of(jnp.multiply, multipliers, slope)
        violation = most_of(lambda entry, room: jnp.abs(entry) - room, excess, rows.tolerances)

        has_gained = value > state.best_value
        best_value = jnp.where(has_gained, value, state.best_value)
        reach = state.reach * jnp.where(has_gained, settings.growth, settings.decay)
        first_share = 1 / (done + 1).astype(dtype)
        turning = sum_of(
            lambda new, old, gain: gain * new * old, slope, state.direction, rows.gains
        )
        kept = settings.momentum + settings.deflection * jnp.maximum(-turning, 0) / state.length
        direction = slope + kept[None] * state.direction
        is_blocked = jnp.where(direction > 0, multipliers >= most, multipliers <= least)
        direction = jnp.where(is_blocked, 0, direction)
        length = sum_of(lambda entry, gain: gain * entry * entry, direction, rows.gains)
        length = jnp.maximum(length, 1e-6)
        shortfall = reach + jnp.minimum(best_value - value, settings.recovery * reach)
        size = settings.boldness * shortfall / length
        size = jnp.where(size < _LARGEST, size, 0)
        moved = multipliers + size[None] * rows.gains[:, None] * direction

        is_better = (violation <= 0) & (cost < state.solution_cost)
        weight = jnp.maximum(first_share, settings.averaging)
        return Ascent(
            jnp.clip(moved, least, most),
            direction,
            length,
            reach,
            best_value,
            jnp.where(has_gained[None], multipliers, state.best_multipliers),
            state.average + weight * (chosen.astype(dtype) - state.average),
            jnp.where(is_better[None], chosen, state.solution),
            jnp.where(is_better, cost, state.solution_cost),
        )

    unknown = jnp.full(start.shape[1], jnp.inf, dtype)
    blank = jnp.zeros_like(start), unknown, reach.astype(dtype), -unknown, start
    state = Ascent(start, *blank, jnp.zeros_like(costs), masks[0], unknown)
    return lax.fori_loop(jnp.zeros_like(steps), steps, step, state)


# The next part makes the bounds.


class Verdict(NamedTuple):
    """A verdict is what one set of multipliers proves in each lane."""

    exists: Array  # It tells whether the oracle has a solution within the fixings.
    bound: Array
    chosen: Array  # This is the oracle's solution.
    margins: Array  # Deciding a free variable the other way adds at least this to the bound.


def judge(
    program: SearchProgram,
    costs: Array,
    fixings: Array,
    ascent: Ascent,
    underflows: Array,
    thresholds: Array,
) -> Verdict:
    """Evaluate the best multipliers in float64, and take off more than the rounding can add.

    A sum of k terms is off by at most k − 1 unit roundoffs of their sizes (Higham, Accuracy and
    Stability of Numerical Algorithms, §4.2). The allowances are several times that, so that a
    checker with smaller ones always confirms the bound. Margins are wanted only where they
    could lead to a bound below the `thresholds`.
    """
    rows = program.rows
    # A multiplier of the wrong sign, or a NaN, would make the credit infinite or NaN.
    multipliers = ascent.best_multipliers.astype(jnp.float64)
    share = 2 * (program.exactness.most + 4) * ROUNDING
    prices = costs + add_product(jnp.zeros_like(costs), rows.by_variable, multipliers)
    prices -= share * jnp.abs(prices)

    def credit(multiplier: Array, lower: Array, upper: Array, allowance: Array) -> Array:
        limit = jnp.where(multiplier > 0, upper, jnp.where(multiplier < 0, lower, 0))
        return multiplier * limit + allowance * jnp.abs(multiplier)

    def term(price: Array, is_chosen: Array) -> Array:
        return jnp.where(is_chosen, price - share * jnp.abs(price), 0)

    is_free = fixings == FREE
    rounded_prices, units = _resolved(
        program.exactness, jnp.where(is_free, prices, 0), ascent.average
    )
    masks = fixings == FORCED, fixings == FORBIDDEN
    credits = sum_of(credit, multipliers, rows.lower, rows.upper, rows.allowances)
    paid = sum_of(term, prices, masks[0])
    ceilings = (thresholds + credits - paid) / jnp.ravel(units)
    answer, margins = sensitivities(program.oracle, rounded_prices, masks, ceilings)
    total = sum_of(term, jnp.where(is_free, rounded_prices * units, prices), answer.chosen)
    bound = total - credits
    # This also covers the rounding of the bound plus a margin.
    bound -= 4 * ROUNDING * jnp.abs(bound) + underflows
    is_sound = jnp.isfinite(bound)
    exists = answer.cost < jnp.inf
    margins = jnp.where(margins > 0, (1 - 4 * ROUNDING) * margins * units, 0)
    return Verdict(
        exists,
        jnp.where(is_sound, jnp.where(exists, bound, jnp.inf), -jnp.inf),
        answer.chosen,
        jnp.where(is_sound[None], margins, 0),
    )


def _resolved(exactness: Exactness, prices: Array, average: Array) -> tuple[Array, Array | float]:
    """Round the prices down to units in which the oracle makes no error, and return both."""
    if exactness.resolution is None:
        return prices, 1.0
    if exactness.widest is not None:
        shares = jnp.where(prices < 0, 1, average.astype(jnp.float64))
        stake = sum_of(lambda price, share: share * jnp.abs(price), prices, shares)
        caps = jnp.where(stake > 0, exactness.widest * stake, jnp.inf)
        prices = jnp.minimum(prices, caps[None])
    largest = jnp.maximum(most_of(jnp.abs, prices), 2.0**-900)
    units = (2 * power_below(largest) * exactness.resolution)[None]
    return jnp.floor(prices / units), units


def appraise(
    program: SearchProgram, costs: Array, solutions: Array, underflows: Array
) -> tuple[Array, Array]:
    """Return each solution's cost, or infinity if it breaks a row, and a bound on its error."""
    cost = sum_of(lambda cost, is_chosen: jnp.where(is_chosen, cost, 0), costs, solutions)
    size = sum_of(lambda cost, is_chosen: jnp.where(is_chosen, jnp.abs(cost), 0), costs, solutions)
    error = (program.exactness.most + 2) * ROUNDING * size + underflows
    return jnp.where(are_obeyed(program.rows, solutions), cost, jnp.inf), error


# The last part chooses the branches.


class Experience(NamedTuple):
    """Experience holds pseudo-costs: what past branches gained for each unit of distance.

    They are due to Bénichou et al. (1971).

    Entry 2j is for forbidding variable j, and entry 2j + 1 for forcing it.
    """

    gains: Array
    counts: Array

    @property
    def usual(self) -> Scalar:
        """Return the mean gain of all the branches so far."""
        return (jnp.sum(self.gains) + 0.1) / (jnp.sum(self.counts) + 1)

    def learning(self, choices: Array, gains: Array) -> "Experience":
        """Return the experience with one more gain for each choice.

        A choice out of range is left out.
        """
        return Experience(
            self.gains.at[choices].add(gains.astype(self.gains.dtype), mode="drop"),
            self.counts.at[choices].add(1, mode="drop"),
        )


def choose(
    program: SearchProgram,
    experience: Experience,
    is_free: Array,
    average: Array,
    verdict: Verdict,
) -> tuple[Array, Array]:
    """Return the free variable with the best product of expected gains, and its average value."""
    settings = program.settings
    narrow = jnp.float32
    usual = experience.usual
    prior = settings.untried_gain.astype(narrow) * usual
    rates = ((experience.gains + prior) / (experience.counts + 1)).reshape(-1, 2)
    point = average.astype(narrow)
    margins = jnp.minimum(verdict.margins, 1e6).astype(narrow)
    floor = settings.least_gain.astype(narrow) * usual + 1e-12
    without = jnp.maximum(rates[:, :1] * point, jnp.where(verdict.chosen, margins, 0)) + floor
    within = jnp.maximum(rates[:, 1:] * (1 - point), jnp.where(verdict.chosen, 0, margins)) + floor
    # Where nothing is fractional, only a solution without a chosen variable can be new.
    doubt = jnp.minimum(point, 1 - point)
    merits = without * within * jnp.where(doubt > 0.01, 1, 1e-9 + 1e-4 * point)
    if program.leverage is not None:
        merits *= jnp.where(
            doubt > settings.least_doubt.astype(narrow), program.leverage[:, None], 1
        )
    merits = jnp.where(settings.greed > 0, jnp.where(doubt > 0.03, 1, 1e-4) * point, merits)

    # A merit gives up its last bits to its variable's index.
    size, lanes = point.shape
    variables = jnp.arange(size, dtype=jnp.int64)[:, None]
    bits = lax.bitcast_convert_type(jnp.abs(merits), jnp.int32).astype(jnp.int64)
    keys = jnp.where(is_free, bits << 32 | variables, 0)
    variable = most_of(lambda key: key, keys).astype(jnp.int32)
    return variable, point[variable, jnp.arange(lanes)]


def likely_variables(greed: Scalar, is_free: Array, average: Array, seed: Scalar) -> Array:
    """Draw the free variables that a dive forces. Each lane has its own share, up to `greed`."""
    size, lanes = average.shape
    numbers = jnp.arange(size * lanes, dtype=jnp.uint32).reshape(size, lanes)
    # Two rounds of multiplying and shifting stir a counter well enough for a heuristic.
    bits = (numbers + seed.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 15) * jnp.uint32(0x2C1B3C6D)
    draws = (bits >> 8).astype(jnp.float32) * 2.0**-24
    shares = greed.astype(jnp.float32) * jnp.linspace(1, 0.1, lanes, dtype=jnp.float32)
    chances = shares[None] * (2 * average.astype(jnp.float32) - 1)
    return is_free & (draws < chances)
