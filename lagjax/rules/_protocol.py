"""What a step rule sees, what it returns, and the base class that makes it a pytree."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lagjax._errors import InputError
from subproblems._sums import inner


class Iterate(NamedTuple):
    """The latest evaluation of the dual function, which the rule maximises.

    The built-in relaxations scale their costs, so that a typical difference between two is 1.
    """

    multipliers: Array
    value: Array
    subgradient: Array
    best_multipliers: Array  # the best so far, this evaluation included
    best_value: Array
    upper_bound: Array  # infinite if none is known
    iteration: Array  # counted from 0
    remaining: Array  # iterations before the limit, this one included; infinite with none
    stalled: Array  # iterations since `best_value` last rose
    project: Callable[[Array], Array]
    proposal: Array | None = None  # the relaxation's own next multipliers, if it has any

    @property
    def _stall(self) -> Array:
        """`stalled` as a float, which is what settings are."""
        return jnp.asarray(self.stalled, self.value.dtype)

    def unblocked(self, direction: Array, at: Array | None = None) -> Array:
        """`direction` without the components that the multipliers' bounds block at `at`."""
        at = self.multipliers if at is None else at
        moved = at + direction
        projected = self.project(moved)
        if projected is moved:  # free multipliers
            return direction
        return jnp.where((projected == at) & (moved != at), 0, direction)


class Step(NamedTuple):
    """Where to evaluate next. The engine projects `multipliers`."""

    multipliers: Array
    state: Any = None
    converged: ArrayLike = False
    weight: ArrayLike = 0.02  # of the latest primal point in the running average


def setting(default: float, low: float = 0, high: float = math.inf, *, zero: bool = False) -> Any:
    """A numeric field that lies above `low` (or on it, with `zero`) and at most at `high`."""
    return dataclasses.field(default=default, metadata={"range": (low, high, zero)})


@dataclass_transform(frozen_default=True)
class Rule:
    """A step rule: immutable settings, with pure `init` and `step`.

    A subclass lists its settings as annotated fields. They become array leaves, so that one
    compiled program serves all their values.
    """

    name: ClassVar[str]
    _aims: ClassVar[bool] = True  # whether it may read the upper bound

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def init(self, multipliers: Array) -> Any:
        """The state before the first step: any pytree of arrays."""
        return None

    def step(self, state: Any, iterate: Iterate) -> Step:
        """The next multipliers and state."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        for field in self._fields():
            if "range" in field.metadata:
                _check(
                    f"{self.name}: {field.name}", vars(self)[field.name], *field.metadata["range"]
                )

    def __str__(self) -> str:
        """The form that `--rule` accepts."""
        changed = ",".join(f"{key}={_text(value)}" for key, value in self._changed().items())
        return f"{self.name}:{changed}" if changed else self.name

    @classmethod
    def _fields(cls) -> tuple[dataclasses.Field, ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    def _settings(self) -> dict[str, Any]:
        return {field.name: vars(self)[field.name] for field in self._fields()}

    def _changed(self) -> dict[str, Any]:
        defaults = {field.name: field.default for field in self._fields()}
        return {key: value for key, value in self._settings().items() if value != defaults[key]}

    def _replace(self, **settings: Any) -> Self:
        if unknown := settings.keys() - self._settings().keys():
            choices = ", ".join(self._settings())
            raise InputError(f"{self.name} has no setting {min(unknown)!r}; choose from {choices}")
        return dataclasses.replace(self, **settings)  # type: ignore[type-var]

    def _flatten(self) -> tuple[tuple, Any]:
        return tuple(vars(self)[field.name] for field in self._fields()), None

    @classmethod
    def _unflatten(cls, static: Any, leaves: Any) -> Self:
        rule = object.__new__(cls)  # tracers cannot be validated
        vars(rule).update(zip((field.name for field in cls._fields()), leaves, strict=True))
        return rule


def squared_norm(vector: Array) -> Array:
    return inner(vector, vector)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where `denominator` is not positive."""
    return jnp.where(denominator > 0, numerator / denominator, 0)


def _check(what: str, value: Any, low: float, high: float, zero: bool) -> None:
    try:
        valid = (low < value or (zero and low == value)) and value <= high and value < math.inf
    except TypeError:
        valid = False
    if not valid:
        lower = f"at least {low:g}" if zero else f"above {low:g}"
        upper = f" and at most {high:g}" if high < math.inf else ""
        raise InputError(f"{what} must be a finite number {lower}{upper}, not {value!r}")


def _text(value: Any) -> str:
    return str(value).removesuffix(".0")
