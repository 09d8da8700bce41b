"""Write a sweep's runs to a file, and load them from a table, a checkpoint or a campaign."""

import csv
import io
import json
import re
import warnings
from collections.abc import Hashable, Iterable
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from lagjax._api.result import FORMAT_VERSION, Result
from lagjax._campaigns.journal import records_in, restored, without_torn_end
from lagjax._formats.source import as_text, read_bytes
from lagjax._util.display import Record, spreadsheet_safe
from lagjax._util.errors import InputError
from lagjax._util.versions import unknown_version
from lagjax.rules import Rule
from lagjax.rules._notation import as_rule, parse_value, split
from lagjax.rules._protocol import Iterate, Step

_HEADER = re.compile(r'(?i)(^|[,;\t])[" ]*instance[" ]*([,;\t]|$)')
_NUMBERS = re.compile(
    r"^((lower|upper)_bound|gap|iterations|(compile_)?seconds|\w+_to_best|dual_\w+"
    r"|rounds|seed|tolerance|maximise|whole_costs|format_version)$"
)


def as_lines(records: list[Record]) -> str:
    """Write the records as JSON Lines."""
    return "".join(json.dumps(row) + "\n" for row in records)


def as_csv(records: list[Record]) -> str:
    """Write records as CSV, with no cell that a spreadsheet would run as a formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in records for key in row)))
    if records:
        writer.writeheader()
    writer.writerows({key: spreadsheet_safe(row[key]) for key in row} for row in records)
    return text.getvalue()


class StoredSweep(NamedTuple):
    methods: list[str | None]
    rules: list[Rule]
    rounds: list[int]
    results: list[list[Result]]
    hashes: list[str | None]
    notes: Record  # Any one record stands here for what they all share.


def load(path: Path) -> StoredSweep:
    """Load the runs of a saved sweep or of a campaign's journal."""
    data, _ = read_bytes(path)
    try:
        if data.lstrip().startswith(b"{"):
            records = [record for _, record in records_in(path, without_torn_end(data))]
        else:
            records = _from_csv(path, as_text(path, data, None))
        if not records:
            raise InputError(f"{path}: it holds no runs")
        return _of_journal(path, records) if "key" in records[0] else _of_table(path, records)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, csv.Error) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not the runs of a sweep or a campaign: {cause}") from None


def spreadsheet_rows(text: str) -> list[dict[str, str]]:
    """Return a spreadsheet's rows, by the titles in the line that has `instance`.

    With no such line, the first one of several cells has the titles.
    """
    lines = text.splitlines(keepends=True)
    wide = [at for at, line in enumerate(lines) if re.search(r"\w\W*[,;\t]\W*\w", line)] or [0]
    first = next((at for at in wide if _HEADER.search(lines[at])), wide[0])
    mark = max(",;\t", key=lines[first].count)
    header, *rows = csv.reader(lines[first:], delimiter=mark, skipinitialspace=True)
    cells = (zip_longest(header, row[: len(header)], fillvalue="") for row in rows)
    records = (
        {title.strip(): cell.strip() for title, cell in row if title.strip()} for row in cells
    )
    return [row for row in records if any(row.values())]


def _from_csv(path: Path, text: str) -> list[Record]:
    """Parse a sweep's CSV into records, and check their format's version."""

    def value(key: str, cell: str) -> object:
        """Parse a cell of a numeric column, or undo the escaping of a text."""
        if not _NUMBERS.search(key):
            is_marked = cell.startswith("'") and spreadsheet_safe(cell[1:]) == cell
            return cell[is_marked:] or None
        try:
            return parse_value(key, cell.replace(",", ".")) if cell else None
        except InputError:
            raise ValueError(f"the column {key} holds {cell[:30]!r}") from None

    rows = ({title.lower(): cell for title, cell in row.items()} for row in spreadsheet_rows(text))
    records = [{key: value(key, cell) for key, cell in row.items()} for row in rows]
    for record in records:
        if cause := unknown_version(record["format_version"], FORMAT_VERSION):
            raise InputError(f"{path}: {cause}")
    return records


