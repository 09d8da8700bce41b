"""Compile the loop once for each bucket and layout of lanes, and share it among threads."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.stages import Compiled, Lowered, Wrapped
from jaxlib.xla_client import Device

from lagjax._core.loop import (
    CHUNK,
    Inputs,
    Memory,
    Progress,
    State,
    memory_shapes,
    run_blocks,
)
from lagjax._runtime.workers import unless_stopped
from subproblems.compilation import Effort, executable
from subproblems.kernels import PyTree
from subproblems.support.clock import compiling

_LANES = PartitionSpec("lanes")
_EVERYWHERE = PartitionSpec()
_table_lock = threading.Lock()


@dataclass(frozen=True)
class LaneLayout:
    """A layout says how many lanes run together, where, and whether they share one instance."""

    width: int
    devices: tuple[Device, ...]
    shared: bool = False
    blocks: int = 1  # The blocks run one after another, each within a CPU's cache.
    are_lanes_last: bool = False  # If set, the lanes are the last axis inside a chunk.
    depth: int = CHUNK  # A chunk has at most this many iterations.

    @property
    def block_width(self) -> int:
        return self.width // self.blocks


@dataclass
class Program:
    """A program is the compiled loop for one bucket, one kind of rule and one layout."""

    layout: LaneLayout
    lock: threading.Lock = field(default_factory=threading.Lock)
    executable: Compiled | None = None
    blank: Memory | None = None  # This is the memory of a run that has not started.
    seconds_per_iteration: float | None = None  # The time is that of one block.

    def place(self, tree: PyTree, *, shared: bool = False) -> PyTree:
        """Put a pytree on the devices: whole on each if `shared`, or else split by lane."""
        if len(self.layout.devices) == 1 and self.layout.devices[0].platform == "cpu":
            # The executable takes NumPy arrays ten times faster than `device_put` does.
            return tree
        return jax.device_put(tree, self._sharding(shared))

    def compile(
        self, inputs: Inputs, progress: Progress, plain: bool, stop: threading.Event
    ) -> None:
        """Compile for lanes like this one.

        A `plain` program mostly runs LAPACK, so needs less effort.
        """
        with compiling():
            unless_stopped(partial(self._compile, inputs, progress, plain), stop)

    def _compile(self, inputs: Inputs, progress: Progress, plain: bool) -> None:
        """Compile the loop for these arguments' shapes, unless another thread has done so."""
        with self.lock, jax.enable_x64(progress.best_value.dtype == np.float64):
            if self.executable is None:
                layout = self.layout
                name = f"chunk of {layout.width} lanes in {layout.blocks}, shared={layout.shared}"
                name += f", {layout.depth} deep" + ", lanes last" * layout.are_lanes_last
                lower = partial(self._lower, inputs, progress)
                effort: Effort = "plain" if plain else "full"
                compiled = executable(
                    name, (inputs, progress), lower, layout.devices, effort=effort
                )
                (_, state, _), _ = compiled.args_info
                self.blank = jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), state.memory)
                self.executable = compiled

    def _lower(self, inputs: Inputs, progress: Progress) -> Lowered:
        """Trace the loop for lanes that are shaped like this one."""
        state = State(progress, memory_shapes(inputs, progress.multipliers))
        return self.function().lower(*self.arguments(inputs, state))

    def function(self) -> Wrapped:
        """Return the jitted function that runs one chunk, not yet compiled.

        Each device runs its own lanes and talks to no other. The new state takes the old one's
        buffers.
        """
        layout = self.layout
        chunk = partial(
            run_blocks,
            shared=layout.shared,
            blocks=layout.blocks,
            are_lanes_last=layout.are_lanes_last,
            depth=layout.depth,
        )
        if len(self.layout.devices) == 1:
            return jax.jit(chunk, donate_argnums=1)
        inputs = Inputs(_EVERYWHERE if self.layout.shared else _LANES, *[_LANES] * 5)  # type: ignore[arg-type]
        sharded = jax.shard_map(
            chunk,
            mesh=self._mesh(),
            in_specs=(inputs, _LANES, _LANES),
            out_specs=_LANES,
            check_vma=False,
        )
        return jax.jit(sharded, donate_argnums=1)

    def arguments(self, inputs: Inputs, state: State) -> tuple[Inputs, State, Array]:
        """Return the shapes of the arguments of `function`, from those of one lane."""

        def shapes(tree: PyTree, shared: bool = False) -> PyTree:
            """Describe each array by its shape with the lanes added, its type and its devices."""
            lanes = () if shared else (self.layout.width,)
            sharding = self._sharding(shared)
            return jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(
                    lanes + leaf.shape, leaf.dtype, sharding=sharding
                ),
                tree,
            )

        stacked = Inputs(shapes(inputs.relaxation, self.layout.shared), *shapes(inputs[1:]))
        return stacked, shapes(state), shapes(np.uint32(0))

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.layout.devices), ("lanes",))

    def _sharding(self, shared: bool) -> Sharding:
        """Say how an array lies on the devices: whole on each, or divided by lanes."""
        if len(self.layout.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.layout.devices[0])
        return NamedSharding(self._mesh(), _EVERYWHERE if shared else _LANES)


def program_for(
    signature: Hashable, layout: LaneLayout, table: dict[Hashable, Program] | None
) -> Program:
    """Return the program for runs of this signature, compiled or not.

    It is kept in the `table` if there is one, and else among the latest of the whole process.
    """
    with _table_lock:
        if table is None:
            return _program(signature, layout)
        return table.setdefault((signature, layout), Program(layout))


@lru_cache(maxsize=256)
def _program(signature: Hashable, layout: LaneLayout) -> Program:
    """Return the one program for this signature and layout."""
    return Program(layout)
