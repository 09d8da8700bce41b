"""The loop's state as the host sets it, and its history as the host reads it."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.layout import Units, padded
from lagjax._bounds.parts import Anchor
from lagjax._core.loop import RUNNING, Memory, Progress
from lagjax._runtime.task import Task
from subproblems.kernels import leaf
from subproblems.support.shapes import Multipliers, Vector

_ZERO = leaf(np.int32(0))
_RUNNING = leaf(np.int32(RUNNING))


def first_progress(
    task: Task, formulation: Formulation, start: Multipliers, iteration: int
) -> Progress:
    units = formulation.units
    multipliers = formulation.encode(start)
    # Go past the ceiling, so that the certified value is above it too.
    ceiling = units.to_loop(formulation.ceiling)
    margin = 1e-5 if task.cutoff < math.inf else 1e-3
    lowest, highest, upper_bound, cutoff, iteration_limit = _cast(
        [
            -math.inf,
            math.inf,
            units.to_loop(min(task.upper_bound, task.bounds.upper_bound)),
            ceiling + margin * max(abs(ceiling), 1),
            task.iterations,
        ],
        units,
    )
    return Progress(
        multipliers=leaf(multipliers),
        best_multipliers=leaf(multipliers),
        best_value=lowest,
        incumbent_cost=highest,
        upper_bound=upper_bound,
        cutoff=cutoff,
        iteration=leaf(np.int32(iteration)),
        iteration_limit=iteration_limit,
        stalled=_ZERO,
        stop=_RUNNING,
        restart=leaf(np.True_),
    )


def anchored(progress: Progress, anchor: Anchor, horizon: float, units: Units) -> Progress:
    return progress._replace(
        best_multipliers=leaf(anchor.multipliers),
        best_value=leaf(in_loop_units(anchor.value, units)),
        iteration_limit=leaf(_cast(horizon, units)),
        stop=_RUNNING,
    )


def with_primal(memory: Memory, primal: Vector) -> Memory:
    held = padded(primal, *memory.primal.shape)
    return memory._replace(primal=leaf(held.astype(memory.primal.dtype)))


def in_loop_units(objective: float, units: Units) -> np.ndarray:
    return _cast(units.to_loop(objective), units)


def _cast(value: ArrayLike, units: Units) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(value, units.dtype)


class History:
    """The loop's values are estimates, so each is capped at the next bound that is certified."""

    def __init__(self, earlier: Vector) -> None:
        self.latest = -math.inf
        self._capped = [earlier]
        self._waiting: list[Vector] = []

    def extend(self, values: Vector) -> None:
        self._waiting.append(values)
        if len(values):
            self.latest = float(values[-1])

    def cap(self, bound: float) -> None:
        self._capped += [np.minimum(values, bound) for values in self._waiting]
        self._waiting = []

    def up_to(self, bound: float) -> Vector:
        """All that is capped, ending at `bound`."""
        values = np.maximum.accumulate(np.concatenate(self._capped))
        values[-1:] = bound
        return values
