"""Print results as JSON lines for programs, or as a table for people."""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lagjax._util.display import Record, printable
from lagjax._util.errors import InputError, failed

if TYPE_CHECKING:
    from lagjax._api.result import Result
    from lagjax._api.results import Results


_SHOWN = 50
_PAGE = 1000  # This many scenarios are printed as one table.
_HEADER = (
    "instance",
    "method",
    "status",
    "lower bound",
    "upper bound",
    "gap",
    "iterations",
    "seconds",
)


def complain(message: str) -> None:
    """Print a message to standard error."""
    print(f"lagjax: {printable(message)}", file=sys.stderr)


def print_json(record: Record) -> None:
    print(json.dumps(record, allow_nan=False), flush=True)


def wants_bars(progress: bool | None) -> bool:
    """Tell whether to show progress bars, which by default only a terminal gets."""
    return sys.stderr.isatty() if progress is None else progress


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> None:
    """Print plain columns that are never wrapped or cut. Those after `text_columns` align right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = [
            cell.ljust(width)
            if column < text_columns or header[column] == "problem"
            else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        print("  ".join(padded).rstrip())


class Report:
    """A report prints results in the instances' order: JSON at once, or a table at the end."""

    def __init__(
        self, as_json: bool, save: Callable[[int, "Result"], bool], saves_solutions: bool = False
    ) -> None:
        self.as_json = as_json
        self.save = save
        self.saves_solutions = saves_solutions
        self.unsaved = False
        self.results: list[Result] = []
        self._early: dict[int, Result] = {}

    def add(self, index: int, result: "Result") -> None:
        """Save a result at once, and report it when all the results before it have come."""
        if not self.save(index, result):
            self.unsaved = True
        self._early[index] = result
        while len(self.results) in self._early:
            self.results.append(result := self._early.pop(len(self.results)))
            if result.status == "error":
                complain(failure(result.to_dict()))
            _warn_of_clearance(result)
            if self.as_json:
                print_json(result.to_dict())

    def close(self, plot: Path | None) -> int:
        """Finish the output, and return the exit status."""
        try:
            if not self.as_json:
                self._print()
        finally:  # Nobody may be reading any longer.
            if plot:
                from lagjax.plot._drawing import result_panels, save_picture

                save_picture(plot, result_panels(self.results))
        return exit_status(self.results) or int(self.unsaved)

    def _print(self) -> None:
        """Print the table of results, their messages, and the details of a single one."""
        if any(result.problem for result in self.results):
            print_table((*_HEADER, "problem"), list(map(_row, self.results)), 3)
            for result in self.results:
                if result.status == "infeasible":
                    print(printable(f"{result.instance} is infeasible: {result.message}"))
                elif result.message and result.status != "error":
                    print(printable(f"{result.instance}: {result.message}"))
        if len(self.results) == 1:
            _print_details(self.results[0], self.saves_solutions, self.unsaved)
        elif self.saves_solutions and self.unsaved:
            for result in self.results:
                _print_solution(f"solution of {result.instance}", result.solution, None)


def report_scenarios(
    results: "Results", as_json: bool, save: Callable[["Result"], bool], plot: Path | None
) -> int:
    """Save and print the scenarios a page at a time, and return the exit status.

    Those that Ctrl-C came before are only counted.
    """
    started = results._started
    is_saved = True
    for first in range(0, len(started), _PAGE):
        page = [results[number] for number in started[first : first + _PAGE].tolist()]
        is_saved &= all([save(result) for result in page])  # noqa: C419  (all must be tried)
        for result in page:
            if result.status == "error":
                complain(failure(result.to_dict()))
            if as_json:
                print_json(result.to_dict())
        if not as_json:
            print_table(_HEADER, [_row(result)[:-1] for result in page], 3)
    if left := len(results) - len(started):
        complain(f"interrupted before {left:,} of the {len(results):,} scenarios")
    if plot:
        from lagjax.plot._drawing import result_panels, save_picture

        save_picture(plot, result_panels([results[at] for at in started[:_SHOWN].tolist()]))
    if "error" in results.status or not is_saved:
        return 1
    return 130 if left else 0


def _warn_of_clearance(result: "Result") -> None:
    """Warn if the result has something to say about its layout's clearance."""
    from lagjax._api.result import clearance_warning

    if warning := clearance_warning(result):
        warnings.warn(warning, stacklevel=2)


