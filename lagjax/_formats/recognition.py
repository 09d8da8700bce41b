"""Which reader a file is for."""

import re
from pathlib import Path

from lagjax._formats import ampl, bare_numbers, dimacs, foreign, json_format, stp, tsplib
from lagjax._formats.account import read_as
from lagjax._formats.decimals import is_number
from lagjax._formats.graphs import geojson, graph_files
from lagjax._formats.network import Network
from lagjax._formats.reading import Reading
from lagjax._formats.source import Source, instance_name
from lagjax._formats.tables import cells, workbook
from lagjax._formats.tables.first_table import read_network
from lagjax._formats.tables.roles import names_coordinates, names_edges
from lagjax._formats.text import as_text, warn_of_guess
from lagjax._formats.unpacking import read_bytes
from lagjax._problems import Problem

_HEAD = 20  # lines
_INDEX_HEADER = re.compile(r"([,;\t])0\1[1].*\n\d")  # pandas', above columns with no names
_BLANK_CELL = re.compile(r"(?:^|[,;]) *[,;] *-?\d", re.M)


def parse(path: Path, reading: Reading) -> Problem | Network:
    """A whole instance, or a graph that the options must make one of."""
    path, sheet = workbook.with_sheet(path)
    data, limit = read_bytes(path)
    if workbook.recognises(data):
        chosen = workbook.read(path, data, limit, sheet or reading.sheet, is_network=True)
        return _from_sheet(chosen, reading)
    text = as_text(path, data, reading.encoding)
    del data
    if found := _with_names(path, text, reading):
        warn_of_guess(path, text)
        return found
    may_be_benchmark = _has_keywords(text) or not _has_table_header(text)
    if may_be_benchmark and not reading.columns and (found := _benchmark(path, text, reading)):
        return found
    warn_of_guess(path, text)
    return read_network(cells.parse(path, text, is_network=True), reading)


def _from_sheet(sheet: workbook.Sheet, reading: Reading) -> Problem | Network:
    text = None if reading.columns else sheet.numbers_as_text()
    found = _benchmark(Path(sheet.origin), text, reading) if text else None
    return found or read_network(sheet.table(), reading)


def _with_names(path: Path, text: str, reading: Reading) -> Problem | Network | None:
    """The formats that say what they are, and whose names users will see."""
    if geojson.recognises(text):
        return geojson.read(path, text, reading)
    if graph := graph_files.read(path, text, reading):
        return graph
    foreign.refuse_text(path, text)
    if json_format.recognises(text):
        read_as("lagjax's JSON")
        return json_format.read(path, text, instance_name(path))
    return None


def _benchmark(path: Path, text: str, reading: Reading) -> Problem | Network | None:
    if ampl.recognises(text):
        read_as("Cordone and Passeri's AMPL data")
        return ampl.read(Source.of(path, text), reading.decimal)
    source = Source.of(path, text).spaced()
    if dimacs.recognises(source.text):
        read_as("a DIMACS graph")
        return dimacs.read(source.with_points(reading.decimal), reading)
    if stp.recognises(source.text):
        read_as("STP")
        return stp.read(source.with_points(reading.decimal), reading)
    if tsplib.recognises(source.text):
        read_as("TSPLIB")
        return tsplib.read(source.with_points(reading.decimal))
    if _BLANK_CELL.search(text[:100_000]) and not reading.layout and _is_squarish(source):
        return None  # a matrix, whose blanks would be lost here
    if _INDEX_HEADER.match(text):
        return None
    return bare_numbers.read(source.without_title(), reading)


def _is_squarish(source: Source) -> bool:
    return abs(len(source.widths) - max(source.widths, default=0)) <= 2


def _has_keywords(text: str) -> bool:
    """Of a format whose titles and comments may hold any words."""
    is_ampl = ampl.recognises(text) and ":=" in text[:100_000]
    return is_ampl or stp.recognises(text) or tsplib.recognises(text)


def _has_table_header(text: str) -> bool:
    head = text[:5000].split("\n")[:_HEAD]
    lines = [line for line in head if not re.match(r"\s*(#(?![,;|])|c\s)", line)]
    rows = (re.split(r"[,;\t|]" if re.search(r"[,;\t|]", line) else r"\s+", line) for line in lines)
    wordy = (row for row in rows if not any(is_number(cell.strip()) for cell in row))
    return any(names_edges(row) or names_coordinates(row) for row in wordy)
