"""Decide from a file's content which reader it is for."""

import re
from dataclasses import replace
from pathlib import Path

from lagjax._formats import geojson, gis_files, json_format, plain_lists, programs, windio
from lagjax._formats.benchmarks import (
    complete_order,
    read_ampl,
    read_andrade,
    read_complete,
    read_conflict_list,
    read_da_cunha,
    read_edge_list,
    recognises_ampl,
)
from lagjax._formats.cables import read_terminals, read_turbines
from lagjax._formats.classics import READERS
from lagjax._formats.decimals import is_number
from lagjax._formats.dimacs import read_dimacs, read_stp, recognises_dimacs, recognises_stp
from lagjax._formats.graphs import read_graph_files
from lagjax._formats.maps import from_wkt, read_geojson, read_map
from lagjax._formats.network import ParsedNetwork
from lagjax._formats.plain_lists import ListLayout
from lagjax._formats.reading import Reading, guessed, read_as
from lagjax._formats.source import (
    Source,
    as_text,
    instance_name,
    read_bytes,
    refuse_part,
    warn_of_guess,
    with_part,
)
from lagjax._formats.tables import workbook
from lagjax._formats.tables.cells import parse_table
from lagjax._formats.tables.first_table import read_network
from lagjax._formats.tables.roles import names_coordinates, names_edges
from lagjax._formats.tables.text_table import Table
from lagjax._formats.tsplib import read_tsplib, recognises_tsplib
from lagjax._problems import Problem
from lagjax._util.errors import InputError

_AS_EDGES = "save its edges as a table with the columns from, to and weight"
_BY_NETWORKX = "load it with networkx, and pass the graph to lagjax.read"
_TEXT = {
    r"\?SNDlib": f"SNDlib's native format; {_AS_EDGES}",
    r"%%MatrixMarket": "Matrix Market; load it with scipy.io.mmread, and pass that to lagjax.read",
    r"(?i:\*(vertices|network)\s)": f"a Pajek network; {_BY_NETWORKX}",
    r"(strict\s+)?(di)?graph\b[^\n\[,;]*\s*\{": f"Graphviz's DOT; {_BY_NETWORKX}",
    r"#.*\n# GMT .*\n#": f"an adjacency list of networkx; {_BY_NETWORKX}",
    r"""\[\s*[\[(]\s*[-\d'"]|(\([^()\n]*,[^()\n]*\),?\n){2}""": "a list in brackets; remove them",
    r"<(?s:.{0,1000})<gexf\b|<gexf\b": f"GEXF; {_BY_NETWORKX}",
    r"<(\?xml|!DOCTYPE|!--|html|gpx|osm)\b": f"XML, but not GraphML; {_AS_EDGES}",
    r"""\{(?s:.{0,300})"(multigraph|nodes)"\s*:""": f"a graph in JSON; {_BY_NETWORKX}",
}


def refuse_text(path: Path, text: str) -> None:
    """Raise if the text is in a format that we recognise but cannot read."""
    head = text[:5000].lstrip()
    for pattern, what in _TEXT.items():
        if re.match(pattern, head) and '"lagjax-instance"' not in head:
            raise InputError(f"{path}:1: this is {what}")


# For a file that holds only numbers, each layout that fits all of it is weighed against the rest.

_CONFLICTS = ListLayout("Zhang's or Carrabs' conflict list", read_conflict_list)
_DA_CUNHA = ListLayout("da Cunha and Lucena's degree limits", read_da_cunha)
_ANDRADE = ListLayout("Andrade, Lucena and Maculan's degree limits", read_andrade)
_PAIRS = ListLayout("edges and a matrix of pair costs", read_edge_list)
_COMPLETE = ListLayout("Öncan and Punnen's matrix of pair costs", read_complete)


def read_bare_numbers(source: Source, reading: Reading) -> Problem | ParsedNetwork | None:
    """Read a file of bare numbers in the layout that fits, or return None if it is a table."""
    if reading.layout == "edges" or not source.is_numeric_at_first():
        if reading.layout in ("lower", "upper", "counted"):
            raise source.error(0, f"the layout {reading.layout} holds only numbers")
        return None
    if not reading.layout and plain_lists.begins_as_a_table(source):
        return None
    widths = source.widths
    if reading.layout:
        layout = _asked(source, widths, reading)
    else:
        # A benchmark's file that is cut short may, by chance, hold a triangle's count of numbers.
        candidates = _benchmark, _shown, _damaged, _wrapped
        layout = next(filter(None, (each(source, widths, reading) for each in candidates)), None)
    if layout is None:
        return None
    if layout.option and not reading.layout:
        guessed(source.path, layout.description)
    else:
        read_as(layout.description)
    return layout.read(source.with_points(reading.decimal))


