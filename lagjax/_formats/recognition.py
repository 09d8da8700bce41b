"""Which reader a text is for."""

import re
from collections.abc import Callable
from pathlib import Path

from lagjax._formats import (
    ampl,
    conflict_list,
    degree_list,
    dimacs,
    json_format,
    pair_matrix,
    stp,
    tsplib,
)
from lagjax._formats.decimals import is_number
from lagjax._formats.reading import Reading
from lagjax._formats.source import Source, instance_name
from lagjax._formats.tables import cells, columns
from lagjax._formats.tables.network import Network, read_network
from lagjax._formats.tables.sides import assemble
from lagjax._formats.text import warn_of_guess
from lagjax._problems import Problem, TreeProblem

_HEAD = 20  # lines


def parse(path: Path, text: str, reading: Reading) -> Problem:
    name = instance_name(path)
    if (problem := _whole_instance(path, text, reading)) is None:
        warn_of_guess(path, text)
        return assemble(path, name, read_network(cells.parse(path, text), reading), reading)
    if isinstance(problem, Network):
        return assemble(path, name, problem, reading)
    is_tree = isinstance(problem, TreeProblem)
    if not is_tree or reading.problem not in (None, "tree", problem.kind):
        return problem
    if not reading.adds_constraints and reading.problem in (None, problem.kind):
        return problem
    # An option replaces the file's own constraint of its kind, and the others stay.
    return assemble(path, name, Network.of(problem), reading)


def _whole_instance(path: Path, text: str, reading: Reading) -> Problem | Network | None:
    """None for a table."""
    if json_format.recognises(text):
        warn_of_guess(path, text)
        return json_format.read(path, text, instance_name(path))
    if not reading.columns and not _has_table_header(text):
        if ampl.recognises(text):
            return ampl.read(Source.of(path, text), reading.decimal)
        source = Source.of(path, text).spaced()
        if dimacs.recognises(source.text):
            return dimacs.read(source.with_points(reading.decimal), reading.k)
        if stp.recognises(source.text):
            return stp.read(source.with_points(reading.decimal))
        if tsplib.recognises(source.text):
            return tsplib.read(source.with_points(reading.decimal))
        if reader := _numeric_reader(source := source.without_title()):
            return reader(source.with_points(reading.decimal))
    return None


def _has_table_header(text: str) -> bool:
    lines = [line for line in text[:5000].split("\n")[:_HEAD] if not re.match(r"\s*(#|c\s)", line)]
    rows = (re.split(r"[,;\t|]" if re.search(r"[,;\t|]", line) else r"\s+", line) for line in lines)
    wordy = (row for row in rows if not any(is_number(cell.strip()) for cell in row))
    return any(columns.names_edges(row) or columns.names_coordinates(row) for row in wordy)


def _numeric_reader(source: Source) -> Callable[[Source], Problem] | None:
    """The benchmark formats that are bare numbers differ in the widths of their first rows."""
    widths = source.row_widths(3)
    if (
        not widths
        or widths[0] > 2
        or not all(word[-1].isdigit() for word in source.words[: widths[0]])
    ):
        return None
    if widths == [1, 1, 1]:
        return conflict_list.read
    if widths[:2] == [1, 2] and source.words[0] == "1":
        return degree_list.read_da_cunha
    if widths[:2] == [2, 2]:
        return pair_matrix.read_edge_list
    if widths[:2] == [2, 3] and degree_list.has_andrade_size(source):
        return degree_list.read_andrade
    if pair_matrix.complete_order(source):
        return pair_matrix.read_complete
    # The sizes fit no format, so the reader whose first lines match says what is missing.
    if widths[:2] == [2, 3]:
        return degree_list.read_andrade
    return pair_matrix.read_complete if widths[0] == 2 and len(widths) > 1 else None
