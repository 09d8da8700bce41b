"""Compiled functions that host code calls between its own steps."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from subproblems._clock import compiling

_CPU_OPTIONS = {
    # Each core runs its own program, so XLA's helper threads would only get in the way.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of a loop's state
    "xla_cpu_prefer_vector_width": 512,
}


def compiler_options(platform: str) -> Any:
    return _CPU_OPTIONS if platform == "cpu" else None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` from arrays to NumPy arrays, compiled off the clock. Keywords are static.

    It runs in 64 bits if an argument is float64.
    """
    programs: dict[Any, Any] = {}
    lock = threading.Lock()

    def call(*arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = structure, shapes, tuple(static.items())
        with jax.enable_x64(any(dtype == np.float64 for _, dtype in shapes)):
            if key not in programs:
                with compiling(), lock, jax.default_matmul_precision("highest"):
                    if key not in programs:
                        lowered = jax.jit(partial(function, **static)).lower(*arguments)
                        programs[key] = lowered.compile(compiler_options(jax.default_backend()))
            return jax.tree.map(np.asarray, programs[key](*arguments))

    return call