def _benchmark(source: Source, widths: list[int], reading: Reading) -> ListLayout | None:
    """Return the benchmark's layout whose header gives counts that the file bears out, if any."""
    if widths[0] > 2 or not _counts(source, widths[0]):
        return None
    if widths[:3] == [1, 1, 1] and widths[3:4] != [1] and (counts := _counts(source, 3)):
        return _CONFLICTS if widths[3:4] == [3] or not counts[1] else None
    if widths[:2] == [1, 2] and source.words[0] == "1" and (counts := _counts(source, 3)):
        is_long_enough = len(source.words) >= 3 + counts[1] + 3 * counts[2]
        is_triangle = plain_lists.is_lower_triangle(widths[:5])
        return _DA_CUNHA if is_long_enough and not is_triangle else None
    if not (counts := _counts(source, 2)):
        return None
    vertices, edges = counts
    rest = len(source.words) - 2
    if widths[:2] == [2, 3] and rest == 3 * edges + 2 * vertices and widths[-1] == 2:
        return _ANDRADE
    # A tiny matrix of pair costs has the shape of a plain list, which needs a constraint.
    may_be_plain = reading.kind not in (None, "qmstp")
    if widths[:2] == [2, 2] and rest == 2 * edges + edges**2:
        return None if may_be_plain and edges <= 2 else _PAIRS
    if may_be_plain and _shown(source, widths, reading):
        return None
    order = complete_order(source)
    return _COMPLETE if order and (set(widths) != {2} or order < 3) else None


def _asked(source: Source, widths: list[int], reading: Reading) -> ListLayout | None:
    """Return the layout that `--layout` names, or None if the text may be a table of it."""
    option = "matrix" if reading.layout == "adjacency" else reading.layout
    fits = (
        *plain_lists.shown(source, widths, reading),
        *plain_lists.wrapped(source, widths, reading),
    )
    layout = next((each for each in fits if each.option == option), None)
    if layout is None and option not in ("points", "matrix"):  # Those may also be tables.
        raise source.error(0, f"its {len(source.words):,} numbers do not fit the layout {option}")
    return layout


def _shown(source: Source, widths: list[int], reading: Reading) -> ListLayout | None:
    """Return the first layout that the file's own shape shows, if there is one."""
    return next(plain_lists.shown(source, widths, reading), None)


def _wrapped(source: Source, widths: list[int], reading: Reading) -> ListLayout | None:
    """Return the one layout that a run of numbers fits, or raise if it fits several."""
    if plain_lists.may_be_a_table(source, widths):
        return None
    layouts = plain_lists.wrapped(source, widths, reading)
    if len(layouts) > 1:
        readings = " or as ".join(each.description for each in layouts)
        options = " or ".join(f"--layout {each.option}" for each in layouts)
        raise source.error(0, f"this could be read as {readings}; give {options}")
    return layouts[0] if layouts else None


def _damaged(source: Source, widths: list[int], reading: Reading) -> ListLayout | None:
    """Return the layout of a damaged benchmark file, so that its reader can say what is wrong."""
    if widths[0] > 2 or not (counts := _counts(source, min(3, len(source.words)))):
        return None
    if widths[:4] == [1, 1, 1, 3]:
        return _CONFLICTS
    if widths[:2] == [1, 2] and counts[0] == 1 and not plain_lists.is_lower_triangle(widths[:5]):
        return _DA_CUNHA
    if widths[0] < 2 or len(set(widths)) == 1:
        return None
    vertices, edges = counts[:2]
    rest = widths[1 + edges :]
    if widths[1] == 3 and set(widths[1 : 1 + edges]) == {3} and rest[:1] == [1]:
        cause = "the layout is not known: after `n m` and the edges come lines that are no limits"
        raise source.error(2 + 3 * edges, f"{cause}; remove them to use the graph alone")
    if widths[1] == 3 and source.looks_like_edge(2, vertices):
        has_limits = 2 in widths[2:] or reading.max_degree is None
        return _ANDRADE if has_limits else plain_lists.counted_edges(3, reading)
    if widths[1] == 2 and source.looks_like_edge(2, vertices):
        return _PAIRS
    order = min(vertices, edges)
    is_plausible = order > 2 and order - 1 <= max(vertices, edges) <= order * (order - 1) // 2
    return _COMPLETE if is_plausible and len(source.words) > order**2 else None


def _counts(source: Source, length: int) -> list[int] | None:
    """Return the first words as counts, or None if they are not all counts."""
    words = source.words[:length]
    is_whole = all(map(plain_lists.is_count, words))
    return list(map(int, words)) if is_whole and len(words) == length else None


# These functions choose a reader.

_HEAD = 20  # A header is sought in this many lines.
# This is what pandas writes above columns with no names.
_INDEX_HEADER = re.compile(r"([,;\t])0\1[1].*\n\d")
_BLANK_CELL = re.compile(r"(?:^|[,;]) *[,;] *-?\d", re.M)