def _print_details(result: "Result", was_to_be_saved: bool, save_failed: bool) -> None:
    """Print what the table has no room for. A file holds only the best of several solutions."""
    for rank, each in enumerate(result.solutions or (), 1):
        _print_solution(f"solution {rank}, cost {each['cost']:.10g}", each["solution"])
    if was_to_be_saved and save_failed:
        _print_solution("solution", _in_words(result), None)
    elif not (was_to_be_saved or result.solutions):
        _print_solution("solution", _in_words(result))
    if result.status != "optimal" and (result.dual_violation or 0) < 0.1 and result.dual_estimate:
        print(f"\n{_of_dual(result)}")
    if result.budgets or result.cable_lengths or result.clearance is not None:
        print()
    if result.clearance is not None:
        places = result._source and result._source._places
        unit = " m" if places and places.is_on_earth else ""
        print(f"least clearance: {result.clearance:,.5g}{unit}")
    for each in result.cable_lengths or ():
        print(printable(f"cable {each['cable']}: a length of {each['length']:.10g}"))
    for each in result.budgets or ():
        print(printable(f"{each['name']}: {each['used']:.10g} used of {each['limit']:.10g}"))


def _of_dual(result: "Result") -> str:
    """Say in words how far this method's bound could still rise."""
    if result.dual_limit is not None:
        return f"no rule can take this method's bound past {result.dual_limit:.7g}"
    violation = f"the average solution still breaks a row by {result.dual_violation:.2g}"
    return f"this method's best bound may be near {result.dual_estimate:.7g}; {violation}"


def _in_words(result: "Result") -> Sequence[object] | None:
    """Return the solution as it is shown, which for a model with names is by their values."""
    values = result.to_dict().get("values")
    return [f"{name} = {value}" for name, value in values.items()] if values else result.solution


def _print_solution(
    title: str, solution: Sequence[object] | None, most: int | None = _SHOWN
) -> None:
    """Print a solution's first items, or all of them if `most` is None."""
    if solution:
        shown = [
            " – ".join(map(str, e)) if isinstance(e, list) else str(e) for e in solution[:most]
        ]
        if len(solution) > len(shown):
            shown.append(f"… ({len(solution)} in all; --output saves them)")
        print("\n" + printable(f"{title}: {', '.join(shown)}"))


def failure(record: Record) -> str:
    """Return a failed run's message, with the instance's name unless a reader named the file."""
    return f"{record['instance']}: {record['message']}" if record["problem"] else record["message"]


def exit_status(results: Sequence["Result"]) -> int:
    """Return 1 after an error, 130 if an interrupt left an instance unstarted, and else 0."""
    if any(result.status == "error" for result in results):
        return 1
    unstarted = any(result.status == "interrupted" and not result.problem for result in results)
    return 130 if unstarted else 0


def _row(result: "Result") -> tuple[str, ...]:
    """Return the cells of a result's row in the table."""
    lower, upper, gap = result._shown
    return (
        result.instance,
        result.method or "-",
        result.status,
        lower,
        upper,
        "-" if gap is None else f"{gap:.2%}",
        str(result.iterations),
        f"{result.seconds:.2f}",
        result._source._description if result._source else result.problem or "-",
    )


def show_files(paths: list[Path], describe: Callable[[Path], Record], as_json: bool) -> int:
    """Show a record for each file, and return the exit status."""
    from lagjax._formats import instance_name

    failures = False
    for index, path in enumerate(paths):
        try:
            record = describe(path)
        except InputError as error:
            failures = True
            complain(failed(instance_name(path), error))
            if as_json:
                print_json(
                    {"instance": instance_name(path), "status": "error", "message": str(error)}
                )
            continue
        if index and not as_json:
            print()
        show(record, as_json)
    return int(failures)


def show(record: Record, as_json: bool) -> None:
    """Print a record as JSON, or with one aligned line for each key."""
    if as_json:
        print_json(record)
        return
    width = max(map(len, record))
    for key, value in record.items():
        print(f"{key.replace('_', ' '):{width}}  {printable(_text(value))}")


def _text(value: object) -> str:
    """Write a record's value as a person would read it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ("; " if any(" " in each for each in value) else ", ").join(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    return "-" if value is None else str(value)
