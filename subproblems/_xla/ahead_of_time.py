"""Compiling ahead of time, for the runtime and for functions that host code calls."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jaxlib.xla_client import Device

from subproblems._xla.store import Store
from subproblems._xla.traced import PyTree
from subproblems.support.clock import compiling

_CPU_OPTIONS: dict[str, Any] = {
    # Each core runs its own program, so XLA's helper threads would only get in the way.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of a loop's state
    "xla_cpu_prefer_vector_width": 512,
}
_store: Store | None = None


def use_store(store: Store | None) -> None:
    global _store
    _store = store


def executable(
    name: str, arguments: PyTree, lower: Callable[[], Lowered], devices: Sequence[Device]
) -> Compiled:
    """`lower()`, compiled. `name` and the shapes of `arguments` must settle what it gives."""
    on_cpu = devices[0].platform == "cpu"

    def build() -> Compiled:
        return lower().compile(_CPU_OPTIONS if on_cpu else None)

    if _store and on_cpu and len(devices) == 1:
        return _store.fetch(name, arguments, devices[0], build)
    return build()


def host_device() -> Device:
    """A CPU, unless JAX has been told to use none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def compiled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` from arrays to NumPy arrays, compiled off the clock. Keywords are static.

    It runs on the CPU, beside the host code that waits for it: such functions are long chains of
    small steps, which would stall a GPU. It runs in 64 bits if an argument is float64.
    """
    programs: dict[Hashable, Compiled] = {}
    lock = threading.Lock()

    def call(*arguments: PyTree, **static: Hashable) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = structure, shapes, tuple(static.items())
        wide = any(dtype == np.float64 for _, dtype in shapes)
        device = host_device()
        with jax.enable_x64(wide), jax.default_device(device):
            if key not in programs:
                with compiling(), lock, jax.default_matmul_precision("highest"):
                    if key not in programs:
                        name = f"{function.__module__}.{function.__qualname__} {static}"
                        lower = partial(jax.jit(partial(function, **static)).lower, *arguments)
                        programs[key] = executable(name, arguments, lower, [device])
            return jax.tree.map(np.asarray, programs[key](*arguments))

    return call
