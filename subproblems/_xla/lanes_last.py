"""Map a function over lanes as `vmap` does, with the lanes last in every array.

Where the lanes share their indices, a gather moves whole lines, and every step fills the vector
registers. `jax.vmap` cannot be asked for that: most of its rules move the lanes to the front. So
this one reads the function's jaxpr, and leaves to `jax.vmap` only what it has no rule for.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from subproblems._xla.scalar import INDEX, get, loop, one_kernel, take
from subproblems._xla.wrapping import PyTree

_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "and",
        "bitcast_convert_type",
        "ceil",
        "clamp",
        "convert_element_type",
        "div",
        "eq",
        "exp",
        "floor",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rem",
        "rsqrt",
        "select_n",
        "shift_left",
        "sign",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "xor",
    ]
)
_CHEAP = "abs", "max", "neg", "sub"
_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_LANES_LAST_FORMS: dict[str, Callable[..., Array | None]] = {}


class Value(NamedTuple):
    """A value is an array of the traced function, with or without a last axis of lanes."""

    array: Array
    has_lanes: bool
    # The step that made it is kept if it is cheaper to redo than to read.
    origin: "tuple[JaxprEqn, list[Value]] | None" = None

    def spread(self, width: int, shape: Sequence[int] | None = None) -> Array:
        """Return the array with an axis of lanes. A scalar is also broadcast to `shape`."""
        array = self.array if self.has_lanes else jnp.asarray(self.array)[..., None]
        return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), width))


def lanes_last(function: Callable[..., PyTree], width: int, stacks: PyTree) -> PyTree:
    """Apply `function` to each lane of `stacks`, whose arrays have the lanes last."""
    lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), stacks)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(lane)
    results = _evaluated(traced, width, [Value(leaf, True) for leaf in jax.tree.leaves(stacks)])
    return jax.tree.unflatten(jax.tree.structure(shapes), [each.spread(width) for each in results])


def with_lanes_last_form(form: Callable[..., Array | None]) -> Callable[..., Callable[..., Array]]:
    """Give a function a special form, which `lanes_last` calls as `form(width, *values)`.

    If the form returns None, the function is mapped in the usual way.
    """

    def marked(function: Callable[..., Array]) -> Callable[..., Array]:
        """Give the function a name by which its form for lanes last can be found in a trace."""

        def call(*arrays: Array) -> Array:
            return function(*arrays)

        call.__name__ = f"lanes_last_of_{function.__name__}"
        _LANES_LAST_FORMS[call.__name__] = form
        return jax.jit(call)

    return marked


def _evaluated(traced: ClosedJaxpr, width: int, arguments: Sequence[Value]) -> list[Value]:
    """Evaluate a traced function step by step, on values with the lanes last."""
    constants = (Value(each, False) for each in traced.consts)
    known = dict(
        zip([*traced.jaxpr.constvars, *traced.jaxpr.invars], [*constants, *arguments], strict=True)
    )

    def read(atom: Any) -> Value:
        is_literal = isinstance(atom, Literal)
        return Value(jnp.asarray(atom.val, atom.aval.dtype), False) if is_literal else known[atom]

    for step in traced.jaxpr.eqns:
        results = _step(step, width, list(map(read, step.invars)))
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, traced.jaxpr.outvars))


def _step(step: JaxprEqn, width: int, values: list[Value]) -> list[Value]:
    """Evaluate one step of a traced function, by a rule here or else by `jax.vmap`."""
    name = step.primitive.name
    if not any(each.has_lanes for each in values):
        return [Value(each, False) for each in _bound(step, *(each.array for each in values))]
    if name == "jit":
        form = _LANES_LAST_FORMS.get(step.params["name"])
        if form and (result := form(width, *values)) is not None:
            return [Value(result, True)]
        return _evaluated(step.params["jaxpr"], width, values)
    if name == "scan" and (carried := _scanned(step, width, values)):
        return carried
    if name == "custom_jvp_call":
        return _evaluated(step.params["call_jaxpr"], width, values)
    if name == "cond" and (platforms := step.params.get("branches_platforms")):
        cpu_branch = next(at for at, each in enumerate(platforms) if each is None or "cpu" in each)
        return _evaluated(step.params["branches"][cpu_branch], width, values[1:])
    if (result := _by_rule(step, width, values)) is not None:
        return [Value(result, True, (step, values) if _is_cheap(step) else None)]
    axes = [-1 if each.has_lanes else None for each in values]
    mapped = jax.vmap(partial(_bound, step), axes, -1)
    return [Value(each, True) for each in mapped(*(each.array for each in values))]


def _is_cheap(step: JaxprEqn) -> bool:
    """Tell whether each line of a step's result comes quickly from that line of its operands."""
    shapes = {getattr(atom.aval, "shape", ()) for atom in (*step.invars, *step.outvars)}
    return step.primitive.name in _CHEAP and len(shapes - {()}) == 1


def _bound(step: JaxprEqn, *arrays: Array) -> list[Array]:
    """Apply the step to these arrays as it stands, with no regard for lanes."""
    with step.ctx.manager:
        result = step.primitive.bind(*arrays, **step.primitive.get_bind_params(step.params))
    return list(result) if step.primitive.multiple_results else [result]


