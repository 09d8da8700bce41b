"""Checks on a certificate's arrays, made before any arithmetic."""

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.steps import Step
from subproblems.support.shapes import Multipliers

_LARGEST = 1e250  # so that no sum overflows


def shaped(multipliers: Multipliers, *shape: int) -> np.ndarray:
    if multipliers.shape != shape:
        found = f"shape {multipliers.shape}, not {shape}"
        raise Refuted(f"its multipliers do not fit the instance: they have {found}")
    if not np.all(np.abs(multipliers) < _LARGEST):
        raise Refuted("a multiplier is not finite, or too large to add up")
    return multipliers


def nonnegative(multipliers: Multipliers) -> np.ndarray:
    if np.any(multipliers < 0):
        raise Refuted("the multipliers of inequalities must be nonnegative")
    return multipliers


def indices(name: str, array: np.ndarray, size: int, *trailing: int) -> np.ndarray:
    """Integers below `size`, in any number of rows of the `trailing` shape."""
    if array.ndim == 0 or array.shape[1:] != trailing:
        raise Refuted(f"its {name} cannot have the shape {array.shape}")
    if np.any((array < 0) | (array >= size)):
        raise Refuted(f"an index in its {name} is not between 0 and {size - 1}")
    return array


def whole_numbers(step: Step, name: str) -> np.ndarray:
    return _named(step, name, "i").astype(np.int64)


def floats(step: Step, name: str) -> np.ndarray:
    return _named(step, name, "f").astype(np.float64)


def _named(step: Step, name: str, kind: str) -> np.ndarray:
    if name not in step.arrays or step.arrays[name].dtype.kind != kind:
        raise Refuted(f"it lacks the array {name!r}, or has it with the wrong type")
    return step.arrays[name]
