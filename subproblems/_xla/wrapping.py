"""Check the arguments of the public oracles, which refuse types that they would get wrong."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Scalar: TypeAlias = Annotated[Array, "no axes"]
VariableArray: TypeAlias = Annotated[Array, "m: an entry for each variable"]
EdgeArray: TypeAlias = Annotated[Array, "m: an entry for each edge"]
VertexArray: TypeAlias = Annotated[Array, "n: an entry for each vertex"]
PairArray: TypeAlias = Annotated[Array, "m × m: an entry for each two variables"]
DualArray: TypeAlias = Annotated[Array, "in the shape of the multipliers"]
PyTree: TypeAlias = Any  # A pytree may have any structure.
Held = TypeVar("Held", Array, np.ndarray)  # It is on the device or on the host.


def leaf(array: ArrayLike) -> Array:
    """Return `array` as it is, typed as JAX's. Compiled code takes NumPy's arrays, and faster."""
    return cast(Array, array)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Return pytrees of one structure as one, whose arrays have a first axis for them."""
    first, structure = jax.tree.flatten(trees[0])
    if len(trees) == 1:
        return jax.tree.unflatten(structure, [np.asarray(each)[None] for each in first])
    leaves = map(jax.tree_util.tree_leaves, trees)
    return jax.tree.unflatten(structure, map(np.array, zip(*leaves, strict=True)))


Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_MASKS = "forced", "forbidden", "tree"
_FLOAT32_INTEGERS = 2**24


def oracle(*numbers: str) -> Callable[[Callable[Arguments, Answer]], Callable[Arguments, Answer]]:
    """Compile a function, and check its masks and the arguments that are named as `numbers`.

    Outside 64-bit mode `jit` would narrow those numbers. So where that changes them, and nothing
    is being traced, the function runs in 64 bits.
    """

    def decorate(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
        """Wrap a function so that its arguments are checked, and it runs compiled."""
        signature = inspect.signature(function)

        @jax.jit
        @wraps(function)
        def jitted(**by_name: PyTree) -> PyTree:
            with jax.default_matmul_precision("highest"):  # A GPU would multiply in fewer bits.
                return cast(Any, function)(**by_name)

        @wraps(function)
        def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            """Check the arguments, and call the function in 64 bits if their values need that."""
            by_name = signature.bind(*arguments, **keywords).arguments
            present = [name for name in by_name if by_name[name] is not None]
            reals = {name: _real(name, by_name[name]) for name in present if name in numbers}
            masks = {name: _mask(name, by_name[name]) for name in present if name in _MASKS}
            by_name = {**by_name, **reals, **masks}
            wide = [name for name in reals if _needs_64_bits(reals[name])]
            if wide and not any(map(_is_traced, jax.tree.leaves(by_name))):
                integers = all(reals[name].dtype.kind in "iu" for name in wide)
                with jax.core.eval_context():
                    with jax.enable_x64(True):
                        answer = jitted(**by_name)
                    return jax.tree.map(partial(_in_callers_mode, exact=integers), answer)
            for name in wide:
                _check_narrowing(name, reals[name])
            return jitted(**by_name)

        return call

    return decorate


def as_floats(costs: Array) -> Array:
    """Return the costs in float32 or wider. Integers get the widest floats that JAX allows."""
    if not jnp.issubdtype(costs.dtype, jnp.floating):
        return costs.astype(float)
    return costs if costs.itemsize >= 4 else costs.astype(jnp.float32)


def unless_rounded(answer: Array, costs: Array, terms: int) -> Array:
    """Return the answer, or NaN if floats could not hold sums of so many integer `costs`.

    Traced code cannot raise an error, so NaN stands for one.
    """
    if jnp.issubdtype(costs.dtype, jnp.floating):
        return answer
    floats = as_floats(costs)
    exact = jnp.max(jnp.abs(floats), initial=0) * terms < 2.0 ** (jnp.finfo(floats.dtype).nmant + 1)
    return jnp.where(exact, answer, jnp.nan)


def _real(name: str, values: object) -> Array | np.ndarray:
    """Return the values as an array, or raise unless they are numbers of at most 64 bits."""
    array = _array(name, values)
    kinds = jnp.bool_, jnp.integer, jnp.floating
    known = array.dtype.kind != "m" and any(jnp.issubdtype(array.dtype, kind) for kind in kinds)
    if not known or array.dtype.itemsize > 8:
        raise TypeError(f"{name} must be integers or floats of up to 64 bits, not {array.dtype}")
    return array


def _mask(name: str, values: object) -> Array | np.ndarray:
    """Return the values as a boolean mask, or raise if they look like indices."""
    array = _array(name, values)
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must be a mask of booleans, not {array.dtype}")
    if not _is_traced(array) and array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} must be a mask with an entry for each edge, not indices")
    return array.astype(bool)


def _array(name: str, values: object) -> Array | np.ndarray:
    """Return the values as an array, or raise if some are masked."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them in")
    return values if isinstance(values, Array) else np.asarray(values)


def _needs_64_bits(array: Array | np.ndarray) -> bool:
    """Tell whether float32 would change these values, or the sums of these integers."""
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    if _is_traced(array) or (is_float and array.dtype.itemsize < 8):
        return False
    values = np.asarray(array)
    if not is_float:
        return np.abs(values.astype(float)).max(initial=0) * values.size >= _FLOAT32_INTEGERS
    with np.errstate(over="ignore", under="ignore"):
        return not np.array_equal(values.astype(np.float32), values, equal_nan=True)


def _check_narrowing(name: str, array: Array | np.ndarray) -> None:
    """Refuse integers that narrowing would wrap round. Floats are rounded, as anywhere in JAX."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and not np.array_equal(np.asarray(array).astype(narrow), array):
        raise ValueError(f"{name} does not fit in {narrow}; turn on JAX's 64-bit mode")


def _in_callers_mode(array: Array, exact: bool) -> Array | np.ndarray:
    """Return floats of the caller's width, or NumPy's if that would change an `exact` value."""
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return array
    values = np.asarray(array)
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    return values if exact and not np.array_equal(narrow, values) else jnp.asarray(narrow)


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)
