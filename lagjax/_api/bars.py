"""Progress bars on standard error."""

import sys
from typing import TYPE_CHECKING, Self

from lagjax._runtime.run import Run
from lagjax._util.display import printable

if TYPE_CHECKING:
    from rich.progress import TaskID

_MOST_BARS = 8


class Bars:
    """One bar for the batch, and one for each of a few running instances."""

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
        self._rows: dict[int, TaskID] = {}
        self._total = total
        self._done = 0
        self._batch = self._display.add_task("runs", total=total, note=f"0 of {total}")

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._display.stop()

    def advance(self, key: int, run: Run) -> None:
        used = max(run.iteration / run.task.iterations, run.bounds.seconds / run.task.time_limit)
        note = f"≈ {run.history.latest:.7g} after {run.iteration:,}"
        self._update(key, run.task.name, used, note)

    def show(self, key: int, name: str, lower: float, upper: float) -> None:
        """A search's bounds. Its bar fills as the gap closes."""
        gap = (upper - lower) / (max(abs(lower), abs(upper)) or 1)
        note = f"{lower:.7g} ≤ optimum ≤ {upper:.7g}"
        self._update(
            key, name, 1 - gap if gap < 1 else 0, f"{note}, gap {gap:.2%}" if gap < 2 else note
        )

    def _update(self, key: int, name: str, completed: float, note: str) -> None:
        if key not in self._rows and len(self._rows) >= _MOST_BARS:
            return
        if key not in self._rows:
            self._rows[key] = self._display.add_task(printable(name), total=1, note="")
        self._display.update(self._rows[key], completed=completed, note=note)

    def finish(self, key: int) -> None:
        if key in self._rows:
            self._display.remove_task(self._rows.pop(key))
        self._done += 1
        self._display.update(self._batch, advance=1, note=f"{self._done} of {self._total}")