def _by_rule(step: JaxprEqn, width: int, values: list[Value]) -> Array | None:
    """Evaluate a step with the lanes last, or return None if there is no rule for it."""
    name = step.primitive.name
    params = step.params
    shape = getattr(step.outvars[0].aval, "shape", ())
    first = values[0]
    if name in _ELEMENTWISE and first.array.ndim - first.has_lanes <= len(shape):
        return _bound(step, *(each.spread(width, shape) for each in values))[0]
    if name == "broadcast_in_dim":
        axes = *params["broadcast_dimensions"], len(shape)
        return lax.broadcast_in_dim(first.array, (*shape, width), axes)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.array.reshape(*shape, width)
    if name == "concatenate":
        return lax.concatenate([each.spread(width) for each in values], params["dimension"])
    if name in _FOLDS and not shape and first.array.ndim == 2 and len(first.array):
        return folded(_FOLDS[name], lambda line: line, width, first)
    if name in ("gather", "scatter") and _is_plain(step):
        return _indexed(width, *values)
    if name == "sort" and len(values) == 1 and 1 < shape[params["dimension"]] == math.prod(shape):
        return _sorted(first.array.reshape(-1, width)).reshape(*shape, width)
    return None


def _scanned(step: JaxprEqn, width: int, values: list[Value]) -> list[Value]:
    """Run a loop with the lanes last, if it reads and writes nothing but its carry."""
    body = step.params["jaxpr"]
    # What is scanned over has one axis more outside. JAX's own counts differ by its version.
    outside = [getattr(atom.aval, "shape", ()) for atom in (*step.invars, *step.outvars)]
    if outside != [each.shape for each in (*body.in_avals, *body.out_avals)]:
        return []
    fixed = len(values) - len(step.outvars)

    def turn(carry: list[Array], _: None) -> tuple[list[Array], None]:
        arguments = [*values[:fixed], *(Value(each, True) for each in carry)]
        return [each.spread(width) for each in _evaluated(body, width, arguments)], None

    first = [each.spread(width) for each in values[fixed:]]
    return [Value(each, True) for each in lax.scan(turn, first, length=step.params["length"])[0]]


def folded(
    combine: Callable[..., Array], term: Callable[..., Array], width: int, *values: Value
) -> Array:
    """Combine the `term` of each line of these arrays. XLA would go down one lane at a time."""
    steps = [each.origin and each.origin[0] for each in values]
    operands = [each.origin[1] if each.origin else [each] for each in values]

    def lines_of(value: Value) -> Array:
        array = value.spread(width)
        return array if array.ndim == 1 else array.reshape(-1, width)

    def total(arrays: list[list[Array]]) -> Array:
        """Combine the terms one line at a time, so that no array of all of them is made."""

        def entry(at: Array, step: JaxprEqn | None, sources: list[Array]) -> Array:
            lines = [get(each, at) if each.ndim > 1 else each for each in sources]
            return _bound(step, *lines)[0] if step else lines[0]

        def line(at: Array) -> Array:
            return term(*map(partial(entry, at), steps, arrays))

        count = values[0].spread(width).size // width
        return loop(count - 1, lambda at, so_far: combine(so_far, line(at + 1)), line(INDEX(0)))

    return one_kernel(total)([list(map(lines_of, sources)) for sources in operands])


def _is_plain(step: JaxprEqn) -> bool:
    """Tell whether a step reads or sets single entries of a vector, at indices within it."""
    vector, indices, *_ = (getattr(atom.aval, "shape", ()) for atom in step.invars)
    numbers = step.params["dimension_numbers"]
    is_safe = step.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return is_safe and len(vector) == 1 and indices[1:] == (1,) and not numbers[0]


def _indexed(width: int, vector: Value, indices: Value, entries: Value | None = None) -> Array:
    """Read a vector at each lane's indices, or with `entries`, set it there."""
    at = indices.array[:, 0]
    if entries is None and vector.has_lanes != indices.has_lanes:
        return take(vector.array, at)
    at = indices.spread(width)[:, 0].astype(INDEX) * width + jnp.arange(width, dtype=INDEX)[None]
    flat = vector.spread(width).ravel()
    if entries is None:
        return take(flat, at)
    return flat.at[at].set(entries.spread(width), mode="promise_in_bounds").reshape(-1, width)


def _sorted(lines: Array) -> Array:
    """Sort each lane by a network, whose steps are the same for all. A NaN spoils its own lane."""
    places = jnp.arange(len(lines), dtype=INDEX)

    def exchange(lines: Array, partners: Array) -> tuple[Array, None]:
        others = take(lines, partners)
        is_first = (places < partners)[:, None]
        return jnp.where(is_first, jnp.minimum(lines, others), jnp.maximum(lines, others)), None

    return lax.scan(exchange, lines, jnp.asarray(_merge_partners(len(lines))))[0]


def _merge_partners(size: int) -> np.ndarray:
    """Return each place's partner in each round of Batcher's sort (Knuth, Algorithm 5.2.2M)."""
    places = np.arange(size, dtype=np.uint32)
    powers = [1 << bit for bit in reversed(range((size - 1).bit_length()))]
    rounds = []
    for power in powers:
        merges = [(larger - power, power) for larger in powers if larger > power]
        for distance, bit in (power, 0), *merges:
            firsts = places[(places & power == bit) & (places + distance < size)]
            partners = places.copy()
            partners[firsts] = firsts + distance
            partners[firsts + distance] = firsts
            rounds.append(partners)
    return np.array(rounds)
