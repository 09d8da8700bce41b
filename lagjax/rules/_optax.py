"""Wrap an optax optimiser as a step rule."""

import inspect
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self

import jax
from jax import Array

from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax.rules._protocol import Iterate, Rule, Step, setting
from subproblems.kernels import DualArray, PyTree

if TYPE_CHECKING:
    from optax import GradientTransformationExtraArgs

_LEARNING_RATE = 0.03
_PATIENCE = 1000
_SEEDS = "key", "seed"


class Optax(Rule):
    """Run an optax optimiser on the negated dual.

    `Optax("adam", learning_rate=0.05)` and `Optax(optax.adam, learning_rate=0.05)` keep their
    real-valued settings as arrays, so they can be swept. `Optax(optax.chain(...))` takes a
    finished transformation. The rule stops after `patience` iterations without a better bound.

    Args:
        optimiser: a name, a function that makes a transformation, or a transformation.
        arguments: for that function.

    >>> print(lagjax.rules.Optax("adam", learning_rate=0.05))
    adam:learning_rate=0.05
    """

    optimiser: Any
    arguments: Record
    patience: float = setting(_PATIENCE)

    def __init__(self, optimiser: Any, *, patience: float = _PATIENCE, **arguments: object) -> None:
        if isinstance(optimiser, str):
            if optimiser not in (known := optimisers()):
                raise InputError(f"optax has no {optimiser!r}; choose from {', '.join(known)}")
            optimiser = known[optimiser]
        if callable(optimiser):
            rate = inspect.signature(optimiser).parameters.get("learning_rate")
            if rate and rate.default is rate.empty:
                arguments = {"learning_rate": _LEARNING_RATE, **arguments}
        elif arguments or not hasattr(optimiser, "update"):
            raise InputError("Optax takes a name or a function with settings, or a transformation")
        name = getattr(optimiser, "__name__", "optax")
        vars(self).update(optimiser=optimiser, arguments=arguments, patience=patience, name=name)
        self.__post_init__()
        try:
            self._transformation()
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {error}") from None

    def init(self, multipliers: DualArray) -> PyTree:
        return _without_keys(self._transformation().init(multipliers))

    def step(self, state: PyTree, iterate: Iterate) -> Step:
        """Let the optimiser take one step. It minimises, so it gets the negated subgradient."""
        direction = iterate.unblocked(iterate.subgradient)
        transformation = self._transformation()
        like = jax.eval_shape(transformation.init, iterate.multipliers)
        state = jax.tree.map(_as_key_if, like, state)
        try:
            # Some of optax's optimisers mix their integer counts with floats.
            with jax.numpy_dtype_promotion("standard"):
                update, state = transformation.update(
                    -direction, state, iterate.multipliers, value=-iterate.value
                )
        except (TypeError, ValueError) as error:
            if "_fn" not in str(error):
                raise
            cause = "evaluates the objective by itself, and a rule gets one evaluation for a step"
            raise InputError(f"{self.name} {cause}; choose another, such as adam") from error
        converged = (iterate._stall >= self.patience) | ~direction.any()
        return Step(iterate.multipliers + update, _without_keys(state), converged)

    def _transformation(self) -> "GradientTransformationExtraArgs":
        """Build the optax transformation from its arguments, so that it accepts `value=`."""
        import optax

        transformation = (
            self.optimiser(**self.arguments) if callable(self.optimiser) else self.optimiser
        )
        return optax.with_extra_args_support(transformation)

    def _settings(self) -> Record:
        return {**self.arguments, "patience": self.patience}

    def _changed(self) -> Record:
        """Return the settings that the rule's text must show."""
        return self.arguments if self.patience == _PATIENCE else self._settings()

    def _replace(self, **settings: object) -> Self:
        merged: Record = self._settings() | settings
        return type(self)(self.optimiser, **merged)

    def _flatten(self) -> tuple[PyTree, Hashable]:
        """Split the rule into its real settings, which can be traced, and its static rest."""
        # Counts and switches shape the optimiser's code, so they stay out of the leaves.
        real = {key: value for key, value in self.arguments.items() if self._is_real(key, value)}
        fixed = tuple(item for item in self.arguments.items() if item[0] not in real)
        return (real, self.patience), (self.optimiser, fixed, self.name)

    @classmethod
    def _unflatten(cls, static: PyTree, leaves: PyTree) -> Self:
        """Rebuild the rule from the parts that `_flatten` returned, with no checks."""
        optimiser, fixed, name = static
        real, patience = leaves
        rule = object.__new__(cls)
        arguments = {**dict(fixed), **real}
        vars(rule).update(optimiser=optimiser, arguments=arguments, patience=patience, name=name)
        vars(rule).update(traced=frozenset(real))
        return rule

    def _is_real(self, key: str, value: object) -> bool:
        """Tell whether a setting is a real number, which can be traced and so swept."""
        if "traced" in vars(self):
            return key in vars(self)["traced"]
        parameter = inspect.signature(self.optimiser).parameters.get(key)
        counts = key in _SEEDS or (parameter is not None and isinstance(parameter.default, int))
        return isinstance(value, int | float | Array) and not isinstance(value, bool) and not counts


def _is_key(leaf: Array) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _without_keys(state: PyTree) -> PyTree:
    """Replace random keys by their data, since the host holds a state as NumPy arrays."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def _as_key_if(like: Array, leaf: Array) -> Array:
    """Turn raw bits back into a random key, where the example has one."""
    return jax.random.wrap_key_data(leaf) if _is_key(like) else leaf


def optimisers() -> dict[str, Callable[..., object]]:
    """Return the optimisers of optax and optax.contrib, by name."""
    import optax

    def is_optimiser(function: object) -> bool:
        if not inspect.isfunction(function) or "_by_" in function.__name__:
            return False
        return "learning_rate" in (names := inspect.signature(function).parameters) or bool(
            {"max_learning_rate", "init_learning_rate"} & names.keys()
        )

    members = {**vars(optax.contrib), **vars(optax)}
    return {name: function for name, function in sorted(members.items()) if is_optimiser(function)}
