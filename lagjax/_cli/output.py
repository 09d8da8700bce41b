"""Results as JSON lines for programs, or as a table for people."""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from lagjax._util.display import Record, printable
from lagjax._util.errors import InputError, failed
from lagjax._util.writing import check_writable, one_file_each

if TYPE_CHECKING:
    from lagjax._api.result import Result


@dataclass(frozen=True)
class Saver:
    paths: list[Path]
    write: Callable[["Result", Path], None]

    @classmethod
    def for_solutions(cls, target: Path | None, sources: list[Path]) -> Self | None:
        def write(result: "Result", path: Path) -> None:
            if result.solution is not None:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*so it will hold JSON")  # said already
                    result.save(path)

        if target is None:
            return None
        from lagjax._proofs.solution_files import check_ending

        paths = _paths(target, sources, ".json")
        check_ending(paths[0])
        return cls(paths, write)

    @classmethod
    def for_certificates(cls, target: Path | None, sources: list[Path]) -> Self | None:
        def write(result: "Result", path: Path) -> None:
            if result._proved is not None or result.status == "infeasible":
                result.save_certificate(path)

        return cls(_paths(target, sources, ".npz"), write) if target else None


def _paths(target: Path, sources: list[Path], suffix: str) -> list[Path]:
    from lagjax._formats import instance_name

    paths = one_file_each(target, list(map(instance_name, sources)), suffix)
    for path, source in zip(paths, sources, strict=True):
        check_writable(path)
        if path.resolve() == source.resolve():
            raise InputError(f"{path}: that would overwrite the instance")
    return paths


def check_apart(targets: dict[str, Path | None]) -> None:
    """Two options may share a folder, but not a file."""
    seen: dict[Path, str] = {}
    for name, path in targets.items():
        if path and not path.is_dir() and seen.setdefault(path.resolve(), name) != name:
            raise InputError(f"{path}: {seen[path.resolve()]} and {name} cannot both write to it")


_SHOWN = 50


def complain(message: str) -> None:
    print(f"lagjax: {printable(message)}", file=sys.stderr)


def print_json(record: Record) -> None:
    print(json.dumps(record, allow_nan=False), flush=True)


def wants_bars(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else progress


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> None:
    """Plain columns that are never wrapped or cut. Numbers, after `text_columns`, align right."""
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
    """Prints results in the instances' order: JSON as soon as possible, or a table at the end."""

    def __init__(
        self, as_json: bool, solutions: Saver | None = None, certificates: Saver | None = None
    ) -> None:
        self.as_json = as_json
        self.savers = [saver for saver in (solutions, certificates) if saver]
        self.saves_solutions = solutions is not None
        self.unsaved = False
        self.results: list[Result] = []
        self._early: dict[int, Result] = {}

    def add(self, index: int, result: "Result") -> None:
        for saver in self.savers:
            try:
                saver.write(result, saver.paths[index])
            except InputError as error:
                self.unsaved = True
                complain(str(error))
        self._early[index] = result
        while len(self.results) in self._early:
            self.results.append(result := self._early.pop(len(self.results)))
            if result.status == "error":
                complain(failure(result.to_dict()))
            if self.as_json:
                print_json(result.to_dict())

    def close(self, plot: Path | None) -> int:
        """Finish the output. Returns the exit status."""
        if not self.as_json and any(result.problem for result in self.results):
            header = "instance", "method", "status", "lower bound", "upper bound", "gap"
            print_table(
                (*header, "iterations", "seconds", "problem"), list(map(_row, self.results)), 3
            )
            for result in self.results:
                if result.status == "infeasible":
                    print(printable(f"{result.instance} is infeasible: {result.message}"))
                elif result.message and result.status != "error":
                    print(printable(f"{result.instance}: {result.message}"))
        if not self.as_json and len(self.results) == 1:
            _print_details(self.results[0], is_saved=self.saves_solutions and not self.unsaved)
        if plot:
            from lagjax.plot._drawing import result_panels, save_picture

            save_picture(plot, result_panels(self.results))
        return exit_status(self.results) or int(self.unsaved)


def _print_details(result: "Result", is_saved: bool) -> None:
    """A file holds only the best solution as a tree, so a list is printed in any case."""
    for rank, each in enumerate(result.solutions or (), 1):
        _print_solution(f"solution {rank}, cost {each['cost']:.10g}", each["solution"])
    if not (is_saved or result.solutions):
        _print_solution("solution", result.solution)
    if result.status != "optimal" and (result.dual_violation or 0) < 0.1 and result.dual_estimate:
        print(f"\n{_of_dual(result)}")
    if result.budgets or result.cable_lengths:
        print()
    for each in result.cable_lengths or ():
        print(printable(f"cable {each['cable']}: a length of {each['length']:.10g}"))
    for each in result.budgets or ():
        print(printable(f"{each['name']}: {each['used']:.10g} used of {each['limit']:.10g}"))


def _of_dual(result: "Result") -> str:
    if result.dual_limit is not None:
        return f"no rule can take this method's bound past {result.dual_limit:.7g}"
    violation = f"the average solution still breaks a row by {result.dual_violation:.2g}"
    return f"this method's best bound may be near {result.dual_estimate:.7g}; {violation}"


def _print_solution(title: str, solution: Sequence[object] | None) -> None:
    if solution:
        shown = [
            " – ".join(map(str, e)) if isinstance(e, list) else str(e) for e in solution[:_SHOWN]
        ]
        if len(solution) > _SHOWN:
            shown.append(f"… ({len(solution)} in all; --output saves them)")
        print("\n" + printable(f"{title}: {', '.join(shown)}"))


def failure(record: Record) -> str:
    """A reader's message names the file; any other needs the instance's name."""
    return f"{record['instance']}: {record['message']}" if record["problem"] else record["message"]


def exit_status(results: Sequence["Result"]) -> int:
    if any(result.status == "error" for result in results):
        return 1
    unstarted = any(result.status == "interrupted" and not result.problem for result in results)
    return 130 if unstarted else 0


def _row(result: "Result") -> tuple[str, ...]:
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
    """Show a record for each file. Returns the exit status."""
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
    if as_json:
        print_json(record)
        return
    width = max(map(len, record))
    for key, value in record.items():
        print(f"{key.replace('_', ' '):{width}}  {printable(_text(value))}")


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ("; " if any(" " in each for each in value) else ", ").join(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    return "-" if value is None else str(value)