def _of_table(path: Path, records: list[Record]) -> StoredSweep:
    """Load a saved table, which has all the rules for one instance and then for the next."""
    names = [record.get("contender") or record["rule"] for record in records]
    width = len(set(names))
    if names != names[:width] * (len(names) // width):
        raise InputError(f"{path}: each instance must have a line for each rule, in one order")
    first = records[:width]
    results = list(map(restored, records))
    return StoredSweep(
        [
            None if name == run["rule"] else run["method"]
            for name, run in zip(names, first, strict=False)
        ],
        [_rule(record["rule"].partition(" #")[0]) for record in first],
        [record["rounds"] for record in first],
        [results[at : at + width] for at in range(0, len(results), width)],
        [record.get("instance_hash") for record in records[::width]],
        records[0],
    )


def _of_journal(path: Path, records: list[Record]) -> StoredSweep:
    """Load a journal, in which the latest record of each instance, method and rule counts."""
    columns = list(dict.fromkeys(map(_contender, records)))
    rows: dict[Hashable, dict[Hashable, Record]] = {}
    hashes: dict[Hashable, str | None] = {}
    for record in sorted(records, key=_by_name):
        digest = record["instance_hash"]
        instance = record["path"] or (record["instance"], digest)
        if hashes.get(instance, "") != digest:  # Its file has changed.
            rows[instance] = {}
        hashes[instance] = digest
        rows[instance][_contender(record)] = record
    # A file that could not be read has a record with no settings.
    columns = [
        each for each in columns if any(_ran(row.get(each)) for row in rows.values())
    ] or columns
    rounds = [max(row.get(each, {}).get("rounds", 1) for row in rows.values()) for each in columns]
    _warn_of_unequal_limits(path, rows.values())
    return StoredSweep(
        [method for method, _ in columns],
        [_rule(rule) for _, rule in columns],
        rounds,
        [
            [_cell(row, *each) for each in zip(columns, rounds, strict=True)]
            for row in rows.values()
        ],
        list(hashes.values()),
        records[-1],
    )


def _by_name(record: Record) -> list[str | int]:
    """Return a key that sorts records by name, with numbers by size, as runs end in any order."""
    parts = re.split(r"([0-9]+)", record["path"] or record["instance"])
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _contender(record: Record) -> tuple[str | None, str]:
    """Return the method and the rule of a campaign's record."""
    return record["settings"].get("method"), record["settings"].get("rule", "default")


def _ran(record: Record | None) -> bool:
    """Tell whether there is a record, and its instance could be read."""
    return record is not None and record["instance_hash"] is not None


def _cell(row: dict[Hashable, Record], contender: tuple[str | None, str], rounds: int) -> Result:
    """Return one contender's result on one instance, or a stand-in that says why it has none."""
    if contender in row and row[contender].get("rounds", 1) == rounds:
        return restored(row[contender])
    other = next(iter(row.values()))
    if any(_ran(each) and _contender(each)[0] == contender[0] for each in row.values()):
        return Result(instance=other["instance"], status="interrupted")
    cause = "the file has no run of this method" if _ran(other) else other["message"]
    return Result(instance=other["instance"], status="error", message=cause)


def _warn_of_unequal_limits(path: Path, rows: Iterable[dict[Hashable, Record]]) -> None:
    """Warn if two runs of one instance, in the same round of a sweep, had different limits."""
    for row in rows:
        limits = {
            (
                each.get("rounds"),
                each["settings"].get("iterations"),
                each["settings"].get("time_limit"),
            )
            for each in row.values()
        }
        if len(limits) > len({rounds for rounds, *_ in limits}):
            return warnings.warn(
                f"{path}: the runs of one instance had different limits", stacklevel=5
            )


class _Absent(Rule):
    """A placeholder stands for a user's rule, of which a file has only the text."""

    text: str

    def __post_init__(self) -> None:
        vars(self)["name"] = split(self.text)[0]

    def __str__(self) -> str:
        return self.text

    def step(self, state: None, iterate: Iterate) -> Step:
        raise InputError(f"the rule {self.name} was read from a file; define its class first")

    def _settings(self) -> Record:
        return {key: _number(key, text) for key, text in split(self.text)[1].items()}


def _number(key: str, text: str) -> object:
    """Parse a setting's value as a number, or leave it as text."""
    try:
        return parse_value(key, text)
    except InputError:
        return text


def _rule(text: str) -> Rule:
    """Return the rule of this text, with no import: a file of results must not do so."""
    try:
        return _Absent(text) if "." in text.partition(":")[0] else as_rule(text)
    except InputError:
        return _Absent(text)
