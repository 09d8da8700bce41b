"""A row of runs that advance together under one compiled program."""

import time

import jax
import numpy as np

from lagjax._core.loop import CHUNK, CONVERGED, Inputs, State
from lagjax._core.relaxation import Evaluator
from lagjax._runtime.executables import Program
from lagjax._runtime.run import Run
from subproblems.kernels import leaf

_CHUNK_SECONDS = 0.2
_FIRST_CHUNK = 1


class Lanes:
    """Runs join and leave between chunks. Their state stays on the devices until one does."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.runs: list[Run] = []
        self._relaxations: dict[Run, Evaluator | None] = {}
        self._shared: Evaluator | None = None
        self._loaded: tuple[Inputs, State] | None = None

    @property
    def free(self) -> int:
        return self.program.layout.width - len(self.runs)

    def add(self, run: Run) -> None:
        self.unload()
        shared = self.program.layout.shared
        relaxation = run.formulation.relaxation() if self._shared is None else self._shared
        self.program.compile(run.inputs(relaxation), run.first_progress)
        if shared and self._shared is None:
            self._shared = self.program.place(relaxation, shared=True)
        assert self.program.blank
        run.adopt(self.program.blank)
        self._relaxations[run] = None if shared else relaxation
        self.runs.append(run)

    def remove(self, run: Run) -> None:
        self.unload()
        self.runs.remove(run)
        del self._relaxations[run]

    def advance(self) -> None:
        """Run one chunk, short enough for the host to keep every limit."""
        started = time.perf_counter()
        inputs, state = self._loaded or self._load()
        count = self._chunk_length()
        assert self.program.executable
        launched = time.perf_counter()
        state, history = self.program.executable(inputs, state, np.uint32(count))
        history, iterations, stops = map(
            np.asarray, (history, state.progress.iteration, state.progress.stop)
        )
        self._loaded = inputs, state  # not sooner: a device's failure shows only when it is read
        ended = time.perf_counter()
        done = [int(iterations[lane]) - run.iteration for lane, run in enumerate(self.runs)]
        self.program.seconds_per_iteration = (ended - launched) / max(*done, 1)
        for lane, run in enumerate(self.runs):
            run.history.extend(run.formulation.units.from_loop(history[lane, : done[lane]]))
            run.bounds.seconds += (ended - started) * done[lane] / max(sum(done), 1)
            run.pace = self.program.seconds_per_iteration / len(self.runs)
            run.iteration = int(iterations[lane])
            run.stop = int(stops[lane])

    def unload(self) -> None:
        """Bring every run's `state` up to date."""
        if self._loaded is None:
            return
        leaves, structure = jax.tree.flatten(self._loaded[1])
        leaves = [np.asarray(leaf) for leaf in leaves]
        self._loaded = None
        for lane, run in enumerate(self.runs):
            run.state = jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])

    def _load(self) -> tuple[Inputs, State]:
        inputs = [run.inputs(self._relaxations[run]) for run in self.runs]
        states = [run.state for run in self.runs]
        idle = states[0]._replace(
            progress=states[0].progress._replace(stop=leaf(np.int32(CONVERGED)))
        )
        rows = zip(inputs + inputs[:1] * self.free, states + [idle] * self.free, strict=True)
        stacked, state = self.program.place(jax.tree.map(_stack, *rows))
        if self._shared is not None:
            stacked = stacked._replace(relaxation=self._shared)
        return stacked, state

    def _chunk_length(self) -> int:
        pace = self.program.seconds_per_iteration
        seconds = min(_CHUNK_SECONDS, len(self.runs) * min(run.seconds_left for run in self.runs))
        affordable = _FIRST_CHUNK if pace is None else max(int(seconds / pace), 1)
        return min(CHUNK, affordable, *(run.iterations_to_pause for run in self.runs))


def _stack(*leaves: np.ndarray) -> np.ndarray:
    return np.asarray(leaves[0])[None] if len(leaves) == 1 else np.stack(leaves)
