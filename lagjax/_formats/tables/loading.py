"""A second table, from a text file, a workbook or a Python object."""

from pathlib import Path

from lagjax._formats.reading import Reading
from lagjax._formats.tables import cells, frames, workbook
from lagjax._formats.tables.text_table import Table
from lagjax._formats.text import as_text, warn_of_guess
from lagjax._formats.unpacking import read_bytes
from lagjax._util.writing import is_path


def load_table(given: object, reading: Reading) -> Table:
    if not is_path(given):
        return frames.second_table(given)
    path, sheet = workbook.with_sheet(Path(given))
    data, limit = read_bytes(path)
    if workbook.recognises(data):
        return workbook.read(path, data, limit, sheet, is_network=False).table()
    text = as_text(path, data, reading.encoding)
    warn_of_guess(path, text)
    return cells.parse(path, text)
