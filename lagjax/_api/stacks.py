"""Arguments that hold one instance's array, or a stack of them along any leading axes."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.validation import LARGEST_MULTIPLIER
from lagjax._util.errors import InputError
from subproblems.support.shapes import Vector

Shape = tuple[int, ...]


def finite_or_zero(multipliers: ArrayLike) -> np.ndarray:
    """Any multipliers give a bound, so one that is of no use is replaced."""
    try:
        values = np.asarray(multipliers, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"multipliers must be an array of real numbers: {error}") from None
    return np.where(np.abs(values) < LARGEST_MULTIPLIER, values, 0)


def flattened(
    stacks: Mapping[str, tuple[np.ndarray, Shape]],
) -> tuple[Shape, dict[str, np.ndarray]]:
    """From each array and one member's shape: the common leading axes, and each with just one."""
    leading = {name: _leading(name, *stack) for name, stack in stacks.items()}
    try:
        common = np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{shape} of {name}" for name, shape in leading.items() if shape)
        raise InputError(f"the stacks do not match: {listed}") from None
    flat = {
        name: np.broadcast_to(array, common + own).reshape(math.prod(common), *own)
        for name, (array, own) in stacks.items()
    }
    return common, flat


def shaped_like_stack(values: Vector, leading: Shape) -> np.ndarray:
    """With no leading axes, a NumPy scalar."""
    return values.reshape(leading)[()]


def _leading(name: str, array: np.ndarray, own: Shape) -> Shape:
    split = array.ndim - len(own)
    if split < 0 or array.shape[split:] != own:
        raise InputError(f"the shape of {name} must end in {own}, not be {array.shape}")
    return array.shape[:split]
