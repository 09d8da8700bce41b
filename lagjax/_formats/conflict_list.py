"""MSTCC files: Zhang's `.gcc` and Carrabs' `.cms`."""

from lagjax._formats import edge_rows
from lagjax._formats.source import Source
from lagjax._problems import ConflictTree


def read(source: Source) -> ConflictTree:
    """n, m and the number of conflicts; m rows `u v weight`; rows `a b c d`. Vertices from 0."""
    labels = range(source.count(0, "the number of vertices"))
    num_edges = source.count(1, "the number of edges")
    announced = source.count(2, "the number of conflicts")
    source.require_rows(3, (num_edges, 3, "u v weight"), (len(source.words), 4, "a b c d"))
    edges, weights = edge_rows.read_weighted(source, 3, num_edges, labels)
    start = 3 + 3 * num_edges
    rows = source.table(start, (len(source.words) - start) // 4, 4, "conflicts")
    conflicts = edge_rows.look_up(source, start, 4, rows, edges, labels)
    with source.locating(edges=(3, 3), weights=(3, 3), conflicts=(start, 4)):
        problem = ConflictTree(edges, weights, conflicts, vertices=labels, name=source.name)
    distinct = len(problem.conflicts)
    # The header may count rows instead of conflicts. But Carrabs' untitled files list each
    # conflict twice, so there a matching row count may be a file cut in half.
    counts_rows = len(rows) == announced and (source.titled or announced == 2 * distinct)
    if distinct != announced and not counts_rows:
        cause = f"the header announces {announced:,} conflicts and the file has {distinct:,}"
        raise source.error(2, f"{cause}: it is cut short, or the count is wrong")
    return problem


def write(problem: ConflictTree) -> str:
    sizes = problem.num_vertices, problem.num_edges, len(problem.conflicts)
    conflicts = problem.edges[problem.conflicts].reshape(-1, 4).tolist()
    rows = [" ".join(map(str, row)) for row in conflicts]
    return "\n".join(["mstcc", *map(str, sizes), *edge_rows.write_weighted(problem, 0), *rows, ""])
