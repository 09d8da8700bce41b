"""A row of runs that advance together under one compiled program."""

import threading
from collections.abc import Hashable, Sequence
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
    CONVERGED,
    Inputs,
    Memory,
    Progress,
    State,
    memory_shapes,
    run_blocks,
)
from lagjax._core.relaxation import Evaluator
from lagjax._runtime.run import Run
from lagjax._runtime.workers import unless_stopped
from subproblems.compilation import executable
from subproblems.kernels import PyTree
from subproblems.support.clock import compiling, now

# Compiled chunks, shared between threads.

_LANES = PartitionSpec("lanes")
_EVERYWHERE = PartitionSpec()
_table_lock = threading.Lock()


@dataclass(frozen=True)
class Layout:
    """How many lanes run together, on which devices, and whether they share one instance."""

    width: int
    devices: tuple[Device, ...]
    shared: bool = False
    blocks: int = 1  # that run one after the other, each within a CPU's cache
    in_rows: bool = False  # the lanes are the last axis inside a chunk

    @property
    def block_width(self) -> int:
        return self.width // self.blocks


@dataclass
class Program:
    """One bucket's chunk for one kind of rule and one layout."""

    layout: Layout
    lock: threading.Lock = field(default_factory=threading.Lock)
    executable: Compiled | None = None
    blank: Memory | None = None  # of a run that has not started
    seconds_per_iteration: float | None = None  # of one block

    def place(self, tree: PyTree, *, shared: bool = False) -> PyTree:
        """`tree` on the devices: whole on each if `shared`, or else split by lane."""
        if len(self.layout.devices) == 1 and self.layout.devices[0].platform == "cpu":
            return tree  # the executable takes NumPy arrays ten times faster than `device_put`
        return jax.device_put(tree, self._sharding(shared))

    def compile(self, inputs: Inputs, run: Run) -> None:
        """Compile for lanes like this one, unless that is done."""
        if self.executable is None:
            with compiling():
                inputs = with_float_rule(inputs, run.first_progress)
                plain = run.formulation.calls_lapack
                work = partial(self._compile, inputs, run.first_progress, plain)
                unless_stopped(work, run.interruption)

    def _compile(self, inputs: Inputs, progress: Progress, plain: bool) -> None:
        with self.lock, jax.enable_x64(progress.best_value.dtype == np.float64):
            if self.executable is None:
                layout = self.layout
                name = f"chunk of {layout.width} lanes in {layout.blocks}, shared={layout.shared}"
                name += ", in rows" * layout.in_rows
                lower = partial(self._lower, inputs, progress)
                made = executable(name, (inputs, progress), lower, layout.devices, plain=plain)
                (_, state, _), _ = made.args_info
                self.blank = jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), state.memory)
                self.executable = made

    def _lower(self, inputs: Inputs, progress: Progress) -> Lowered:
        state = State(progress, memory_shapes(inputs, progress.multipliers))
        return self.function().lower(*self.arguments(inputs, state))

    def function(self) -> Wrapped:
        """The chunk, not yet compiled. Each device runs its own lanes and talks to no other.

        The new state takes the old one's buffers.
        """
        layout = self.layout
        chunk = partial(
            run_blocks, shared=layout.shared, blocks=layout.blocks, in_rows=layout.in_rows
        )
        if len(self.layout.devices) == 1:
            return jax.jit(chunk, donate_argnums=1)
        inputs = Inputs(_EVERYWHERE if self.layout.shared else _LANES, *[_LANES] * 4)  # type: ignore[arg-type]
        sharded = jax.shard_map(
            chunk,
            mesh=self._mesh(),
            in_specs=(inputs, _LANES, _LANES),
            out_specs=_LANES,
            check_vma=False,
        )
        return jax.jit(sharded, donate_argnums=1)

    def arguments(self, inputs: Inputs, state: State) -> tuple[Inputs, State, Array]:
        """The shapes that `function` takes, from those of one lane."""

        def shapes(tree: PyTree, shared: bool = False) -> PyTree:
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
        if len(self.layout.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.layout.devices[0])
        return NamedSharding(self._mesh(), _EVERYWHERE if shared else _LANES)


def with_float_rule(inputs: Inputs, progress: Progress) -> Inputs:
    """The rule's settings as arrays of the loop's dtype."""
    dtype = progress.best_value.dtype
    return inputs._replace(rule=jax.tree.map(lambda leaf: np.asarray(leaf, dtype), inputs.rule))


def program_for(
    signature: Hashable, layout: Layout, table: dict[Hashable, Program] | None
) -> Program:
    """Return the program for runs of this signature, compiled or not.

    It is kept in the `table` if there is one, and else among the latest of the whole process.
    """
    with _table_lock:
        if table is None:
            return _program(signature, layout)
        return table.setdefault((signature, layout), Program(layout))


@lru_cache(maxsize=256)
def _program(signature: Hashable, layout: Layout) -> Program:
    return Program(layout)


# The lanes.

_CHUNK_SECONDS = 0.2, 0.7  # the usual length, and the longest
_FEW_ITERATIONS = 16  # XLA maps its scratch memory anew for each chunk, which fewer do not repay
_FIRST_CHUNK = 1


