"""Hold a model's rows in the forms that the compiled search prices, propagates and checks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from subproblems.kernels import GroupedMatrix, Scalar, add_product, least_of, most_excess, most_of

# A node's fixings are an int8 for each variable.
FREE = 0
FORCED = 1
FORBIDDEN = -1

# A round holds its number, whether anything changed, the fixings, and the broken lanes.
_Round = tuple[Scalar, Scalar, Array, Array]


class RowSlice(NamedTuple):
    """A slice holds some digits of each entry and limit, so few that float64 adds them exactly."""

    by_row: GroupedMatrix
    lower: Array
    upper: Array


class Literals(NamedTuple):
    """The literals restate the rows as knapsacks in whole numbers, which every solution obeys.

    Literal j stands for "x_j is 1", and literal m + j for "x_j is 0". Each weighs 0 or more.
    """

    by_row: GroupedMatrix
    by_literal: GroupedMatrix
    capacities: Array


class RowSystem(NamedTuple):
    """The system holds lower ≤ Ax ≤ upper, each divided by a power of two near its length.

    The slices and the literals hold all the model's rows. The other fields hold only the rows that
    are priced.
    """

    by_row: GroupedMatrix  # This matrix is in the dtype that steers.
    by_variable: GroupedMatrix  # This matrix is in float64.
    lower: Array
    upper: Array
    tolerances: Array  # These exceed the error of a load in the dtype that steers.
    gains: Array  # Each row's step is multiplied by this.
    allowances: Array  # These exceed the rounding error that one unit of a multiplier adds.
    slices: tuple[RowSlice, ...]  # They add up to the rows, and the leading digits come first.
    literals: Literals


def propagated(literals: Literals, fixings: Array, rounds: Scalar) -> tuple[Array, Array]:
    """Fix each variable whose other value would break a row. Also tell which lanes broke one."""
    size, lanes = fixings.shape

    def tighten(state: _Round) -> _Round:
        """Fix each variable whose other value would exceed a row's slack."""
        done, _, fixings, _ = state
        is_true = jnp.concatenate([fixings == FORCED, fixings == FORBIDDEN])
        loads = jnp.zeros((len(literals.capacities), lanes), jnp.int32)
        slacks = literals.capacities[:, None] - add_product(loads, literals.by_row, is_true)
        is_broken = least_of(lambda slack: slack, slacks) < 0
        floors = jnp.zeros((2 * size, lanes), jnp.int32)
        is_barred = most_excess(floors, literals.by_literal, slacks) > 0
        implied = is_barred[size:].astype(jnp.int8) - is_barred[:size].astype(jnp.int8)
        # A variable that can take neither value gets one, so that the next round notices.
        implied = jnp.where(is_barred[:size], jnp.int8(FORBIDDEN), implied)
        tighter = jnp.where(fixings == FREE, implied, fixings)
        changes = most_of(lambda old, new: (old ^ new).astype(jnp.int32) & 1, fixings, tighter)
        return done + 1, jnp.any((changes > 0) & ~is_broken), tighter, is_broken

    start = jnp.zeros_like(rounds), jnp.array(True), fixings, jnp.zeros(lanes, bool)
    *_, tighter, is_broken = lax.while_loop(
        lambda state: state[1] & (state[0] < rounds), tighten, start
    )
    return tighter, is_broken


def are_obeyed(rows: RowSystem, solutions: Array) -> Array:
    """Tell, with no tolerance, whether each lane's solution obeys all the rows.

    Each slice's excess is exact. Adding one rounds only where the sum so far outweighs all the
    later slices, so the sign of the total is right.
    """
    blank = jnp.zeros((len(rows.slices[0].lower), solutions.shape[1]), jnp.float64)
    above = below = blank
    for part in rows.slices:
        loads = add_product(blank, part.by_row, solutions)
        above += loads - part.upper[:, None]
        below += part.lower[:, None] - loads
    return most_of(lambda excess: excess, jnp.maximum(above, below)) <= 0
