"""Read known values for a paper's table, from a file that is read as any other table is."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lagjax._formats import Reading, instance_name
from lagjax._formats.reading import remark
from lagjax._formats.source import read_bytes, with_part
from lagjax._formats.tables import workbook
from lagjax._formats.tables.second_tables import load_table
from lagjax._formats.tables.text_table import Table
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath

_NUMBER_START = re.compile(r"[-+−]?[.,]?\d")


class Reference(NamedTuple):
    """A reference is a column of known values."""

    title: str
    values: list[str]  # Each instance has one, as it is written, or a blank if the file has none.


def read_reference(source: FilePath, instances: Sequence[str]) -> Reference:
    """Look these instances up in a table, whose first column or column `instance` names them."""
    table, column_name = _table_and_column(Path(source))
    titles = [title.lower() for title in table.first]
    # The library pandas writes an index like this.
    has_index = not titles[0] and table.width > 2 and table.is_numeric(0)
    names = titles.index("instance") if "instance" in titles else int(has_index)
    if table.width < 2:
        raise table.error(0, "expected the instances, and a column of values beside them")
    has_header = bool(column_name) or "instance" in titles or not _is_row(table, names, instances)
    body = table.body() if has_header else table
    if not len(body):
        raise table.error(0, "expected a line of titles, and then instances with their values")
    column = _value_column(table, body, names, column_name, source)
    if not has_header:
        remark(table.place(0), "it has no line of titles, so the column is called Reference")
    values = _values(body, names, column, instances)
    if instances and not any(values):
        cause = f"the reference names none of the instances, such as {instances[0]}"
        warnings.warn(cause, stacklevel=3)
    return Reference(table.first[column] if has_header else "Reference", values)


def _table_and_column(source: Path) -> tuple[Table, str | None]:
    """Read FILE#COLUMN, or a workbook's FILE#SHEET#COLUMN, in which either part may be left out."""
    path, part = with_part(source)
    if not (part and workbook.recognises(read_bytes(path)[0])):
        return load_table(path, Reading()), part
    sheet, _, column = part.partition("#")
    try:
        return load_table(f"{path}#{sheet}", Reading()), column or None
    except InputError:
        if (table := load_table(path, Reading())).named(part) is None:
            raise
        return table, part


def _is_row(table: Table, names: int, instances: Sequence[str]) -> bool:
    """Tell whether the first row holds an instance, and not the titles."""
    name = table.first[names]
    is_known = name in instances or instance_name(Path(name)) in instances
    return is_known or all(map(_NUMBER_START.match, table.first[names + 1 :]))


def _value_column(
    table: Table, body: Table, names: int, column_name: str | None, source: object
) -> int:
    """Find the column of this name, or else the only one that can hold the values."""
    others = [at for at in range(table.width) if at != names and table.first[at]]
    if column_name:
        named = table.named(column_name)
        candidates = [
            at for at in others if named is not None and table.first[at] == table.first[named]
        ]
    elif len(others) > 1:  # The others may hold remarks.
        candidates = [at for at in others if any(map(_NUMBER_START.match, body.columns[at]))]
    else:
        candidates = others
    if len(candidates) == 1:
        return candidates[0]
    if len(body) == len(table):
        remedy = "give them a line of titles, and quote a value that holds a comma"
        raise table.error(0, f"several columns could hold the values; {remedy}")
    file = with_part(Path(str(source)))[0]
    choices = ", ".join(table.first[at] for at in others)
    raise InputError(f"{file}: name the column of values, as in {file}#NAME: {choices}")


def _values(body: Table, names: int, column: int, instances: Sequence[str]) -> list[str]:
    """Find each instance by its name, or else by that of its file."""
    by_name: dict[str, list[int]] = {}
    by_stem: dict[str, list[int]] = {}
    cells = body.columns[column]
    for row, name in enumerate(body.columns[names]):
        if cells[row]:
            by_name.setdefault(name, []).append(row)
            by_stem.setdefault(instance_name(Path(name)), []).append(row)
    values = []
    for instance in instances:
        rows = by_name.get(instance) or by_stem.get(instance, [])
        if others := [row for row in rows if cells[row] != cells[rows[0]]]:
            both = f"{cells[rows[0]]!r} and then {cells[others[0]]!r}"
            raise body.error(others[0], f"{instance!r} is listed twice, with {both}; keep one")
        if rows and instances.count(instance) > 1:
            remark(
                body.place(rows[0]), f"several instances are called {instance!r}, and share this"
            )
        values.append(cells[rows[0]] if rows else "")
    return values