def parse(path: Path, reading: Reading) -> Problem | ParsedNetwork:
    """Parse a file into a whole instance, or into a graph that the options must make one of."""
    path, part = with_part(path)
    if part:
        reading = replace(reading, layer=part, sheet=part)
    if file := gis_files.map_at(path):
        return read_map(file, reading)
    data, limit = read_bytes(path)
    if workbook.recognises(data):
        chosen = workbook.read(path, data, limit, reading.sheet, is_network=True)
        return _from_sheet(chosen, reading)
    if file := gis_files.map_in(path, data):
        return read_map(file, reading)
    text = as_text(path, data, reading.encoding)
    del data
    if windio.recognises(text):
        return windio.read_plant(path, reading)
    if programs.format_of(text):
        refuse_part(path, part)
        return programs.read_program(path, text, instance_name(path), reading)
    if reading.problem in READERS and not json_format.recognises(text):
        source = Source.of(path, text).spaced().without_title()
        return READERS[reading.problem](source.with_points(reading.decimal), reading)
    refuse_part(path, part)
    if ".turb" in map(str.lower, path.suffixes):
        source = Source.of(path, text).spaced().without_title()
        return read_turbines(source.with_points(reading.decimal), reading)
    if parsed := _with_names(path, text, reading):
        warn_of_guess(path, text)
        return parsed
    may_be_benchmark = _has_keywords(text) or not _has_table_header(text)
    if (
        may_be_benchmark
        and not reading.columns
        and (parsed := _read_benchmark(path, text, reading))
    ):
        return parsed
    warn_of_guess(path, text)
    return from_table(parse_table(path, text, is_network=True), reading)


def from_table(table: Table, reading: Reading) -> ParsedNetwork:
    """Read a table's network from its geometries, or else from its other columns."""
    return from_wkt(table, reading) or read_network(table, reading)


def _from_sheet(sheet: workbook.Sheet, reading: Reading) -> Problem | ParsedNetwork:
    """Read a worksheet as a benchmark's list of numbers if it is one, and else as a table."""
    text = None if reading.columns else sheet.numbers_as_text()
    parsed = _read_benchmark(Path(sheet.origin), text, reading) if text else None
    return parsed or from_table(sheet.table(), reading)


def _with_names(path: Path, text: str, reading: Reading) -> Problem | ParsedNetwork | None:
    """Read the formats that say what they are, and whose names users will see."""
    if geojson.recognises(text):
        return read_geojson(path, text, reading)
    if graph := read_graph_files(path, text, reading):
        return graph
    refuse_text(path, text)
    if json_format.recognises(text):
        read_as("lagjax's JSON")
        return json_format.read(path, text, instance_name(path))
    return None


def _read_benchmark(path: Path, text: str, reading: Reading) -> Problem | ParsedNetwork | None:
    """Try each benchmark format in turn. Return None if the text is left to the tables."""
    if recognises_ampl(text):
        read_as("Cordone and Passeri's AMPL data")
        return read_ampl(Source.of(path, text), reading.decimal)
    source = Source.of(path, text).spaced()
    if recognises_dimacs(source.text):
        read_as("a DIMACS graph")
        return read_dimacs(source.with_points(reading.decimal), reading)
    if recognises_stp(source.text):
        read_as("STP")
        return read_stp(source.with_points(reading.decimal), reading)
    if recognises_tsplib(source.text):
        read_as("TSPLIB")
        return read_tsplib(source.with_points(reading.decimal))
    if _BLANK_CELL.search(text[:100_000]) and not reading.layout and _is_squarish(source):
        return None  # It is a matrix, whose blanks would be lost here.
    if _INDEX_HEADER.match(text):
        return None
    source = source.without_title()
    parsed = None if reading.layout else read_terminals(source, reading)
    return parsed or read_bare_numbers(source, reading)


def _is_squarish(source: Source) -> bool:
    """Tell whether the text has about as many lines as its longest line has words."""
    return abs(len(source.widths) - max(source.widths, default=0)) <= 2


def _has_keywords(text: str) -> bool:
    """Tell whether the text has a format's keywords, so that its titles may hold any words."""
    is_ampl = recognises_ampl(text) and ":=" in text[:100_000]
    return is_ampl or recognises_stp(text) or recognises_tsplib(text)


def _has_table_header(text: str) -> bool:
    """Tell whether one of the first lines names the columns of edges or of points."""
    head = text[:5000].split("\n")[:_HEAD]
    lines = [line for line in head if not re.match(r"\s*(#(?![,;|])|c\s)", line)]
    rows = (re.split(r"[,;\t|]" if re.search(r"[,;\t|]", line) else r"\s+", line) for line in lines)
    wordy = (row for row in rows if not any(is_number(cell.strip()) for cell in row))
    return any(names_edges(row) or names_coordinates(row) for row in wordy)