class Lanes:
    """Runs join and leave between chunks. Their state stays on the devices until one does."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._relaxations: dict[Run, Evaluator | None] = {}  # in the order of the lanes
        self._shared: Evaluator | None = None
        self._loaded: tuple[Inputs, State] | None = None

    @property
    def runs(self) -> list[Run]:
        return list(self._relaxations)

    @property
    def free(self) -> int:
        return self.program.layout.width - len(self._relaxations)

    def add(self, runs: Sequence[Run]) -> None:
        """Either all of them, or none and an error."""
        self.unload()
        shared = self.program.layout.shared
        first = runs[0]
        relaxations: Sequence[Evaluator | None] = [self._shared]
        if self._shared is None and self.program.layout.in_rows:
            relaxations = [first.formulation.relaxation_for_rows()]
        elif self._shared is None:
            members = [run.formulation for run in (runs[:1] if shared else runs)]
            relaxations = first.formulation.relaxations(members)
        inputs = first.inputs(relaxations[0])
        if first.formulation.asks_host and self.program.executable is None:
            multipliers = np.asarray(first.first_progress.multipliers)
            inputs = inputs._replace(answer=first.formulation.answer(multipliers))
        self.program.compile(inputs, first)
        if shared and self._shared is None:
            self._shared = self.program.place(relaxations[0], shared=True)
        assert self.program.blank
        for run in runs:
            run.adopt(self.program.blank)
        self._relaxations.update(
            zip(runs, [None] * len(runs) if shared else relaxations, strict=True)
        )

    def remove(self, run: Run) -> None:
        self.unload()
        del self._relaxations[run]

    def advance(self) -> None:
        """Run one chunk, short enough for the host to keep every limit."""
        started = now()
        inputs, state = self._loaded or self._load()
        runs = self.runs
        counts = self.program.place(self._chunk_lengths())
        assert self.program.executable
        launched = now()
        if runs[0].formulation.asks_host:
            answer = runs[0].formulation.answer(np.asarray(state.progress.multipliers)[0])
            inputs = inputs._replace(answer=self.program.place(_stacked([answer], 1)))
        self._loaded = None
        state, history = self.program.executable(inputs, state, counts)
        # Copies, since a view would keep its buffer from being donated.
        history, iterations, stops = map(
            np.array, (history, state.progress.iteration, state.progress.stop)
        )
        self._loaded = inputs, state  # not sooner: a device's failure shows only when it is read
        ended = now()
        done = iterations[: len(runs)] - [run.iteration for run in runs]
        by_block = np.maximum.reduceat(done, self._block_starts())
        self.program.seconds_per_iteration = pace = (ended - launched) / max(by_block.sum(), 1)
        each = (ended - started) / max(int(done.sum()), 1)
        for run, count, values, stop in zip(runs, done.tolist(), history, stops, strict=False):
            run.history.extend(run.formulation.units.from_loop(values[:count]))
            run.bounds.seconds += each * count
            run.pace = pace * len(by_block) / len(runs)
            run.iteration += count
            run.stop = int(stop)

    def unload(self) -> None:
        """Bring every run's `state` up to date."""
        if self._loaded is None:
            return
        leaves, structure = jax.tree.flatten(self._loaded[1])
        by_lane = zip(*map(np.asarray, leaves), strict=True)
        self._loaded = None
        for run, own in zip(self._relaxations, by_lane, strict=False):
            run.state = jax.tree_util.tree_unflatten(structure, own)

    def _load(self) -> tuple[Inputs, State]:
        # A block stops at the first pause of any of its lanes.
        by_pause = sorted(self._relaxations.items(), key=lambda lane: lane[0].iterations_to_pause)
        self._relaxations = dict(by_pause)
        rows = [(run.inputs(own), run.state) for run, own in self._relaxations.items()]
        inputs, state = _stacked(rows, self.program.layout.width)
        if self.free:
            state.progress.stop[len(rows) :] = CONVERGED
        inputs = with_float_rule(inputs, state.progress)
        inputs, state = self.program.place((inputs, state))
        if self._shared is not None:
            inputs = inputs._replace(relaxation=self._shared)
        return inputs, state

    def _block_starts(self) -> range:
        return range(0, len(self._relaxations), self.program.layout.block_width)

    def _chunk_lengths(self) -> np.ndarray:
        """The most iterations for each lane."""
        runs = self.runs
        if runs[0].formulation.asks_host:
            return np.ones(1, np.uint32)
        affordable = _FIRST_CHUNK
        if (pace := self.program.seconds_per_iteration) is not None:
            pace *= len(self._block_starts())
            usual, longest = _CHUNK_SECONDS
            seconds = min(max(_FEW_ITERATIONS * pace, usual), longest)
            left = len(runs) * min(run.seconds_left for run in runs)
            affordable = max(int(min(seconds, left) / pace), 1)
        pauses = [run.iterations_to_pause for run in runs] + [CHUNK] * self.free
        return np.minimum(pauses, min(CHUNK, affordable)).astype(np.uint32)


def _stacked(rows: Sequence[PyTree], width: int) -> PyTree:
    """The first row also fills the lanes that are left."""
    first, structure = jax.tree.flatten(rows[0])
    if width == 1:
        return jax.tree_util.tree_unflatten(structure, [np.asarray(leaf)[None] for leaf in first])
    leaves = [*map(jax.tree_util.tree_leaves, rows), *[first] * (width - len(rows))]
    return jax.tree_util.tree_unflatten(structure, map(np.array, zip(*leaves, strict=True)))
