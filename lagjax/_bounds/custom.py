"""Run a user's own relaxation in the loop, and check its answers against each other."""

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.callbacks import without_callbacks
from lagjax._bounds.formulation import Answering, Footprint, Snapshot
from lagjax._bounds.so_far import Proof
from lagjax._bounds.units import Units
from lagjax._core.relaxation import Evaluation, Evaluator, Relaxation
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from lagjax.rules._momentum import ProbingMomentum
from subproblems.kernels import DualArray, leaf
from subproblems.support.clock import compiling
from subproblems.support.shapes import Multipliers, PerVariable


@dataclass(frozen=True)
class CustomSettings:
    """Hold the tuned numbers that check a user's own relaxation."""

    # Values may differ by this share, which is more than the loop's rounding in float32.
    slack: float = 1e-4
    # The subgradient is tested by steps of these lengths against it.
    probe_steps: tuple[float, float] = (1e-3, 1.0)


_SETTINGS = CustomSettings()
_CEILING = 1e100  # No solution costs more than this, if the relaxation's own numbers are moderate.
_MODERATE = 1e20


# Its keys are a bucket and a dtype.
_stepwise: dict[Hashable, Callable[..., Evaluation] | None] = {}


class _Answered(NamedTuple):
    """An answered relaxation is evaluated on the host, and the loop only reads the answer."""

    wrapped: Relaxation
    answer: Evaluation | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        assert self.answer
        return self.answer

    def project(self, multipliers: DualArray) -> DualArray:
        return self.wrapped.project(multipliers)


class Custom(Answering):
    """A custom formulation wraps a user's relaxation, in float64 unless another dtype is asked for.

    It is neither padded nor scaled, since nothing is known of its costs.
    """

    default_rule = ProbingMomentum()
    ceiling = math.inf
    # This evaluates on the host, if the relaxation calls back.
    _evaluate: Callable[..., Evaluation] | None = None

    def __init__(self, relaxation: Relaxation, dtype: np.dtype | None) -> None:
        self.wrapped = relaxation
        self.units = Units(1.0, 0.0, np.dtype(np.float64) if dtype is None else dtype)
        leaves, structure = jax.tree.flatten(relaxation)
        if any(np.asarray(leaf).dtype.kind not in "biuf" for leaf in leaves):
            raise InputError("a relaxation must be a pytree of arrays, such as a NamedTuple")
        self.shape = self.start().shape
        sizes = (
            np.abs(leaf, dtype=float).max(initial=0, where=np.isfinite(leaf)) for leaf in leaves
        )
        if self.units.dtype == np.float64 and max(sizes, default=0) < _MODERATE:
            self.ceiling = _CEILING
        layout = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        numbers = 8 * int(np.prod(self.shape)) + 2 * sum(map(np.size, leaves))
        self.footprint = Footprint((structure, layout, self.shape), numbers)
        self.needs = Needs(0, 0, numbers * self.units.dtype.itemsize)

    def noticing_callbacks(self) -> Self:
        """Return a copy that evaluates on the host, if the relaxation calls back into Python."""
        if (key := (self.footprint.bucket, self.units.dtype)) not in _stepwise:
            with compiling(), jax.enable_x64(self.units.dtype == np.float64):
                example = self._cast, np.zeros(self.shape, self.units.dtype)
                _stepwise[key] = without_callbacks(
                    lambda relaxation, at: relaxation.evaluate(at), *example
                )
        footprint = self.footprint._replace(asks_host=_stepwise[key] is not None)
        return self.changed(_evaluate=_stepwise[key], footprint=footprint)

    def relaxation(self) -> Evaluator:
        return _Answered(self._cast) if self.footprint.asks_host else self._cast

    def answer(self, multipliers: Multipliers) -> Evaluation:
        assert self._evaluate
        return jax.tree.map(np.asarray, self._evaluate(self._cast, multipliers))

    @cached_property
    def _cast(self) -> Relaxation:
        """Return the user's relaxation with its floats in the loop's precision."""

        def cast(leaf: ArrayLike) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(self.units.dtype) if array.dtype.kind == "f" else array

        return jax.tree.map(cast, self.wrapped)

    def start(self) -> np.ndarray:
        return np.asarray(self.wrapped.start(), np.float64)

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        return self.decode(multipliers).astype(self.units.dtype)

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        """Return the multipliers in float64, projected again at that precision."""
        with jax.enable_x64(True):
            return np.asarray(
                self.wrapped.project(leaf(multipliers.astype(np.float64))), np.float64
            )

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        return self.decode(multipliers)

    def certify(self, multipliers: Multipliers) -> Proof:
        with jax.enable_x64(True):
            return Proof(float(self.wrapped.certify(multipliers)), multipliers)

    def prove(self, snapshot: Snapshot) -> tuple[Proof | None, Self]:
        """Certify with the user's code, and raise or warn if that contradicts the loop's values."""
        proof, _ = super().prove(snapshot)
        if proof is None or proof.multipliers is None:
            return proof, self
        cost = snapshot.incumbent_cost
        if _exceeds(proof.bound, cost):
            cause = f"certify gives {proof.bound!r}, and evaluate gave a solution of cost {cost!r}"
            raise InputError(f"the relaxation contradicts itself: {cause}")
        # The user's code may round up to a whole number.
        if _exceeds(proof.bound - 1, snapshot.best_value) and math.isfinite(snapshot.best_value):
            values = f"{proof.bound!r}, and evaluate only {snapshot.best_value!r}"
            self._warn(f"at the same multipliers certify gives {values}; the bound may be false")
        has_tried = snapshot.converged or snapshot.iteration > 1
        is_stuck = has_tried and np.array_equal(proof.multipliers, self.decode(self.start()))
        if is_stuck and self._rises_against_subgradient(proof.multipliers, proof.bound):
            self._warn("the value rises against its subgradient; is the sign wrong?")
        is_exact = self.units.dtype == np.float64
        return proof._replace(cost=max(cost, proof.bound) if is_exact else math.inf), self

    def _rises_against_subgradient(self, multipliers: Multipliers, value: float) -> bool:
        """Tell whether the value rises against the subgradient, which no concave function does."""
        if self.footprint.asks_host:
            here = self.answer(multipliers.astype(self.units.dtype))
        else:
            with jax.enable_x64(True):
                here = jax.tree.map(jnp.asarray, self.wrapped).evaluate(jnp.asarray(multipliers))
        trials = (
            self.decode(multipliers - step * np.asarray(here.subgradient))
            for step in _SETTINGS.probe_steps
        )
        return any(_exceeds(self.certify(each).bound, value) for each in trials)

    def _warn(self, text: str) -> None:
        warnings.warn(f"{type(self.wrapped).__name__}: {text}", stacklevel=1)

    def decode_primal(self, primal: PerVariable) -> np.ndarray:
        return primal.astype(np.float64)


def _exceeds(value: float, other: float) -> bool:
    """Tell whether a value is above another by more than a relative tolerance."""
    return value > other + _SETTINGS.slack * max(abs(other), 1)
