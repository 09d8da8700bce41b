"""Draw progress bars on standard error."""

import sys
import threading
from typing import TYPE_CHECKING, Self

import numpy as np

from lagjax._runtime.runs import Runs
from lagjax._util.display import printable

if TYPE_CHECKING:
    from rich.progress import TaskID

_MOST_BARS = 8


class Bars:
    """The display has one bar for the batch, and one for each of a few running instances."""

    def __init__(self, total: int) -> None:
        from rich import progress
        from rich.console import Console

        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
            progress.TimeElapsedColumn(),
            console=Console(file=sys.stderr),
            transient=sys.stderr.isatty(),
            redirect_stdout=sys.stdout.isatty(),
        )
        self._bars: dict[int, TaskID] = {}
        self._total = total
        self._done = 0
        self._lock = threading.Lock()
        self._batch = self._display.add_task("runs", total=total, note=f"0 of {total}")

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._display.stop()

    def advance(self, runs: Runs) -> None:
        """Show how far some of these runs are. Scenarios have only the batch's bar."""
        if runs.tasks[0].scenarios is not None:
            return
        bounds = runs.bounds
        limits = runs.limits
        used = np.maximum(bounds.iterations / limits.iterations, bounds.seconds / limits.time_limit)
        for place, key in enumerate(runs.keys.tolist()):
            if key in self._bars or len(self._bars) < _MOST_BARS:
                note = f"≈ {runs.latest[place]:.7g} after {bounds.iterations[place]:,}"
                self._update(key, runs.tasks[place].name, used[place], note)

    def show(self, key: int, name: str, lower: float, upper: float) -> None:
        """Show a search's bounds. Its bar fills as the gap closes."""
        gap = (upper - lower) / (max(abs(lower), abs(upper)) or 1)
        note = f"{lower:.7g} ≤ optimum ≤ {upper:.7g}"
        self._update(
            key, name, 1 - gap if gap < 1 else 0, f"{note}, gap {gap:.2%}" if gap < 2 else note
        )

    def _update(self, key: int, name: str, completed: float, note: str) -> None:
        """Move a member's bar, and add that bar first if there is room for one."""
        if key not in self._bars and len(self._bars) >= _MOST_BARS:
            return
        if key not in self._bars:
            self._bars[key] = self._display.add_task(printable(name), total=1, note="")
        self._display.update(self._bars[key], completed=completed, note=note)

    def finish(self, key: int) -> None:
        """Remove a member's bar, and count the member as done."""
        if key in self._bars:
            self._display.remove_task(self._bars.pop(key))
        self.count(1)

    def count(self, done: int) -> None:
        """Move the batch's bar on by so many runs."""
        with self._lock:
            self._done += done
        self._display.update(self._batch, advance=done, note=f"{self._done} of {self._total}")
