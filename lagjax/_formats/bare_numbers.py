"""Files that hold only numbers. Each layout that fits all of a file is weighed against the rest."""

from lagjax._formats import conflict_list, degree_list, pair_matrix, plain_lists
from lagjax._formats.account import guessed, read_as
from lagjax._formats.network import Network
from lagjax._formats.plain_lists import Layout
from lagjax._formats.reading import Reading
from lagjax._formats.source import Source
from lagjax._problems import Problem

_CONFLICTS = Layout("Zhang's or Carrabs' conflict list", conflict_list.read)
_DA_CUNHA = Layout("da Cunha and Lucena's degree limits", degree_list.read_da_cunha)
_ANDRADE = Layout("Andrade, Lucena and Maculan's degree limits", degree_list.read_andrade)
_PAIRS = Layout("edges and a matrix of pair costs", pair_matrix.read_edge_list)
_COMPLETE = Layout("Öncan and Punnen's matrix of pair costs", pair_matrix.read_complete)


def read(source: Source, reading: Reading) -> Problem | Network | None:
    """None for a table."""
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


def _benchmark(source: Source, widths: list[int], reading: Reading) -> Layout | None:
    """Their headers give counts, which the file bears out."""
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
    order = pair_matrix.complete_order(source)
    return _COMPLETE if order and (set(widths) != {2} or order < 3) else None


def _asked(source: Source, widths: list[int], reading: Reading) -> Layout | None:
    wanted = "matrix" if reading.layout == "adjacency" else reading.layout
    fits = (
        *plain_lists.shown(source, widths, reading),
        *plain_lists.wrapped(source, widths, reading),
    )
    layout = next((each for each in fits if each.option == wanted), None)
    if layout is None and wanted not in ("points", "matrix"):  # those may also be tables
        raise source.error(0, f"its {len(source.words):,} numbers do not fit the layout {wanted}")
    return layout


def _shown(source: Source, widths: list[int], reading: Reading) -> Layout | None:
    return next(plain_lists.shown(source, widths, reading), None)


def _wrapped(source: Source, widths: list[int], reading: Reading) -> Layout | None:
    if plain_lists.may_be_a_table(source, widths):
        return None
    found = plain_lists.wrapped(source, widths, reading)
    if len(found) > 1:
        readings = " or as ".join(each.description for each in found)
        options = " or ".join(f"--layout {each.option}" for each in found)
        raise source.error(0, f"this could be read as {readings}; give {options}")
    return found[0] if found else None


def _damaged(source: Source, widths: list[int], reading: Reading) -> Layout | None:
    """It begins as a benchmark's file does, and is no table: that reader says what is wrong."""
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
    words = source.words[:length]
    is_whole = all(map(plain_lists.is_count, words))
    return list(map(int, words)) if is_whole and len(words) == length else None
