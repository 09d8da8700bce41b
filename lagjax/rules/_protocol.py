"""Define what a step rule sees and returns, and the base class that makes it a pytree."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple, Self, cast, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lagjax._util.display import Record
from lagjax._util.errors import InputError
from subproblems.kernels import DualArray, PyTree, Scalar, inner


class Iterate(NamedTuple):
    """An iterate is the latest evaluation of the dual function, which the rule maximises.

    The built-in relaxations scale their costs, so that a typical difference between two is 1.

    Attributes:
        multipliers, value, subgradient: of this evaluation.
        best_multipliers, best_value: the best so far, this evaluation included.
        upper_bound: infinite if none is known.
        iteration: counted from 0.
        remaining: iterations before the limit, this one included; infinite with none.
        stalled: iterations since `best_value` last rose.
        project: gives the nearest valid multipliers.
        proposal: the relaxation's own next multipliers, if it has any.
        primal: the subproblem's solution in this evaluation.

    >>> def uphill(iterate: lagjax.rules.Iterate):
    ...     return iterate.multipliers + 0.1 * iterate.unblocked(iterate.subgradient)
    """

    multipliers: DualArray
    value: Scalar
    subgradient: DualArray
    best_multipliers: DualArray
    best_value: Scalar
    upper_bound: Scalar
    iteration: Scalar
    remaining: Scalar
    stalled: Scalar
    project: Callable[[DualArray], DualArray]
    proposal: DualArray | None = None
    primal: Array | None = None

    @property
    def _stall(self) -> Array:
        """Return `stalled` as a float, so that it can be compared with a setting."""
        return jnp.asarray(self.stalled, self.value.dtype)

    def unblocked(self, direction: DualArray, at: DualArray | None = None) -> Array:
        """Return `direction` without the components that the multipliers' bounds block at `at`."""
        at = self.multipliers if at is None else at
        moved = at + direction
        projected = self.project(moved)
        if projected is moved:  # The multipliers have no bounds.
            return direction
        return jnp.where((projected == at) & (moved != at), 0, direction)


class Step(NamedTuple):
    """A step says where to evaluate the dual function next.

    Attributes:
        multipliers: the next ones. The loop projects them.
        state: the rule's, for its next step.
        converged: whether the run ends.
        weight: of the latest primal point in the running average.

    >>> lagjax.rules.Step(jnp.zeros(3)).converged
    False
    """

    multipliers: Array
    state: PyTree = None
    converged: ArrayLike = False
    weight: ArrayLike = 0.02


def setting(default: float, low: float = 0, high: float = math.inf, *, zero: bool = False) -> float:
    """Declare a numeric setting above `low` (or on it, with `zero`) and at most `high`."""
    return dataclasses.field(default=default, metadata={"range": (low, high, zero)})


