"""The loop's state, as the host sets it."""

import math

import numpy as np

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.padding import padded
from lagjax._bounds.parts import Anchor
from lagjax._bounds.units import Units
from lagjax._core.loop import RUNNING, Memory, Progress
from lagjax._runtime.task import Task
from subproblems.kernels import leaf
from subproblems.support.shapes import Multipliers, Vector


def first_progress(
    task: Task, formulation: Formulation, start: Multipliers, iteration: int
) -> Progress:
    units = formulation.units
    multipliers = formulation.encode(start)
    # Go past the ceiling, so that the certified value is above it too.
    ceiling = units.to_loop(formulation.ceiling)
    margin = 1e-5 if task.cutoff < math.inf else 1e-3
    return Progress(
        multipliers=leaf(multipliers),
        best_multipliers=leaf(multipliers),
        best_value=leaf(in_loop_units(-math.inf, units)),
        incumbent_cost=leaf(in_loop_units(math.inf, units)),
        upper_bound=leaf(in_loop_units(min(task.upper_bound, task.bounds.upper_bound), units)),
        cutoff=leaf(_cast(ceiling + margin * max(abs(ceiling), 1), units)),
        iteration=leaf(np.int32(iteration)),
        iteration_limit=leaf(_cast(task.iterations, units)),
        stalled=leaf(np.int32(0)),
        stop=leaf(np.int32(RUNNING)),
        restart=leaf(np.bool_(True)),
    )


def anchored(progress: Progress, anchor: Anchor, horizon: float, units: Units) -> Progress:
    return progress._replace(
        best_multipliers=leaf(anchor.multipliers),
        best_value=leaf(in_loop_units(anchor.value, units)),
        iteration_limit=leaf(_cast(horizon, units)),
        stop=leaf(np.int32(RUNNING)),
    )


def with_primal(memory: Memory, primal: Vector) -> Memory:
    held = padded(primal, *memory.primal.shape)
    return memory._replace(primal=leaf(held.astype(memory.primal.dtype)))


def in_loop_units(objective: float, units: Units) -> np.ndarray:
    return _cast(units.to_loop(objective), units)


def _cast(value: float, units: Units) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(value, units.dtype)
