"""Tables from pandas' DataFrames and Series, and from mappings."""

from collections.abc import Mapping
from typing import Any

from lagjax._formats.tables.roles import names_coordinates, roles_of
from lagjax._formats.tables.text_table import Table, cell_text
from lagjax._problems.labels import is_frame, is_series
from lagjax._util.errors import InputError

ORIGIN = "the DataFrame"


def frame_table(frame: Any) -> Table:
    """As its CSV would be read, but with exact numbers and with the rows' own labels."""
    if frame.index.nlevels > 1 or frame.index.name is not None:
        is_square = list(frame.index) == list(frame.columns)
        frame = frame.rename_axis(None) if is_square else frame.reset_index(allow_duplicates=True)
    header = [
        "" if str(name).startswith("Unnamed: ") else cell_text(name) for name in frame.columns
    ]
    columns = [[name, *_texts(frame.iloc[:, at])] for at, name in enumerate(header)]
    index = list(map(cell_text, frame.index.tolist()))
    # The index names a matrix's rows, or points. A header of numbers needs it to be seen as one.
    names_points = names_coordinates(header) and "id" not in roles_of(header)
    is_labelled = sorted(index) == sorted(header) or frame.index.dtype.kind not in "iuf"
    if not columns or (header[0] and (names_points or is_labelled or header[0].isdigit())):
        columns.insert(0, ["", *index])
    return Table(ORIGIN, columns, ["", *(f"row {label}" for label in index)])


def by_vertex(given: Any) -> Any:
    """A DataFrame of one column has its vertices in its index, and those may be tuples."""
    if is_frame(given) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    return given.set_axis(given.index.to_flat_index()) if is_series(given) else given


def second_table(given: Any) -> Table:
    if is_frame(given):
        return frame_table(given)
    if not (is_series(given) or isinstance(given, Mapping)):
        accepted = "a path, a DataFrame, a Series or a dict"
        raise InputError(f"a second table must be {accepted}, not {type(given).__name__}")
    if is_series(given) and given.index.nlevels > 1:
        return frame_table(given.to_frame("cost"))
    names = [cell_text(label) for label, _ in given.items()]
    values = _texts(given) if is_series(given) else list(map(cell_text, given.values()))
    return Table(f"the {type(given).__name__}", [["", *names], ["limit", *values]], ["", *names])


def _texts(column: Any) -> list[str]:
    return list(map(cell_text, column.astype(object).where(column.notna(), None).tolist()))
