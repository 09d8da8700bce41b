"""A drawing of a tree, with its conflicts or full vertices."""

from typing import Any

import networkx as nx
import numpy as np

from lagjax._errors import InputError
from lagjax._problems import ConflictTree, DegreeTree, TreeProblem
from lagjax._result import Result
from lagjax.plot._axes import PLAIN, axes, legend, name
from subproblems._host_trees import spanning_forest

_MOST_LABELS = 60
_MOST_BACKGROUND = 400  # edges; more would hide the tree
_MOST_SPRINGS = 400  # vertices; the layout takes quadratic time


def tree(result: Result, ax: Any = None, *, positions: Any = None) -> Any:
    """The result's best tree or, with none, the tree nearest to its average primal point.

    `positions` maps each vertex's label to (x, y).
    """
    if not has_tree(result):
        raise InputError(f"{result.instance} has no tree to draw (status {result.status})")
    ax, problem, chosen = axes(ax), result._source, result._chosen
    if chosen is None:
        chosen = spanning_forest(problem.num_vertices, problem.edges, -np.asarray(result.primal))
    points = _layout(problem, chosen) if positions is None else _given(problem, positions)
    segments, marks = points[problem.edges], {}
    if problem.num_edges <= _MOST_BACKGROUND:
        _lines(ax, segments, color="0.9", linewidth=0.6)
    marks["tree"] = _lines(ax, segments[chosen], color="C0", linewidth=2)
    size = min(60, 3000 / problem.num_vertices)
    ax.scatter(*points.T, s=size, color="white", edgecolor="C0", zorder=3)
    if isinstance(problem, ConflictTree):
        marks |= _conflicts(ax, problem, chosen, segments)
    if isinstance(problem, DegreeTree):
        excess = problem._degrees(chosen) - problem.limits
        for label, at, colour in (("full", excess == 0, "C1"), ("over its limit", excess > 0, "r")):
            if at.any():
                marks[label] = ax.scatter(*points[at].T, s=size, color=colour, zorder=4)
    if problem.num_vertices <= _MOST_LABELS:
        for label, point in zip(problem.labels, points, strict=True):
            offset = {"xytext": (4, 4), "textcoords": "offset points"}
            ax.annotate(name(label), point, fontsize=8, zorder=5, **offset, **PLAIN)
    what = "cost" if problem.is_feasible(chosen) else "not feasible, cost"
    ax.set_title(f"{name(result.instance)}: {what} {problem.cost(chosen):.10g}", **PLAIN)
    ax.set_axis_off()
    ax.set_aspect("equal", "datalim")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3, "frameon": False}
    legend(ax, list(marks.values()), list(marks), **below)
    return ax


def has_tree(result: Result) -> bool:
    known = result._chosen is not None or result.primal is not None
    return known and isinstance(result._source, TreeProblem)


def _conflicts(
    ax: Any, problem: ConflictTree, chosen: np.ndarray, segments: np.ndarray
) -> dict[str, Any]:
    marks, inside = {}, np.isin(problem.conflicts, chosen)
    excluded = np.setdiff1d(problem.conflicts[inside.any(axis=1)], chosen)
    if 0 < len(excluded) <= _MOST_BACKGROUND:
        style = {"color": "C1", "linewidth": 0.7, "alpha": 0.45, "zorder": 1}
        marks["excluded by a conflict"] = _lines(ax, segments[excluded], **style)
    if len(violated := problem._violated(chosen)):
        _lines(ax, segments[violated.ravel()], color="red", linewidth=2)
        links = segments.mean(axis=1)[violated]
        marks["in conflict"] = _lines(ax, links, color="red", linestyle=":", linewidth=1)
    return marks


def _lines(ax: Any, segments: np.ndarray, **style: Any) -> Any:
    from matplotlib.collections import LineCollection

    return ax.add_collection(LineCollection(list(segments), **{"zorder": 1, **style}))


def _layout(problem: TreeProblem, chosen: np.ndarray) -> np.ndarray:
    graph = nx.empty_graph(problem.num_vertices)
    graph.add_edges_from(problem.edges[chosen].tolist())
    placed = _radial(graph)
    if 2 < len(graph) <= _MOST_SPRINGS:
        placed = nx.kamada_kawai_layout(graph, pos=placed)
    if len(graph) > 2 and max(degree for _, degree in graph.degree) == 2:
        placed = nx.circular_layout(
            list(nx.dfs_preorder_nodes(graph, min(graph, key=graph.degree)))
        )
    return np.array([placed[vertex] for vertex in graph])


def _radial(graph: nx.Graph) -> dict[int, np.ndarray]:
    """Depth as the radius, and the order of a depth-first search as the angle."""
    depth, order = nx.shortest_path_length(graph, 0), nx.dfs_preorder_nodes(graph, 0)
    angles = {vertex: 2 * np.pi * rank / len(graph) for rank, vertex in enumerate(order)}
    return {v: depth[v] * np.array([np.cos(a), np.sin(a)]) for v, a in angles.items()}


def _given(problem: TreeProblem, positions: Any) -> np.ndarray:
    try:
        return np.array([positions[label] for label in problem.labels], float).reshape(-1, 2)
    except (KeyError, IndexError) as error:
        raise InputError(f"positions has no entry for vertex {error}") from None