@dataclass_transform(frozen_default=True)
class Rule:
    """A step rule is a set of immutable settings, with pure `init` and `step` methods.

    A subclass lists its settings as annotated fields. They become array leaves, so that one
    compiled program serves all their values.

    >>> class Constant(lagjax.rules.Rule):
    ...     size: float = 0.1
    ...     def step(self, state, iterate):
    ...         return lagjax.rules.Step(iterate.multipliers + self.size * iterate.subgradient)
    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> lagjax.bound(star, rule=Constant(0.5), iterations=50).rule
    'constant:size=0.5'
    """

    name: ClassVar[str]
    _aims: ClassVar[bool] = True  # This tells whether the rule may read the upper bound.
    _defaults: ClassVar[Record]  # These are the settings' defaults, in their order.

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())
        dataclasses.dataclass(frozen=True)(cls)
        cls._defaults = {field.name: field.default for field in cls._fields()}
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def init(self, multipliers: DualArray) -> PyTree:
        """Return the state before the first step, which may be any pytree of arrays."""
        return None

    def step(self, state: PyTree, iterate: Iterate) -> Step:
        """Return the next multipliers and the next state."""
        raise NotImplementedError

    def _final_weight(self, state: PyTree, iterate: Iterate) -> Scalar | None:
        """Return a better `Step.weight`, for a run whose average is read only at its end."""
        return None

    # The next three methods serve a rule that keeps earlier evaluations as cuts. Such cuts hold
    # only for one pool of rows.

    def _cuts(self, multipliers: int) -> int:
        """Return how many cuts the rule keeps, when there are so many multipliers."""
        return 0

    def _first_state(self, multipliers: DualArray, primal: Array) -> PyTree:
        """Return the state that `init` gives, with room for primal points of this shape."""
        return self.init(multipliers)

    def _primal(self, state: PyTree) -> Array | None:
        """Return the rule's own average of the primal points, if it keeps one."""
        return None

    def __post_init__(self) -> None:
        for field in self._fields():
            if "range" in field.metadata:
                _check(
                    f"{self.name}: {field.name}", vars(self)[field.name], *field.metadata["range"]
                )

    def __str__(self) -> str:
        """Write the rule in the form that `--rule` accepts."""
        changed = ",".join(f"{key}={_text(value)}" for key, value in self._changed().items())
        return f"{self.name}:{changed}" if changed else self.name

    @classmethod
    def _fields(cls) -> tuple[dataclasses.Field[object], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    @property
    def _structure(self) -> Hashable:
        """Return a key that is equal for rules that differ only in their settings' values."""
        leaves, static = self._flatten()
        is_plain = static is None and {int, float, bool}.issuperset(map(type, leaves))
        return cast(Hashable, type(self)) if is_plain else jax.tree.structure(self)

    def _settings(self) -> Record:
        """Return every setting by its name."""
        return {name: vars(self)[name] for name in self._defaults}

    def _changed(self) -> Record:
        """Return the settings that differ from their defaults."""
        defaults = self._defaults
        return {key: value for key, value in self._settings().items() if value != defaults[key]}

    def _replace(self, **settings: object) -> Self:
        """Return the rule with these settings changed, or raise if it lacks one of them."""
        if unknown := settings.keys() - self._settings().keys():
            choices = ", ".join(self._settings())
            raise InputError(f"{self.name} has no setting {min(unknown)!r}; choose from {choices}")
        return dataclasses.replace(self, **settings)  # type: ignore[type-var]

    def _flatten(self) -> tuple[PyTree, Hashable]:
        """Return the settings as the leaves of a pytree, so that they can be traced."""
        return tuple(map(vars(self).__getitem__, self._defaults)), None

    @classmethod
    def _unflatten(cls, static: PyTree, leaves: PyTree) -> Self:
        """Rebuild the rule from its settings in their order, with no checks."""
        rule = object.__new__(cls)  # Tracers cannot be validated.
        vars(rule).update(zip(cls._defaults, leaves, strict=True))
        return rule


class Stay(Rule):
    """Stay at the first multipliers, for a method that evaluates only once."""

    def step(self, state: None, iterate: Iterate) -> Step:
        return Step(iterate.multipliers, converged=True)


class Default(Rule):
    """A placeholder stands for each method's own rule. It never runs."""


def squared_norm(vector: Array) -> Array:
    return inner(vector, vector)


def ratio(numerator: Scalar, denominator: Scalar) -> Array:
    """Return the quotient, or 0 where `denominator` is not positive."""
    positive = denominator > 0
    # Dividing by 0 in the branch that is not taken would still spoil a gradient.
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def root(square: Scalar) -> Scalar:
    """Return the square root, with a gradient of 0 at 0."""
    positive = square > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0)


def _check(what: str, value: float, low: float, high: float, zero: bool) -> None:
    """Refuse a setting outside its range. A traced value cannot be checked, so it passes."""
    if isinstance(value, jax.core.Tracer):
        return
    if isinstance(value, Array) and not value.ndim:
        return _check(what, value.item(), low, high, zero)
    try:
        valid = (low < value or (zero and low == value)) and value <= high and value < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        lower = f"at least {low:g}" if zero else f"above {low:g}"
        upper = f" and at most {high:g}" if high < math.inf else ""
        raise InputError(f"{what} must be a finite number {lower}{upper}, not {value!r}")


def _text(value: object) -> str:
    return str(value).removesuffix(".0")
